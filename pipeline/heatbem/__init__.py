"""Adaptive space-time boundary elements for the heat equation.

The names in `__all__` are the public interface; docs/python.md describes them. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import settings
from .errors import HeatbemError, InputError, RunError

if TYPE_CHECKING:
    from .api import solve, step_graph, sweep, thermal_model
    from .impedances.thermal_model import ThermalModel
    from .problem.definition import Problem
    from .run import Run, open_run

__all__ = [
    "HeatbemError", "InputError", "Problem", "Run", "RunError", "ThermalModel",
    "open_run", "solve", "step_graph", "sweep", "thermal_model",
]  # fmt: skip
__version__ = settings.VERSION

_HOMES = {
    "Problem": "problem.definition",
    "Run": "run",
    "open_run": "run",
    "solve": "api",
    "step_graph": "api",
    "sweep": "api",
    "thermal_model": "api",
    "ThermalModel": "impedances.thermal_model",
}


def __getattr__(name: str) -> Any:
    # On demand, so that `heatbem --help` need not load SciPy, Zarr and numba.
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
