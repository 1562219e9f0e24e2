"""Compiling ahead, once for each machine: numba's cache has no lock of its own."""

import contextlib
import threading

import filelock
import numpy as np

from .equation import Equation, Temperature
from .initial.potential import InitialState
from .jit import cache_folder
from .mesh import Mesh
from .space import Shapes

_done: set[str] = set()
_in_process = threading.Lock()


def is_compiled(purpose: str) -> bool:
    """Whether the code for "solving" or "probing" is ready."""
    folder = cache_folder()
    return purpose in _done or folder is not None and (folder / purpose).exists()


def compile_for(purpose: str) -> None:
    if is_compiled(purpose):
        return
    folder = cache_folder()
    with _in_process, filelock.FileLock(folder / "lock") if folder else contextlib.nullcontext():
        if is_compiled(purpose):
            return
        # One set of machine code serves both dimensions and all degrees, so a tiny problem compiles it all.
        vertices = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        mesh = Mesh.tensor(vertices, np.array([[0, 1], [1, 2], [2, 0]]), np.arange(3), 1.0, 16)
        initial = InitialState(lambda points: points[..., 0], 1.0, mesh.columns.corners, False)
        equation, ones = Equation(Shapes.of(2, 1, 1), True, initial, 3.0), np.ones((len(mesh), 2, 2))
        if purpose == "solving":
            equation.residual_indicators(mesh, slice(None), ones, ones)
        else:
            Temperature(equation, mesh, ones, ones)(np.ones(1), np.full((1, 2), 0.25))
        _done.add(purpose)
        with contextlib.suppress(OSError):
            if folder:
                (folder / purpose).touch()
