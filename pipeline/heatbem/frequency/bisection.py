"""Bisection of the coarse mesh. Its elements are always the roots of their forest."""

import numpy as np

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.refinement import closed
from heatbem_kernels.geometry.locate import nearest
from heatbem_kernels.geometry.rays import first_hits
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

_MOST_ROUNDS = 8
_PASSING = 8.0  # an element shows a singular point that is so many times nearer than it is long
_TOWARDS_CORNERS = 0.4  # of the way from an element's middle: where its rays through a wall begin
_SPREADING = 2.0  # what a wall passes on is wider by so many times its thickness
_RESOLVED = {2: 2.0, 3: 1.0}  # an element shows what is so many times shorter than itself


def surface_of(mesh: Mesh) -> Surface:
    return Surface(mesh.forest.vertices, mesh.forest.simplices[mesh.simplex], mesh.facets)


def bisected(mesh: Mesh, counts: Array) -> Mesh:
    """Bisect each element so many times, and close the mesh.

    Each round begins a new forest, and so cuts the longest edges. A needle then gets shorter, and not thinner.
    """
    largest = simplices.measures(mesh.corners) * 0.5**counts * (1 + 1e-6)
    while (is_cut := simplices.measures(mesh.corners) > largest).any():
        finer = closed(mesh.bisected(np.zeros(len(mesh), np.int64), is_cut)[0], False)
        largest = largest[np.argsort(mesh.simplex)][finer.forest.roots[finer.simplex]]
        mesh = Mesh.tensor(*surface_of(finer), finer.breaks, finer.media)
        largest = largest[mesh.simplex]
    return mesh


def shortened_beside(mesh: Mesh, vertices: Array) -> Mesh:
    """Bisect the needles that pass close by one of these vertices, on the facets that have it for a corner.

    If the solution is singular there, such a needle would show its error at no degree.
    """
    for vertex in vertices.tolist():
        for _ in range(_MOST_ROUNDS):
            touches, point = (surface_of(mesh).simplices == vertex).any(axis=1), mesh.forest.vertices[vertex]
            gaps = np.linalg.norm(nearest(mesh.corners, np.tile(point, (len(mesh), 1))) - point, axis=1)
            is_cut = (mesh.diameters > _PASSING * gaps) & ~touches & np.isin(mesh.facets, mesh.facets[touches])
            if not is_cut.any():
                break
            mesh = bisected(mesh, 1 * is_cut)
    return mesh


def matched_across_walls(mesh: Mesh, telling: Mesh) -> Mesh:
    """Bisect the elements that face smaller `telling` ones across a thin wall.

    The wall has nearly the same temperature on both sides. A large element cannot show what the small ones do at any
    degree, so the difference between two degrees would not show its error either.
    """
    d, middles = mesh.dim, telling.own_corners.mean(axis=1, keepdims=True)
    starts = (middles + _TOWARDS_CORNERS * (telling.own_corners - middles)).reshape(-1, d)
    inward, bodies = -simplices.normals(telling.own_corners).repeat(d, axis=0), telling.bodies.repeat(d)
    sizes = _RESOLVED[d] * telling.diameters.repeat(d)
    for _ in range(_MOST_ROUNDS):
        allowed = np.full(len(mesh), np.inf)
        for body, elements in enumerate(mesh.by_body):
            hit, depths, _ = first_hits(mesh.own_corners[elements], starts[bodies == body], inward[bodies == body])
            np.minimum.at(allowed, elements.start + hit, sizes[bodies == body] + _SPREADING * depths)
        if not (is_cut := mesh.diameters > allowed * (1 + 1e-6)).any():
            break
        mesh = bisected(mesh, 1 * is_cut)
    return mesh
