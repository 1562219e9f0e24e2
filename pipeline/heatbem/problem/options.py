"""The [method] and [stop] tables."""

from dataclasses import asdict, dataclass
from typing import Any

from ..errors import InputError, unknown
from .values import flag, positive, shown, whole

DEFAULT_DEGREES = {2: (2, 4), 3: (1, 2)}
DEFAULT_TOLERANCE = {2: 1e-3, 3: 5e-2}
DEFAULT_MAX_DOFS = 100_000
_HIGHEST_DEGREES = {2: (5, 9), 3: (3, 4)}


@dataclass(frozen=True)
class Method:
    formulation: str
    p_t: int
    p_x: int
    theta: float
    h_x: float | None
    h_t: float | None
    h_h2: bool
    digits: float

    @staticmethod
    def read(entries: dict[str, Any], dim: int) -> "Method":
        formulation = entries.get("formulation", "direct")
        if not isinstance(formulation, str):
            raise InputError(f'formulation must be "direct" or "indirect", not {shown(formulation)}')
        if formulation.lower() not in ("direct", "indirect"):
            raise InputError(unknown("formulation", formulation, ("direct", "indirect")))
        p_t, p_x = (
            whole(name, entries.get(name, default), most)
            for name, default, most in zip(("p_t", "p_x"), DEFAULT_DEGREES[dim], _HIGHEST_DEGREES[dim], strict=True)
        )
        # Enough digits to stay well below any error that these degrees can reach on one machine.
        order = min(p_x, 2 * p_t + 1)
        digits = positive(
            "digits", entries.get("digits", min(6 + order / 2, 10) if dim == 2 else (3.5, 4, 5, 5.5)[order - 1]), 10
        )
        if digits < 3:
            raise InputError(f"digits must be from 3 to 10, not {digits:g}")
        h_x, h_t = (positive(name, entries[name]) if name in entries else None for name in ("h_x", "h_t"))
        theta, h_h2 = (
            positive("theta", entries.get("theta", 0.5), 1),
            flag("h_h2", entries.get("h_h2", False)),
        )
        return Method(formulation.lower(), p_t, p_x, theta, h_x, h_t, h_h2, digits)


@dataclass(frozen=True)
class Stop:
    """The limits that the user gave. With none, the default tolerance holds, within a default size."""

    tolerance: float | None = None
    max_dofs: int | None = None
    max_steps: int | None = None

    @staticmethod
    def read(entries: dict[str, Any]) -> "Stop":
        checks: dict[str, Any] = {"tolerance": positive, "max_dofs": whole, "max_steps": whole}
        return Stop(**{name: checks[name](name, value) for name, value in entries.items() if value is not None})

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def effective(self, dim: int) -> "Stop":
        return self if self.given() else Stop(DEFAULT_TOLERANCE[dim], DEFAULT_MAX_DOFS)
