"""Marking: which elements to refine, in which direction, and how far."""

import numpy as np

from .arrays import Array
from .mesh import Mesh
from .refinement import Cuts
from .space import Shapes

TIE = 1e-4
"""Squared indicators this close, relatively, count as equal: round-off must not choose among mirror images."""

_LEVEL = 0.15  # a lean this small does not tell the two ends apart
_AIM = 0.6  # of the accuracy: the gain of a cut is only a forecast
_LONGEST_STRIDE = {2: 5.0, 3: 3.0}  # halvings of the error in one step


def doerfler(squares: Array, theta: float) -> Array:
    """The fewest elements whose squared indicators make up `theta` of the sum. Ties go to the first."""
    if theta >= 1 or not squares.any():
        return np.arange(len(squares))
    falling = np.sort(squares)[::-1]
    sums = np.cumsum(falling)
    # Symmetric problems put the sum right on the threshold; the slack keeps round-off from deciding.
    count = int(np.searchsorted(sums, theta * sums[-1] * (1 - 1e-6))) + 1
    last = falling[count - 1]
    above = np.flatnonzero(squares > last * (1 + TIE))
    tied = np.flatnonzero(abs(squares - last) <= last * TIE)
    return np.sort(np.concatenate([above, tied[: count - len(above)]]))


def bulk_excess(squares: Array, theta: float) -> Array:
    """(element, 2): by how many halvings each directional indicator exceeds the least that Dörfler's rule takes."""
    least = squares.ravel()[doerfler(squares.ravel(), theta)].min()
    if theta >= 1 or least == 0:
        return np.full(squares.shape, TIE)
    return np.log2(np.maximum(squares / least, 1e-300)) / 2 + TIE


def aimed_excess(errors: Array, estimate: float, accuracy: float, dim: int) -> Array:
    """The same for local errors, such that their `estimate` falls below the `accuracy` in few steps."""
    # Equal strides, so that the last step is not a small one on the largest mesh.
    wanted = max(np.log2(max(estimate, 1e-300) / max(_AIM * accuracy, 1e-300)), 1.0)
    stride = wanted / np.ceil(wanted / _LONGEST_STRIDE[dim])
    return np.log2(np.maximum(errors, 1e-300) / max(min(errors.max(), np.sqrt(errors.max() * estimate)), 1e-300)) + stride


def singular_ends(mesh: Mesh, shapes: Shapes, smoothness: Array, lean: Array) -> Array:
    """(element, 3): whether it seems singular at its start, and at each end of its segment.

    That can only be after a break in time, and at a vertex of the first mesh. Those are numbered first.
    """
    rough, forest = smoothness < np.array([shapes.time.degree, shapes.space.degree]) - 0.5, mesh.forest
    at_break = mesh.cell == (mesh.cell >> mesh.level) << mesh.level
    at_vertex = (forest.simplices[mesh.simplex, :2] <= forest.simplices[forest.parent < 0].max()) & (mesh.dim == 2)
    leaning = np.column_stack([lean < _LEVEL, lean[:, 1] > -_LEVEL])
    return np.column_stack([at_break, at_vertex]) & rough[:, [0, 1, 1]] & leaning


def cuts_for(mesh: Mesh, shapes: Shapes, excess: Array, smoothness: Array, singular: Array) -> Cuts:
    """The bisections that should lower each indicator by its `excess` (element, 2), in halvings.

    An element is graded towards a `singular` end, where each level gains only its smoothness. Any other is cut evenly.
    """
    orders, marked = np.array([shapes.time.degree, shapes.space.degree]) + 1, excess > 0
    graded = np.column_stack([singular[:, 0], singular[:, 1:].any(axis=1)])
    gain = np.where(graded, orders, np.minimum(smoothness + 1, orders)) / [1, mesh.dim - 1]  # of one bisection
    room = mesh.spare_cuts()
    evenly = np.clip(marked * np.ceil((excess - 3 * graded) / gain), 0, np.minimum(room, [2, mesh.dim]))
    to_end = np.clip(np.ceil(excess / np.maximum(smoothness, [0.5, 0.8])), 0, np.minimum(room, [10, 4]))
    return Cuts(*np.column_stack([evenly, to_end[:, [0, 1, 1]] * singular]).astype(np.int64).T)
