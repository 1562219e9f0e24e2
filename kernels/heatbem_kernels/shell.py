"""A sparse model of the slow modes of an assembly, which operators of opposite order miss.

Each body is taken as a shell on its first mesh. A simplex conducts and stores heat as a layer of half the wall's
thickness there, and passes heat through the wall. A stout body has only its mean temperature.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from . import simplices
from .arrays import Array, distinct
from .basis import Basis
from .geometry.rays import first_hits
from .media import swapped, twins
from .mesh import Mesh
from .space import Space

_SLENDER = 20  # a body's size over its depth, which is volume over area; 4 for a square and 6 for a cube
_MOST_SIMPLICES, _MOST_UNKNOWNS = 6000, 150_000  # past these, all bodies count as stout


class Shell(NamedTuple):
    spread: sparse.csr_array  # (the space's unknown, its own)
    matrix: sparse.csc_array  # without any exchange at the surface


def shell(space: Space, fixed: Array) -> Shell | None:
    """For a space that is zero on the `fixed` facets. None if it has no slow modes."""
    if space.dofs == 0:
        return None
    mesh, forest, media = space.mesh, space.mesh.forest, space.mesh.media
    ends, facet = forest.simplices[forest.parent < 0], forest.facet[forest.parent < 0]
    corners, piece, body = forest.vertices[ends], media.piece[facet], media.body[facet]
    areas = simplices.measures(corners)
    depths = (
        np.bincount(piece + 1, simplices.cone_volumes(corners)) / np.maximum(np.bincount(piece + 1, areas), 1e-300)
    )[piece + 1]
    is_small = len(ends) <= _MOST_SIMPLICES and len(ends) * len(distinct(mesh.times)) <= _MOST_UNKNOWNS
    slender = (piece >= 0) & (media.sizes[body] > _SLENDER * depths) & is_small

    site = media.sites(facet, ends, twins(ends), swapped(mesh.dim))
    group = _groups(site, piece, media.conductivities[body], slender, fixed[facet])
    if group.max() < 0:
        return None
    hats = sparse.csr_array(((group >= 0).ravel() * 1.0, (np.arange(group.size), np.maximum(group.ravel(), 0))))
    stiffness, mass = _in_space(mesh, corners, piece, body, depths, slender | (media.several) & is_small)
    spread, in_time, spans = _functions_of_time(space, group)
    over_time = (
        _derivative(space, len(spans)) * (not mesh.is_steady),
        sparse.kron(sparse.diags_array(np.diff(spans)[:, 0]), space.shapes.time.mass),
    )
    whole = sparse.kron(hats.T @ mass @ hats, over_time[0]) + sparse.kron(hats.T @ stiffness @ hats, over_time[1])
    return Shell(spread, sparse.csc_array(in_time.T @ whole @ in_time))


def _groups(site: Array, piece: Array, conductivities: Array, slender: Array, fixed: Array) -> Array:
    """(simplex, corner): its unknown in space, or -1. A site belongs to the body that conducts best."""
    leader, order = np.zeros(site.max() + 1, np.int64), np.lexsort((~slender, conductivities, piece >= 0))
    leader[site[order]] = order[:, None]
    label = np.where(slender[leader], piece.max() + 1 + np.arange(len(leader)), piece[leader])
    label[site[fixed]] = -1
    return np.unique(np.append(-1, label[site]), return_inverse=True)[1][1:].reshape(site.shape) - 1


def _in_space(
    mesh: Mesh, corners: Array, piece: Array, body: Array, depths: Array, crossed: Array
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Stiffness and mass between the corners of the first simplices. Heat passes through the walls of the `crossed`."""
    (count, d), media, areas = corners.shape[:2], mesh.media, simplices.measures(corners)
    conductivities, layers = media.conductivities[body] * (piece >= 0), np.maximum(depths, 0)
    across = sparse.csr_array((count * d, count * d))
    for mine in (np.flatnonzero(piece == number) for number in distinct(piece[crossed & (piece >= 0)])):
        # From next to the corners: between faces that are meshed alike, a bending mode then passes nothing.
        starts = np.tile(np.eye(d) * 0.999 + 0.001 / d, (len(mine), 1, 1))
        own = np.repeat(np.arange(len(mine)), d)
        rays = (starts @ corners[mine]).reshape(-1, d), -simplices.normals(corners[mine])[own]
        hit, distance, place = first_hits(corners[mine], *rays)
        columns = d * mine[np.column_stack([own, hit])][..., None] + np.arange(d)
        values = np.hstack([starts.reshape(-1, d), -place])
        drops = sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(0, values.size + 1, 2 * d)), (len(own), count * d)
        )
        across += drops.T @ sparse.diags_array((conductivities * areas)[mine[own]] / (2 * d * distance)) @ drops
        halves = np.minimum(np.median(distance.reshape(-1, d), axis=1) / 2, 4 * depths[mine])
        layers[mine] = halves * depths[mine] * areas[mine].sum() / (halves @ areas[mine])
    slopes = simplices.gradients(corners)
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    weights = (conductivities * layers * areas)[:, None, None]
    along = sparse.bsr_array((weights * slopes @ slopes.swapaxes(1, 2), np.arange(count), np.arange(count + 1)))
    capacities = np.repeat(weights.ravel() / media.diffusivities[body] / d, d)
    return sparse.csr_array(along + across), sparse.csr_array(sparse.diags_array(capacities))


