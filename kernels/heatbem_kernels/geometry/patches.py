"""The faces of a part, from the triangles that it was exported in: *patches* without a sharp edge."""

from typing import NamedTuple

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array, run_starts
from .decimation import Edges
from .media import components
from .surface import Surface

FLAT = 3e-6
"""Of the size: how far a vertex may be off its plane. Files hold single precision, or six digits."""
SHARP = np.radians(33)  # so a regular polygon is a circle from eleven sides on
_MANY_PATCHES = 150
_STANDS_OUT = 2.5  # a flat face that is so many times as wide as the facets beside it is no part of their curve
_NARROWEST = 0.01  # of the size; nor is a narrower one a face of its own


class Patches(NamedTuple):
    of_triangle: Array
    is_flat: Array  # (patch,)
    normals: Array  # (patch, 3) of the flat ones


def smooth_pairs(surface: Surface) -> tuple[Array, Array]:
    """Return the neighbours (2, pair) of one `facet` that have no sharp edge between them, and their edges' ends."""
    edges, normals = Edges.of(surface), simplices.normals(surface.corners)
    pairs = edges.sides.T // 3
    is_smooth = ~edges.is_border & ((normals[pairs[0]] * normals[pairs[1]]).sum(axis=1) > np.cos(SHARP))
    return pairs[:, is_smooth], surface.vertices[edges.ends[is_smooth]]


def planes(surface: Surface, group: Array) -> tuple[Array, Array]:
    """Return whether each group of triangles lies in one plane, and its mean normal."""
    corners, vectors = surface.corners, simplices.area_vectors(surface.corners)
    normals = np.column_stack([np.bincount(group, column) for column in vectors.T])
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    order = np.argsort(group, kind="stable")
    heights = np.einsum("nkd,nd->nk", corners, normals[group])[order]
    first = run_starts(group[order])[:-1]
    spread = np.maximum.reduceat(heights.max(axis=1), first) - np.minimum.reduceat(heights.min(axis=1), first)
    folded = np.bincount(group, (vectors * normals[group]).sum(axis=1) <= 0) > 0
    return (spread <= 2 * FLAT * surface.size) & ~folded, normals


def patches(surface: Surface, pairs: Array, ends: Array, narrowest: Array) -> Patches:
    """Group triangles into patches. They may share one across the edges `ends` of these `pairs`.

    A flat face that runs into a fillet is a patch of its own, unless it is narrower than `narrowest` (triangle,).
    """
    corners, count, (a, b) = surface.corners, len(surface.facet), pairs
    normals, areas = simplices.normals(corners), simplices.measures(corners)
    wide, narrow = np.where(areas[a] >= areas[b], pairs, pairs[::-1])  # a sliver's normal is not to be trusted
    heights = abs(np.einsum("nkd,nd->nk", corners[narrow] - corners[wide, :1], normals[wide])).max(axis=1)
    is_level = (heights <= FLAT * surface.size) & ((normals[a] * normals[b]).sum(axis=1) > 1 - 1e-5)
    face, lengths = components(count, a[is_level], b[is_level]), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)

    rims = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).sum(axis=1)
    is_within = face[a] == face[b]
    rims = np.bincount(face, rims) - 2 * np.bincount(face[a], lengths * is_within, face.max() + 1)
    widths = 2 * np.bincount(face, areas) / np.maximum(rims, 1e-300)
    here, there, shared = face[pairs].ravel(), face[pairs[::-1]].ravel(), np.tile(lengths * ~is_within, 2)
    beside = np.bincount(here, shared * widths[there], len(widths)) / (np.bincount(here, shared, len(widths)) + 1e-300)
    stands_alone = (planes(surface, face)[0] & (widths > _STANDS_OUT * beside))[face] & (widths[face] > narrowest)
    joined = is_within | ~(stands_alone[a] | stands_alone[b])
    patch = components(count, a[joined], b[joined])
    return Patches(patch, *planes(surface, patch))


def smooth_faces(surface: Surface) -> Array:
    """Return (simplex,): the smooth face of a part, or the smooth run of an outline, that each lies in."""
    plain = surface._replace(vertices=surface.vertices / surface.size, facet=0 * surface.facet)
    if plain.vertices.shape[1] == 3:
        return patches(plain, *smooth_pairs(plain), np.full(len(plain.facet), _NARROWEST)).of_triangle
    count, normals = len(plain.facet), simplices.normals(plain.corners)
    pairs = np.argsort(plain.simplices.ravel(), kind="stable").reshape(-1, 2).T // 2
    cosines = (normals[pairs[0]] * normals[pairs[1]]).sum(axis=1)
    line = components(count, *pairs[:, cosines > 1 - 1e-8])
    lengths = np.bincount(line, simplices.measures(plain.corners))[line[pairs]]
    is_alike = lengths.max(axis=0) <= _STANDS_OUT * lengths.min(axis=0)
    return components(count, *pairs[:, (cosines > np.cos(SHARP)) & is_alike])


def needs_many(surface: Surface) -> bool:
    """Return whether any stand-in for a surface has many triangles.

    That is so if it has many faces, or is curved all over with hardly a sharp edge.
    """
    plain = surface._replace(vertices=surface.vertices / surface.size, facet=0 * surface.facet)
    (pairs, ends), areas = smooth_pairs(plain), simplices.measures(plain.corners)
    sharp = Edges.of(plain).lengths(plain.vertices).sum() - np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum()
    found = patches(plain, pairs, ends, np.full(len(areas), _NARROWEST))
    is_blob = sharp < 1 and areas @ found.is_flat[found.of_triangle] < 0.3 * areas.sum()
    return bool(is_blob or len(found.is_flat) > _MANY_PATCHES)
