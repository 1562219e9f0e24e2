"""The closure: the further cuts that make a mesh admissible."""

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array, distinct, overlapping
from .mesh import Mesh

# Between elements that share a corner. A much longer or wider one would tie the corner's values to its polynomial,
# and no indicator would show it.
_LEVELS_APART = 2
_WIDTHS_APART = 4.01
_CROSSING = 0.1  # the time in which a body of size one evens out: 1 / π²


def closed(mesh: Mesh, continuous: bool) -> Mesh:
    """Return the coarsest admissible refinement of a mesh, each direction on its own.

    If its functions are `continuous` in time, a narrow element needs fairly narrow ones before and after it.
    """
    while True:
        in_time = -_least_around(mesh, -mesh.level) > mesh.level + _LEVELS_APART
        in_time |= _out_of_step(mesh)
        in_space = _hanging(mesh) if mesh.dim == 3 else _wider_than_neighbours(mesh)
        if mesh.media.several:  # twins are cut alike
            in_time |= -_least_at(mesh, mesh.forest.places[mesh.simplex, None], -mesh.level) > mesh.level
            in_space |= mesh.dim == 2 and _hanging(mesh)
        in_space |= continuous and _wider_than_next(mesh, mesh.dim - 1)
        if not (in_time.any() or in_space.any()):
            return mesh.sorted()
        mesh = mesh.bisected(in_time, in_space)[0]


def refined_parabolically(mesh: Mesh, marked: Array) -> Mesh:
    """Return the coarsest admissible mesh in which the `marked` elements are halved in space and quartered in time.

    The closure ties the directions in the same way, so every element keeps h_t / h_x².
    """
    wanted = np.zeros(len(mesh), np.int64)
    wanted[marked] = mesh.level[marked] + 2
    # A segment's bisection halves its diameter; a triangle needs two, each with half of the time cuts.
    time_cuts, chosen = 2 if mesh.dim == 2 else 1, wanted > mesh.level
    if mesh.dim == 2 and chosen.all():  # neighbours stay as many levels apart as they were
        return mesh.bisected(time_cuts * chosen, chosen)[0].sorted()
    while chosen.any():
        mesh, origin = mesh.bisected(time_cuts * chosen, chosen)
        wanted = wanted[origin]
        chosen = _hanging(mesh) if mesh.dim == 3 else -_least_around(mesh, -mesh.level) > mesh.level + _LEVELS_APART
        chosen |= _wider_than_next(mesh, 1) | (mesh.media.several and _hanging(mesh))
        if not chosen.any():
            chosen = wanted > mesh.level
    return mesh.sorted()


def _least_around(mesh: Mesh, values: Array) -> Array:
    """Return each element's least value among the elements that share a corner with it during its time."""
    return _least_at(mesh, mesh.forest.simplices[mesh.simplex], values)


def _least_at(mesh: Mesh, ends: Array, values: Array) -> Array:
    """Return each element's least value among those that share one of its numbers `ends` (element, ·) in its time."""
    spans = (ends[..., None] * (mesh.instants.max() + 1) + mesh.instants[:, None]).reshape(-1, 2)
    order = np.lexsort((-spans[:, 1], spans[:, 0]))
    spans, values = spans[order], np.repeat(values, ends.shape[1])[order]
    # Intervals are nested or apart, so the longest at each time heads a run of all that it holds.
    first = np.flatnonzero(spans[:, 0] >= np.append(0, np.maximum.accumulate(spans[:-1, 1])))
    within = np.minimum.reduceat(np.append(values, 0), np.searchsorted(spans[:, 0], spans.ravel()))[::2]
    least = np.empty_like(values)
    least[order] = np.minimum(within, np.repeat(values[first], np.diff(first, append=len(values))))
    return least.reshape(ends.shape).min(axis=1)


def _out_of_step(mesh: Mesh) -> Array:
    """Return the elements that are long enough to pin their whole body, and within whose time another of it begins."""
    keys = mesh.bodies[:, None] * (mesh.instants.max() + 1) + mesh.instants
    is_long = mesh.depths**2 > _CROSSING * mesh.media.sizes[mesh.bodies] ** 2
    return is_long & (np.diff(np.searchsorted(distinct(keys), keys))[:, 0] > 1)


def _wider_than_neighbours(mesh: Mesh) -> Array:
    """Return the plane elements that are too wide beside one that shares a corner with them.

    Twins are cut alike, so they must count as equally wide, also where their bodies' own coordinates differ.
    """
    widths, media = mesh.diameters, mesh.media
    if media.several and not media.frames.are_common:
        widths = np.maximum(widths, simplices.diameters(media.frames.own(media.across[mesh.facets], mesh.corners)))
    return widths > _WIDTHS_APART * _least_around(mesh, widths)


def _wider_than_next(mesh: Mesh, bisections: int) -> Array:
    """Return the elements next in time to one that has over so many `bisections` more."""
    wide, pairs = np.zeros(len(mesh), bool), np.array(mesh.successions())
    generations = mesh.forest.generations[mesh.simplex[pairs]]
    wide[pairs[generations[::-1] > generations + bisections]] = True
    return wide


def _hanging(mesh: Mesh) -> Array:
    """Return the simplices that at some time have another's vertex on an edge."""
    every, spans = mesh.forest.simplices, np.repeat(mesh.instants, mesh.dim, axis=0)
    middles = mesh.forest.midpoints(np.stack([every, np.roll(every, 1, axis=1)], axis=2))[mesh.simplex]
    return overlapping(middles.ravel(), spans, every[mesh.simplex].ravel(), spans).reshape(-1, mesh.dim).max(axis=1)