def _functions_of_time(space: Space, group: Array) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
    """Each group has the polynomials on the longest intervals of its elements.

    Returns their values at the space's nodes; and at the nodes of each group on the spans that all share; and those.
    """
    mesh, (time, in_space), root = space.mesh, space.shapes, space.mesh.forest.roots[space.mesh.simplex]
    element, corner = np.nonzero(group[root] >= 0)
    stride = mesh.instants.max() + 1
    keys = group[root[element], corner, None] * stride + mesh.instants[element]
    order = np.lexsort((-keys[:, 1], keys[:, 0]))
    reach = np.maximum.accumulate(keys[order, 1])
    longest = order[np.concatenate([[True], reach[1:] > reach[:-1]])]
    carriers = mesh.times[element[longest]]

    def values(groups: Array, begins: Array, times: Array, weights: Array, rows: Array, count: int) -> sparse.csr_array:
        carrier = np.searchsorted(keys[longest, 0], groups * stride + begins, side="right") - 1
        shares = (times - carriers[carrier, 0]) / np.diff(carriers)[carrier, 0]
        places = np.repeat(rows, time.size), (carrier[:, None] * time.size + np.arange(time.size)).ravel()
        entries = (weights[:, None] * time(shares[:, None])).ravel()
        return sparse.csr_array((entries, places), (count, len(longest) * time.size))

    own, node = np.divmod(space.position, time.size * in_space.size)
    first = mesh.forest.vertices[mesh.forest.simplices[root[own]]]
    points = simplices.place(mesh[own].corners, in_space.nodes[node % in_space.size, None])[:, 0]
    local = np.einsum("nkd,nd->nk", simplices.gradients(first), points - first[:, 0])
    hats, times = (
        np.column_stack([1 - local.sum(axis=1), local]),
        mesh.times_at(time.nodes[:, 0])[own, node // in_space.size],
    )
    row, corner = np.nonzero(group[root[own]] >= 0)
    spread = values(
        group[root[own[row]], corner], mesh.instants[own[row], 0], times[row], hats[row, corner], row, space.dofs
    )

    cuts, first_cut = np.unique(carriers, return_index=True)
    spans, ranks = np.column_stack([cuts[:-1], cuts[1:]]), mesh.instants[element[longest]].ravel()[first_cut]
    groups, span, node = np.unravel_index(
        np.arange((group.max() + 1) * len(spans) * time.size), (group.max() + 1, len(spans), time.size)
    )
    times = spans[span, 0] + np.diff(spans)[span, 0] * time.nodes[node, 0]
    return spread, values(groups, ranks[span], times, np.ones(len(span)), np.arange(len(span)), len(span)), spans


def _derivative(space: Space, spans: int) -> sparse.csr_array:
    """∂_t between polynomials on so many spans. Each jump is tested with the value after it."""
    time: Basis = space.shapes.time
    after = 1.0 * (np.arange(spans * time.size) % time.size == 0)
    within = sparse.kron(sparse.eye_array(spans), time.mass @ time.derivatives[1])
    return sparse.csr_array(within + sparse.diags_array([after, -after[1:]], offsets=[0, -1], shape=within.shape))
