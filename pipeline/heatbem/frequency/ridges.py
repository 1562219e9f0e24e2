"""The places where a solution is singular: vertices of an outline, or edges of a surface."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.strips import SHARP, folds, rims_of
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, flags, label_rows

from .scheme import FrequencyModel

MOST_SWITCHES = 200  # of the data along an outline, at which the first mesh is cut
_NARROW = 0.1  # a facet's width over its length


class Ridges(NamedTuple):
    rims: Array  # (n, d - 1) vertices
    is_strong: Array  # (n,) whether the flux is singular there, or jumps
    is_change: Array  # whether a condition or a contact ends there, or a load jumps
    is_far_rim: Array  # whether it is the other rim of a thin plate that ends at a strong one


def ridges_of(model: FrequencyModel, surface: Surface) -> Ridges:
    """Return the re-entrant edges, and those at which a condition or a contact ends or a load jumps, unless convex.

    Strips cost little in the plane, so there every corner is a ridge.
    """
    d, rims = model.physics.dim, rims_of(surface.simplices)
    (beyond, angles), entry = (
        folds(surface, model.media.body[surface.facet], model.frames),
        np.full(len(model.conductivities), -1),
    )
    for number, own in enumerate(model.physics.boundary):
        entry[own.facets] = number
    facing, here, there = model.physics.geometry.facing, surface.facet.repeat(d), surface.facet[beyond]
    changes = (entry[here] != entry[there]) | (facing[here] != facing[there])
    held_sides = (model.flagged("temperature") | (facing >= 0))[[here, there]].sum(axis=0)
    is_strong = (held_sides > 0) & ((angles > SHARP) | changes & (angles > -SHARP)) | changes & (held_sides == 2)
    for plane in model.jump_planes:
        jumps = plane.holds(surface.vertices[rims]).all(axis=1) & np.isin([here, there], plane.facets).all(axis=0)
        is_strong, changes = is_strong | jumps, changes | jumps
    is_ridge = is_strong | (angles > SHARP) | changes & ((angles > -SHARP) | (held_sides > 0))
    if d == 2:
        added = np.arange(len(model.surface.vertices), len(model.cut_at_switches(MOST_SWITCHES).vertices))
        changes |= np.isin(rims[:, 0], added)
        is_ridge |= (abs(angles) > SHARP) | changes
        is_far_rim = np.zeros(len(rims), bool)
    else:
        on_strong = np.isin(rims, rims[is_strong])
        is_rim = (_is_narrow(model.surface) & np.isinf(model.radii) & flags(here[on_strong.all(axis=1)], len(entry)))[
            here
        ]
        is_far_rim = is_rim & (angles < -SHARP) & ~on_strong.any(axis=1)
        is_ridge |= is_far_rim
    first, label = label_rows(rims[is_ridge]) if is_ridge.any() else (here[:0], here[:0])
    kinds = (np.bincount(label, own[is_ridge]) > 0 for own in (is_strong, changes, is_far_rim))
    return Ridges(rims[is_ridge][first], *kinds)


def _is_narrow(surface: Surface) -> Array:
    """Return (facet,): whether it is far narrower than it is long."""
    lengths = np.zeros(surface.facet.max() + 1)
    np.maximum.at(lengths, surface.facet, simplices.diameters(surface.corners))
    return np.bincount(surface.facet, simplices.measures(surface.corners)) < _NARROW * lengths**2
