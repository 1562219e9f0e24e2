"""Errors whose message is meant for the user."""

import difflib
from collections.abc import Iterable


class HeatbemError(Exception):
    """The base of every error that heatbem raises on purpose."""


class InputError(HeatbemError, ValueError):
    """Something given to heatbem is wrong. The command line exits with status 2."""


class RunError(HeatbemError, RuntimeError):
    """A run cannot go on; its finished steps are kept. The command line exits with status 1."""


class Damaged(RunError):
    """A part of a store is missing or fails its checksum."""


class Held(InputError):
    """Another driver holds the store."""


class SweepFailed(RunError):
    """A sweep has ended, and some of its runs have failed."""


class Superseded(RunError):
    """Another driver holds the store now."""


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Return a message for an unknown name, with the nearest known one."""
    known = list(known)
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    listed = ", ".join(known[:30]) + (", …" if len(known) > 30 else "")
    return f"unknown {kind} {name[:80]!r}; " + (
        f"did you mean {nearest[0]!r}?" if nearest else f"known: {listed or 'none'}"
    )


class Lost(RunError):
    """The cluster lost a task. Computing what the store lacks again may well succeed."""
