"""Compiling ahead what a run needs, once for each machine: numba's cache has no lock of its own."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path

import filelock
import numpy as np
from numba.core.registry import cpu_target
from scipy import sparse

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
from .geometry.frames import Frames
from .geometry.media import Media
from .geometry.nearest import Triangles
from .geometry.rays import first_hits
from .geometry.surface import Surface
from .jit import cache_folder
from .laplace import blocks
from .laplace.blocks import Assembler
from .laplace.hierarchy import hierarchical
from .laplace.rings import RingAssembler
from .laplace.system import Block, matrix_of
from .laplace.transform import Transform
from .laplace.unknowns import Patterns, Roles, Unknowns
from .networks.simulation import add_rises
from .numerics.arrays import Array
from .volume.charges import VolumeFunction
from .volume.gathering import cube_sums
from .volume.history import POWERS, History
from .volume.initial_potential import InitialState
from .volume.source_potential import Factor, Source
from .volume.spreading import Spreading

_done: set[str] = set()
_in_process = threading.Lock()


@functools.cache
def _marker(use: str) -> Path | None:
    """Return the file which says that the kernels for one use are compiled for this processor.

    Machines that share a home folder may differ in their processors, and numba compiles for each.
    """
    if (folder := cache_folder()) is None:
        return None
    target = repr(cpu_target.target_context.codegen().magic_tuple())
    return folder / f"compiled-{use}-{hashlib.sha256(target.encode()).hexdigest()[:12]}"


def is_compiled(*uses: str) -> bool:
    return all(use in _done or (marker := _marker(use)) is not None and marker.exists() for use in uses)


def compile_kernels(*uses: str) -> None:
    """Compile the kernels for these keys of `EXERCISES`."""
    for use in (use for use in uses if not is_compiled(use)):
        marker = _marker(use)
        try:
            with _in_process, filelock.FileLock(marker.with_name("lock")) if marker else contextlib.nullcontext():
                if not is_compiled(use):
                    EXERCISES[use]()
                    _done.add(use)
                    with contextlib.suppress(OSError):
                        if marker:
                            marker.touch()
        except OSError as error:
            error.filename = error.filename or str(cache_folder())  # a failed write names no file
            raise


def _ring(breaks: Array, power: float = 1.0) -> Mesh:
    ring = np.arange(4 * CROWD[2])
    vertices = 0.5 + 0.5 * np.column_stack([np.cos(2 * np.pi * ring / len(ring)), np.sin(2 * np.pi * ring / len(ring))])
    return Mesh.tensor(vertices**power, np.column_stack([ring, np.roll(ring, -1)]), ring, breaks)


def _tetrahedron() -> Surface:
    return Surface(np.eye(4, 3), np.array([[0, 1, 2], [1, 0, 3], [2, 1, 3], [0, 2, 3]]), np.zeros(4, np.int64))


def _in_one_part(discretisation: Discretisation, mesh: Mesh, x: Array | None) -> tuple[Piece, Catalogue]:
    """Go through the assembler's stages up to the last, for a mesh that is not divided."""
    outline = outline_of(discretisation, mesh, *np.zeros((2, len(mesh)), np.int64))
    piece = Piece(outline, 0, rungs_of(outline, 0, mesh), mesh)
    return piece, Catalogue.of({0: supply_of(piece, x)})


def _fields() -> None:
    """Evaluate a solution, with a source, and the heat that it holds."""
    mesh, times, points = _ring(np.linspace(0, 1, 3)), np.ones(1), np.full((1, 2), 0.25)
    spreading = Spreading(mesh.columns.corners, False, 1.0, 3.0)
    source = Source(spreading, History(np.arange(2.0), np.ones((1, 1, POWERS))), [Factor(None, 1.0)], 0.0)
    equation = replace(Equation(Shapes.of(2, 1, 1), True, None, 3.0), source=source)
    temperature = Temperature(equation, mesh, *np.ones((2, len(mesh), *equation.shapes.sizes)))
    temperature(times, points)
    contents([temperature], spreading, 0.0, times, times)
    first_hits(mesh.columns.corners, points, points)


