"""Compiling ahead, once for each machine: numba's cache has no lock of its own."""

import contextlib
import threading

import filelock
import numpy as np

from .equation import Equation, Temperature
from .estimators import influence
from .fast.balance import CROWD
from .forecast import Forecast
from .initial.potential import InitialState
from .jit import cache_folder
from .mesh import Mesh
from .space import Jumps, Shapes

_done = threading.Event()
_in_process = threading.Lock()


def is_compiled() -> bool:
    folder = cache_folder()
    return _done.is_set() or folder is not None and (folder / "compiled").exists()


def compile_kernels() -> None:
    if is_compiled():
        return
    folder = cache_folder()
    with _in_process, filelock.FileLock(folder / "lock") if folder else contextlib.nullcontext():
        if is_compiled():
            return
        _exercise()
        _done.set()
        with contextlib.suppress(OSError):
            if folder:
                (folder / "compiled").touch()


def _exercise() -> None:
    """One set of machine code serves both dimensions and all degrees, so tiny problems compile it all."""
    ring, initial = np.arange(4 * CROWD[2]), None
    vertices = 0.5 + 0.5 * np.column_stack([np.cos(2 * np.pi * ring / len(ring)), np.sin(2 * np.pi * ring / len(ring))])
    times, points = np.ones(1), np.full((1, 2), 0.25)
    # Equal slabs take the near field through blocks, and unequal ones at a higher degree through folds.
    for breaks, degree in ((np.linspace(0, 1, 3), 1), (np.linspace(0, 1, 9) ** 4, 4)):
        mesh = Mesh.tensor(vertices ** (0.9 + degree / 10), np.column_stack([ring, np.roll(ring, -1)]), ring, breaks)
        initial = None if initial else InitialState(lambda at: at[..., 0], 1.0, mesh.columns.corners, False)
        equation = Equation(Shapes.of(2, degree, degree), True, initial, 3.0)
        ones = np.ones((len(mesh), *equation.shapes.sizes))
        equation.right_hand_side(mesh, slice(None), ones)
        Temperature(equation, mesh, ones, ones)(times, points)
    influence(mesh, Forecast.of_errors(np.ones((len(mesh), 2))), Jumps.NONE, times, points)
