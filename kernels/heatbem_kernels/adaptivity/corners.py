"""What the corners of a body do to the error, beyond what one more degree shows of it."""

import numpy as np

from ..discretisation.mesh import Mesh
from ..factors import HOLDING_BIOT
from ..geometry.strips import folds
from ..geometry.surface import BLUNT, Surface
from ..numerics import simplices
from ..numerics.arrays import Array, flags, label_rows
from .estimators import widths


def at_corners(mesh: Mesh) -> Array:
    """Return (element, 2): whether each end of a plane element is a corner of its body.

    One more degree adds a function that vanishes at the ends, so the difference to the reference hardly shows there.
    """
    if mesh.dim == 3:
        return np.zeros((len(mesh), 2), bool)
    forest, roots = mesh.forest, mesh.forest.parent < 0
    normals = np.zeros((2, len(mesh.media.sizes), len(forest.vertices), 2))  # before and after each vertex of a body
    for end, vertices in enumerate(forest.simplices[roots].T):
        normals[end, mesh.media.body[forest.facet[roots]], vertices] = simplices.normals(forest.first_corners)
    before, after = normals[:, mesh.bodies[:, None], forest.simplices[mesh.simplex]]
    return before.any(axis=2) & ((before * after).sum(axis=2) < BLUNT)


def shared_at_corners(mesh: Mesh, errors: Array, smoothness: Array) -> Array:
    """Return (element,): the `errors` in space, raised where a narrower element across a corner implies more.

    Both follow the same power r^α, so the wider one has the larger error. But its highest degree may vanish by chance,
    as when its two ends cancel. The narrower one's `smoothness` gives α, which counts up to one.
    """
    element, end = np.nonzero(at_corners(mesh))
    if len(element) == 0:
        return errors
    corner = label_rows(np.column_stack([mesh.forest.simplices[mesh.simplex[element], end], mesh.bodies[element]]))[1]
    instants, instant = np.unique(mesh.times[element, 1], return_inverse=True)
    own, opposite = ((2 * corner + side) * len(instants) + instant for side in (end, 1 - end))
    order = np.argsort(own)
    found = order[np.minimum(np.searchsorted(own[order], opposite), len(own) - 1)]  # at the element's last instant
    across, sizes = element[found], widths(mesh)[:, 1]
    ratios = sizes[element] / sizes[across]
    is_implied = (corner[found] == corner) & (ratios >= 1)  # nothing lies across a ring's axis
    implied = errors[across] * ratios ** np.minimum(smoothness[across], 1)
    np.maximum.at(shared := errors.copy(), element[is_implied], implied[is_implied])
    return shared


def least_exponent(surface: Surface, mesh: Mesh, is_held: Array) -> float:
    """Return the α of the sharpest place r^α: ½, unless a held temperature ends at a re-entrant corner or edge.

    `is_held` is (facet,), and a far better conductor holds a temperature too. A corner of the angle ω between a held
    and a free side has α = π / 2ω.
    """
    media, is_poorer = mesh.media, mesh.conductivities[mesh.twins] >= HOLDING_BIOT * mesh.conductivities
    is_held = is_held | media.bonded & flags(mesh.facets[is_poorer], len(is_held))
    beyond, angles = folds(surface, media.body[surface.facet], media.frames)
    is_end = is_held[surface.facet].repeat(mesh.dim) != is_held[surface.facet[beyond]]
    return np.pi / (2 * (np.pi + float(angles[is_end].max(initial=0))))
