"""Where things are in a store, and what its root says. docs/store.md describes the format."""

from typing import Any

from ..errors import Damaged, InputError
from .figures import Figures
from .zarrstore import Store

FORMAT = 8
CHECKPOINT = "checkpoint"
ELEMENT, BROKEN = ("element",), ("element", "time_node", "space_node")  # the dimensions of arrays
RICHER = ("element", "reference_time_node", "reference_space_node")
COLUMNS = ("step", "elements", "dofs", "eta", "oscillation", "h_h2", "l2_error", "seconds")


def step_path(step: int) -> str:
    return f"steps/{step:03d}"


def step_of(base: str) -> int:
    """Return the number of the step that a group is in."""
    return int(base.split("/")[1])


def part_path(base: str, kind: str, part: int) -> str:
    return f"{base}/{kind}/{part:03d}"


def part_paths(base: str, kind: str, parts: int) -> list[str]:
    return [part_path(base, kind, part) for part in range(parts)]


def is_unused(store: Store) -> bool:
    """Return whether nothing is there, or only what a driver writes before the root."""
    if store.is_local and store.files.isfile(store.url):
        return False
    names = {name for name in store.names() if not (name.startswith("zarr.") and name.endswith(".partial"))}
    return not names or names <= {"driver", "problem"} and "heatbem.lock" in store.names("driver")


def read_root(store: Store) -> dict[str, Any]:
    """Return the root's attributes, if this is a store that this version can read."""
    unchecked = store.unchecked_attributes("") or {}
    version = unchecked.get("format_version")
    if unchecked.get("software") == "heatbem" and isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{store.url} has format version {version}, newer than this heatbem reads ({FORMAT}); upgrade heatbem"
        )
    if unchecked.get("software") != "heatbem" and not {"driver", "problem", "steps"} <= set(store.names()):
        if is_unused(store):
            raise InputError(f"there is no heatbem store at {store.url}; start one with `heatbem run`")
        raise InputError(f"{store.url} is not a heatbem store, and is left untouched; choose a new or empty folder")
    try:
        return store.attributes("")
    except Damaged as error:
        raise Damaged(
            f"{error}; it records the problem and cannot be recomputed: restore it, or start a new store"
        ) from None


def started_steps(store: Store) -> list[int]:
    return sorted(int(name) for name in store.names("steps") if name.isdigit())


def summary(store: Store, step: int) -> Figures | None:
    """Return a finished step's figures; None if it is not finished."""
    unchecked = store.unchecked_attributes(step_path(step))
    if unchecked == {} or unchecked is None and not store.exists(step_path(step)):
        return None
    return Figures.of(store.attributes(step_path(step)))


def drop_blocks(store: Store, step: int) -> int:
    """Delete a finished step's operator blocks; the bytes freed."""
    freed = 0
    for path in (f"{step_path(step)}/blocks", f"{step_path(step)}/h_h2/blocks"):
        freed += store.size(path)
        store.remove(path)
    return freed
