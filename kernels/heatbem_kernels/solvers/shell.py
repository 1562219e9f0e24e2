"""A sparse model of the slow modes of an assembly, which operators of opposite order miss.

Each body is taken as a shell on its first mesh. A simplex conducts and stores heat as a layer of half the wall's
thickness there, and passes heat through the wall. A stout body has only its mean temperature, and passes heat between
its closed surfaces as a whole.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..discretisation.mesh import Mesh
from ..discretisation.space import Space
from ..geometry.media import closed_surfaces, swapped, twins
from ..geometry.rays import first_hits
from ..numerics import simplices
from ..numerics.arrays import Array, distinct
from .coarse import Carriers, time_derivative

_SLENDER = 20  # a body's size over its depth, which is volume over area; 4 for a square and 6 for a cube
_MOST_SIMPLICES, _MOST_UNKNOWNS = 6000, 150_000  # past these, all bodies count as stout


class Shell(NamedTuple):
    prolongation: sparse.csr_array  # (the space's unknown, its own)
    matrix: sparse.csr_array  # without any exchange at the surface


def shell(space: Space, fixed: Array) -> Shell | None:
    """Return the model for a space that is zero on the `fixed` facets, or None if it has no slow modes."""
    if space.dofs == 0:
        return None
    mesh, forest, media = space.mesh, space.mesh.forest, space.mesh.media
    ends, facet = forest.simplices[forest.parent < 0], forest.facet[forest.parent < 0]
    corners, piece, body = forest.first_corners, media.piece[facet], media.body[facet]
    areas = media.frames.areas(corners)
    depths = (
        np.bincount(piece + 1, media.frames.volumes(corners)) / np.maximum(np.bincount(piece + 1, areas), 1e-300)
    )[piece + 1]
    is_small = len(ends) <= _MOST_SIMPLICES and len(ends) * len(distinct(mesh.times)) <= _MOST_UNKNOWNS
    slender = (piece >= 0) & (media.sizes[body] > _SLENDER * depths) & is_small

    site = media.sites(facet, ends, twins(ends), swapped(mesh.dim))
    group = _groups(site, piece, media.conductivities[body], slender, fixed[facet])
    if group.max() < 0:
        return None
    element, corner = np.nonzero(group[root := forest.roots[mesh.simplex]] >= 0)
    carriers = Carriers.of(mesh, element, group[root[element], corner], space.shapes.time)
    prolongation = _prolongation(space, group, carriers)
    hats = sparse.csr_array(((group >= 0).ravel() * 1.0, (np.arange(group.size), np.maximum(group.ravel(), 0))))
    crossed = slender | media.several & is_small
    stiffness, mass = (hats.T @ own @ hats for own in _in_space(mesh, corners, piece, body, depths, crossed))
    conductances = media.conductivities[body] * areas / abs(2 * depths) * (~crossed & (piece >= 0))
    stiffness += _between_closed_surfaces(hats, closed_surfaces(ends, body), piece + 1, conductances)
    return Shell(prolongation, _in_time(carriers, stiffness, mass * (not mesh.is_steady)))


def _groups(site: Array, piece: Array, conductivities: Array, slender: Array, fixed: Array) -> Array:
    """Return (simplex, corner): its unknown in space, or -1. A site belongs to the body that conducts best."""
    leader, order = np.zeros(site.max() + 1, np.int64), np.lexsort((~slender, conductivities, piece >= 0))
    leader[site[order]] = order[:, None]
    label = np.where(slender[leader], piece.max() + 1 + np.arange(len(leader)), piece[leader])
    label[site[fixed]] = -1
    return np.unique(np.append(-1, label[site]), return_inverse=True)[1][1:].reshape(site.shape) - 1


def _in_space(
    mesh: Mesh, corners: Array, piece: Array, body: Array, depths: Array, crossed: Array
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return stiffness and mass between the corners of the first simplices.

    Heat passes through the walls of the `crossed`.
    """
    (count, d), media, areas = corners.shape[:2], mesh.media, mesh.media.frames.areas(corners)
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


def _between_closed_surfaces(
    hats: sparse.csr_array, surface: Array, piece: Array, conductances: Array
) -> sparse.csr_array:
    """Return the stiffness that ties each closed surface's mean temperature to that of its whole piece.

    Without it, a free outline would seem to float around a hole of fixed temperature. The other arrays are (simplex,).
    """
    corner = np.arange(hats.shape[0])
    simplex = corner // (len(corner) // len(surface))

    def means(labels: Array) -> sparse.csr_array:
        shares = conductances / np.maximum(np.bincount(labels, conductances), 1e-300)[labels]
        return sparse.csr_array((shares[simplex] * len(surface) / len(corner), (labels[simplex], corner))) @ hats

    drops = means(surface) - means(piece)[piece[np.unique(surface, return_index=True)[1]]]
    return sparse.csr_array(drops.T @ sparse.diags_array(np.bincount(surface, conductances)) @ drops)


def _prolongation(space: Space, group: Array, carriers: Carriers) -> sparse.csr_array:
    """Return the values at the space's nodes of each group's hat in space times its carriers' polynomials."""
    mesh, in_space, own = space.mesh, space.shapes.space, space.elements
    root = mesh.forest.roots[mesh.simplex[own]]
    first = mesh.forest.vertices[mesh.forest.simplices[root]]
    points = simplices.place(mesh[own].corners, in_space.nodes[space.position % in_space.size, None])[:, 0]
    local = np.einsum("nkd,nd->nk", simplices.gradients(first), points - first[:, 0])
    hats, (row, corner) = np.column_stack([1 - local.sum(axis=1), local]), np.nonzero(group[root] >= 0)
    return carriers.at_unknowns(space, row, group[root[row], corner], hats[row, corner])


def _in_time(carriers: Carriers, stiffness: sparse.csr_array, mass: sparse.csr_array) -> sparse.csr_array:
    """Return the heat equation's matrix on the carriers' polynomials, from those between the groups."""
    time, cuts = carriers.time, distinct(carriers.times)
    shape = mass.shape[0], len(cuts) - 1, time.size  # all groups on the spans that they share
    group, span, node = np.unravel_index(np.arange(np.prod(shape)), shape)
    times = cuts[span] + np.diff(cuts)[span] * time.nodes[node, 0]
    values = carriers.values(np.arange(len(span)), len(span), group, cuts[span], times, 1.0)
    whole = sparse.kron(mass, time_derivative(time, np.arange(len(cuts) - 1) > 0))
    whole += sparse.kron(stiffness, sparse.kron(sparse.diags_array(np.diff(cuts)), time.mass))
    return sparse.csr_array(values.T @ whole @ values)
