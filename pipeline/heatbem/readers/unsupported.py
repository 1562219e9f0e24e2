"""What users ask for and heatbem does not do. Each message says so, and says what to write instead."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError

ON_TEMPERATURE = "data that depend on the temperature are not modelled, other than through convection and emissivity"
KEYS = {
    "revolve": "bodies of revolution are not modelled, and a flat shape stands for a long prism; draw the body in 3D",
    "near": "faces cannot be picked by nearby points; use `on` or `where`",
    "within": "faces are not cut at a box; give that part a face of its own, or use an expression that is zero outside",
    "of": f"a table runs over time, and {ON_TEMPERATURE}",
}
CAD_FORMATS = {".step": "STEP", ".stp": "STEP", ".iges": "IGES", ".igs": "IGES", ".dxf": "DXF"}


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
