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
from .space import Shapes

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
    """One set of machine code serves both dimensions and all degrees, so a tiny problem compiles it all."""
    angles, ring = np.linspace(0, 2 * np.pi, 3 * CROWD[2], endpoint=False), np.arange(3 * CROWD[2])
    vertices = 0.5 + 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = Mesh.tensor(vertices, np.column_stack([ring, np.roll(ring, -1)]), ring, np.array([0.0, 1.0]))
    initial = InitialState(lambda points: points[..., 0], 1.0, mesh.columns.corners, False)
    equation, ones = Equation(Shapes.of(2, 1, 1), True, initial, 3.0), np.ones((len(mesh), 2, 2))
    times, points = np.ones(1), np.full((1, 2), 0.25)
    equation.right_hand_side(mesh, slice(None), ones)
    Temperature(equation, mesh, ones, ones)(times, points)
    influence(mesh, Forecast.of_errors(ones[:, 0]), times, points)