def _space_time_in_the_plane() -> None:
    initial, times, points = None, np.ones(1), np.full((1, 2), 0.25)
    # Equal slabs take the near field through blocks, and unequal ones at a higher degree through folds.
    for breaks, degree in ((np.linspace(0, 1, 3), 1), (np.linspace(0, 1, 9) ** 4, 4)):
        mesh = _ring(breaks, 0.9 + degree / 10)
        start = VolumeFunction(lambda at: at[..., 0]), BoundaryFunction(lambda _, at, __: at[..., 0])
        initial = None if initial else InitialState(*start, mesh.columns.corners, False)
        equation = Equation(Shapes.of(2, degree, degree), True, initial, 3.0)
        ones = np.ones((len(mesh), *equation.shapes.sizes))
        equation.local_load(mesh, ones)
        for layer in equation.load_layers(0, has_flux=True):
            apply_once(*_in_one_part(layer.discretisation, mesh, ones))
        Temperature(equation, mesh, ones, ones)(times, points)
    influence(mesh, Forecast.of_errors(np.ones((len(mesh), 2))), Functions(1, Jumps.NONE), times, points)


def _space_time_in_space() -> None:
    _space_time_in_the_plane()  # most of its machine code serves both dimensions
    mesh = Mesh.tensor(*_tetrahedron(), np.array([0, 0.01]))
    for digits in (3.0, 6.0):  # tables are kept in single and in double precision
        for discretisation in Equation(Shapes.of(3, 1, 1), True, None, digits).operators(mesh):
            assemble(*_in_one_part(discretisation, mesh, None))


def _frequency(dim: int) -> None:
    span, space = np.arange(2.0), hierarchical(dim - 1, 2)
    mesh = _ring(span) if dim == 2 else Mesh.tensor(*_tetrahedron(), span)
    every, ones = np.ones(len(mesh), bool), np.ones((1, len(mesh), space.size))
    patterns = Patterns(np.zeros((len(mesh), space.size, space.size)), ones, ones, np.zeros(1))
    unknowns = Unknowns.of(mesh, space, Roles(every, ~every, ~every, False), patterns)
    for precision, frequency in product((np.float64, np.float32)[: dim - 1], (0.0, 1.0)):
        assembler = Assembler(unknowns.of_body(0), space, Transform((frequency,), dim, 3.5))
        rows, columns, values = assembler.block(slice(0, len(mesh)), precision)
        matrix_of(unknowns, [Block(1.0, rows, columns, values[0])], precision, not frequency)
    assembler.potentials(np.full((1, dim), 0.25))


def _stand_ins() -> None:
    surface = _tetrahedron()
    decimated(surface, Witnesses.of(surface), np.zeros(1), np.ones(1), np.inf)
    Triangles(surface.corners).nearest(surface.vertices, 1.0)
    first_hits(surface.corners, surface.vertices, surface.vertices)


def _volumes() -> None:
    cell = np.ones((1, 3, 8)), np.ones((1, 8)), np.ones((1, 8))
    cube_sums(np.ones((1, 3)), np.ones((1, 4)), np.ones((1, 1)), np.zeros((1, 2), np.int64), np.ones(1), *cell, 2)


def _rings() -> None:
    """Take a cylinder with a start and a source through both solvers."""
    square, ends = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
    frames, points = Frames(is_ring=True), np.full((1, 2), 0.25)
    mesh = Mesh.tensor(square, ends, np.arange(4), np.arange(2.0), Media.single(4)._replace(frames=frames))
    start = VolumeFunction(lambda at: at[..., 0]), BoundaryFunction(lambda _, at, __: at[..., 0])
    history = History(np.arange(2.0), np.ones((1, 1, POWERS)))
    source = Source(Spreading(square[ends], False, 1.0, 3.0, frames=frames), history, [Factor(None, 1.0)], 0.0)
    equation = Equation(Shapes.of(2, 1, 1), True, InitialState(*start, square[ends], False, True), 3.0, source=source)
    Temperature(equation, mesh, *np.ones((2, len(mesh), *equation.shapes.sizes)))(np.ones(1), points)
    functions = sparse.eye_array(3 * len(mesh), format="csr")
    assembler = RingAssembler(
        blocks.Functions(mesh.corners, functions, functions), hierarchical(1, 2), Transform((1.0,), 3, 3.5)
    )
    assembler.block(slice(0, len(mesh)), np.float64)
    assembler.potentials(points)


def _networks() -> None:
    add_rises(np.ones(1), np.ones(1), np.ones(1), np.ones((1, 1)), np.zeros((1, 1)))


EXERCISES: dict[str, Callable[[], None]] = {
    "fields": _fields,
    "space-time-2d": _space_time_in_the_plane,
    "space-time-3d": _space_time_in_space,
    "frequency-2d": functools.partial(_frequency, 2),
    "frequency-3d": functools.partial(_frequency, 3),
    "stand-ins": _stand_ins,
    "volumes-3d": _volumes,
    "rings": _rings,
    "networks": _networks,
}
"""For each use, a tiny problem that compiles its kernels. One set of machine code serves all degrees."""
