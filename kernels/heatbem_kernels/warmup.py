"""Compiling ahead, once for each machine: numba's cache has no lock of its own."""

import contextlib
import functools
import hashlib
import threading
from dataclasses import replace
from pathlib import Path

import filelock
import numpy as np
from numba.core.registry import cpu_target

from .adaptivity.forecast import Forecast
from .adaptivity.influence import Functions, influence
from .discretisation.cubature import BoundaryFunction
from .discretisation.mesh import Mesh
from .discretisation.space import Jumps, Shapes
from .fast.assembler import Piece, apply_once, assemble, supply_of
from .fast.costs import CROWD
from .fast.far import rungs_of
from .fast.outline import Discretisation, outline_of
from .fast.supply import Catalogue
from .fields.contents import contents
from .fields.temperature import Temperature
from .formulations.equation import Equation
from .geometry.decimation import Witnesses, decimated
from .geometry.nearest import Triangles
from .geometry.rays import first_hits
from .geometry.surface import Surface
from .jit import cache_folder
from .numerics.arrays import Array
from .volume.charges import VolumeFunction
from .volume.gathering import cube_sums
from .volume.history import POWERS, History
from .volume.initial_potential import InitialState
from .volume.source_potential import Factor, Source
from .volume.spreading import Spreading

_done: set[int] = set()
_in_process = threading.Lock()


@functools.cache
def _marker(dim: int) -> Path | None:
    """Return the file which says that this dimension's kernels are compiled for this processor.

    Machines that share a home folder may differ in their processors, and numba compiles for each.
    """
    if (folder := cache_folder()) is None:
        return None
    target = repr(cpu_target.target_context.codegen().magic_tuple())
    return folder / f"compiled-{dim}d-{hashlib.sha256(target.encode()).hexdigest()[:12]}"


def is_compiled(dim: int) -> bool:
    return dim in _done or (marker := _marker(dim)) is not None and marker.exists()


def compile_kernels(dim: int) -> None:
    """Compile what problems of this dimension need. Space needs all that the plane does."""
    if is_compiled(dim):
        return
    if dim == 3:
        compile_kernels(2)
    marker = _marker(dim)
    try:
        with _in_process, filelock.FileLock(marker.with_name("lock")) if marker else contextlib.nullcontext():
            if is_compiled(dim):
                return
            (_exercise if dim == 2 else _exercise_in_space)()
            _done.add(dim)
            with contextlib.suppress(OSError):
                if marker:
                    marker.touch()
    except OSError as error:
        error.filename = error.filename or str(cache_folder())  # a failed write names no file
        raise


def _in_one_part(discretisation: Discretisation, mesh: Mesh, x: Array | None) -> tuple[Piece, Catalogue]:
    """Go through the assembler's stages up to the last, for a mesh that is not divided."""
    outline = outline_of(discretisation, mesh, *np.zeros((2, len(mesh)), np.int64))
    piece = Piece(outline, 0, rungs_of(outline, 0, mesh), mesh)
    return piece, Catalogue.of({0: supply_of(piece, x)})


def _exercise() -> None:
    """Run tiny problems, which compile the kernels.

    One set of machine code serves all degrees, and most of it both dimensions.
    """
    ring, initial = np.arange(4 * CROWD[2]), None
    vertices = 0.5 + 0.5 * np.column_stack([np.cos(2 * np.pi * ring / len(ring)), np.sin(2 * np.pi * ring / len(ring))])
    times, points = np.ones(1), np.full((1, 2), 0.25)
    # Equal slabs take the near field through blocks, and unequal ones at a higher degree through folds.
    for breaks, degree in ((np.linspace(0, 1, 3), 1), (np.linspace(0, 1, 9) ** 4, 4)):
        mesh = Mesh.tensor(vertices ** (0.9 + degree / 10), np.column_stack([ring, np.roll(ring, -1)]), ring, breaks)
        start = VolumeFunction(lambda at: at[..., 0]), BoundaryFunction(lambda _, at, __: at[..., 0])
        initial = None if initial else InitialState(*start, mesh.columns.corners, False)
        equation = Equation(Shapes.of(2, degree, degree), True, initial, 3.0)
        ones = np.ones((len(mesh), *equation.shapes.sizes))
        equation.local_load(mesh, ones)
        for layer in equation.load_layers(0, has_flux=True):
            apply_once(*_in_one_part(layer.discretisation, mesh, ones))
        Temperature(equation, mesh, ones, ones)(times, points)
    spreading, history = (
        Spreading(mesh.columns.corners, False, 1.0, 3.0),
        History(np.arange(2.0), np.ones((1, 1, POWERS))),
    )
    heated = replace(equation, source=Source(spreading, history, [Factor(None, 1.0)], 0.0))
    contents([Temperature(heated, mesh, ones, ones)], spreading, 0.0, times, times)
    first_hits(mesh.columns.corners, points, points)
    influence(mesh, Forecast.of_errors(np.ones((len(mesh), 2))), Functions(1, Jumps.NONE), times, points)


def _exercise_in_space() -> None:
    surface = Surface(np.eye(4, 3), np.array([[0, 1, 2], [1, 0, 3], [2, 1, 3], [0, 2, 3]]), np.zeros(4, np.int64))
    mesh = Mesh.tensor(*surface, np.array([0, 0.01]))
    for digits in (3.0, 6.0):  # tables are kept in single and in double precision
        for discretisation in Equation(Shapes.of(3, 1, 1), True, None, digits).operators(mesh):
            assemble(*_in_one_part(discretisation, mesh, None))
    decimated(surface, Witnesses.of(surface), np.zeros(1), np.inf)
    cell = np.ones((1, 3, 8)), np.ones((1, 8)), np.ones((1, 8))
    cube_sums(np.ones((1, 3)), np.ones((1, 4)), np.ones((1, 1)), np.zeros((1, 2), np.int64), np.ones(1), *cell, 2)
    Triangles(surface.corners).nearest(surface.vertices, 1.0)
