"""What users ask for and heatbem does not do. Each message says so, and says what to write instead."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError

ON_TEMPERATURE = "data that depend on the temperature are not modelled, other than through convection and emissivity"
KEYS = {
    "power": "a total power is not modelled; divide it by the volume for `heat_source`, or by the area for `heat_flux`",
    "revolve": "bodies of revolution are not modelled, and a flat shape stands for a long prism; draw the body in 3D",
    "units": "outputs carry no units; use any consistent ones, and `temperature_unit` for radiation",
    "watch": "an accuracy cannot be asked of a body or an entry; ask it at `points`, or everywhere",
    "near": "faces cannot be picked by nearby points; use `on` or `where`",
    "within": "faces are not cut at a box; give that part a face of its own, or use an expression that is zero outside",
    "of": f"a table runs over time, and {ON_TEMPERATURE}",
    "column": "a table's column is found by its heading; head it as the key, or keep only the time and the value",
    "repeat": "a table is not repeated; write out its rows up to end_time, or use an expression in `t % period`",
    "scale": "only a geometry has a scale, and a table's values are taken as they stand",
}
_STARTS = {
    "steady": "a start from the steady state is not modelled; give a number or an expression",
    "periodic": "a periodic state is not modelled; start from a number, and run through several periods",
}
CAD_FORMATS = {".step": "STEP", ".stp": "STEP", ".iges": "IGES", ".igs": "IGES", ".dxf": "DXF"}


def refuse_start(value: Any) -> None:
    """Refuse an `initial` that names a state instead of giving it."""
    if isinstance(value, str) and (reason := _STARTS.get(value.strip().lower())):
        raise InputError(reason)


def refuse_varying_property(key: str, value: Any) -> None:
    """Refuse a material's property that is a list, a formula, a table or a callable."""
    if key == "conductivity" and isinstance(value, list | tuple | np.ndarray) and np.size(np.array(value, object)) > 1:
        raise InputError("a conductivity that differs by direction (anisotropy) is not modelled; give one number")
    is_formula = isinstance(value, str) and any(letter.isalpha() and letter not in "eE" for letter in value)
    if is_formula or isinstance(value, Mapping) or callable(value):
        raise InputError(
            f"a {key} that depends on the temperature, the place or the time is not modelled; it must be a positive "
            "number, without a unit, or a formula of [parameters]. Different materials are bodies of their own"
        )


def refuse_rest(on: Any, groups: list[str]) -> None:
    """Refuse `on = "rest"`, unless a mesh has a group of that name."""
    if isinstance(on, str) and on.strip().lower() == "rest" and "rest" not in map(str.lower, groups):
        raise InputError(
            'on = "rest" is not supported; list the edges or faces that no other entry names, or select them by `where`'
        )
