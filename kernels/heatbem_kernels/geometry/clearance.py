"""Where the bodies of an imprinted surface overlap, and where they nearly touch."""

from typing import NamedTuple

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array, distinct, flags
from ..numerics.search import close_pairs
from .locate import contains, touched
from .media import components, twins
from .rays import first_hits
from .surface import Surface


class Place(NamedTuple):
    first: int  # body
    second: int
    point: Array
    width: float = 0.0


def overlap(surface: Surface, body: Array, exterior: list[bool], slack: Array, tolerance: float) -> Place | None:
    """Return a point just within one body that is deeper in another than the `slack` allows, if there is one."""
    corners, normals = surface.corners, simplices.normals(surface.corners)
    simplex, points = _telling_points(surface, body, tolerance)
    points, allowed = points - tolerance / 2 * normals[simplex], slack[simplex]
    for other in distinct(body):
        own = corners[body == other]
        boxed = ((points > own.min(axis=(0, 1))) & (points < own.max(axis=(0, 1)))).all(axis=1) | exterior[other]
        if len(inside := np.flatnonzero(boxed & (body[simplex] != other))):
            inside = inside[contains(own, exterior[other], points[inside])]
        if len(inside):
            reach = allowed[inside] + slack[body == other].max()
            shallow = touched(own, points[inside], reach + tolerance / 4)[0]
            if len(deep := np.delete(inside, shallow)):
                first, second = sorted((int(body[simplex[deep[0]]]), int(other)))
                return Place(first, second, points[deep[0]])
    return None


def _telling_points(surface: Surface, body: Array, tolerance: float) -> tuple[Array, Array]:
    """Return simplices, and points on them at which an overlap would show.

    Those are centres, and a point between any two places where an edge pierces a body.
    """
    corners, d = surface.corners, surface.vertices.shape[1]
    boxes, normals, duals = simplices.bounds(corners), simplices.normals(corners), simplices.gradients(corners)
    i, j = close_pairs(boxes, boxes, tolerance).T
    i, j = i[body[i] != body[j]], j[body[i] != body[j]]
    start = corners[i] - corners[j, :1]
    height, step = np.einsum("nkd,nd->nk", start, normals[j]), np.roll(start, 1, axis=1) - start
    crosses = (height * np.roll(height, 1, axis=1) < 0) & (
        np.minimum(abs(height), np.roll(abs(height), 1, axis=1)) > tolerance
    )
    share = height / np.where(crosses, height - np.roll(height, 1, axis=1), 1)
    local = (start + share[..., None] * step) @ duals[j].swapaxes(1, 2)
    pair, edge = np.nonzero(crosses & (local > -1e-9).all(axis=2) & (local.sum(axis=2) < 1 + 1e-9))
    edges, shares = i[pair] * d + edge, share[pair, edge]
    edges, shares = np.concatenate([edges, edges, edges]), np.concatenate([shares, 0 * shares, 0 * shares + 1])
    order = np.lexsort((shares, edges))
    apart = (np.diff(edges[order]) == 0) & (np.diff(shares[order]) > 1e-9)
    simplex, edge = np.divmod(edges[order][1:][apart], d)
    middles = (shares[order][1:] + shares[order][:-1])[apart] / 2
    points = corners[simplex, edge] + middles[:, None] * (corners[simplex, edge - 1] - corners[simplex, edge])
    centres = corners.mean(axis=1)
    chosen = _one_of_each_side(surface, normals, flags(i, len(corners)))
    return np.append(chosen, simplex), np.concatenate([centres[chosen], 0.999 * points + 0.001 * centres[simplex]])


def _one_of_each_side(surface: Surface, normals: Array, is_close: Array) -> Array:
    """Return the simplices that are close to another body but are no contact, and one of each stretch of the rest.

    Such a stretch is all on one side of each other body.
    """
    twin, ends = twins(surface.simplices), surface.simplices[~is_close]
    is_contact = (twin >= 0) & ((normals * normals[twin]).sum(axis=1) < 0)
    stretch = components(len(surface.vertices), ends, np.roll(ends, 1, axis=1))[ends[:, 0]]
    firsts = np.flatnonzero(~is_close)[np.unique(stretch, return_index=True)[1]]
    return np.union1d(np.flatnonzero(is_close & ~is_contact), firsts)


def gaps(surface: Surface, body: Array, widest: Array) -> list[Place]:
    """Return the nearest place of every two bodies whose free faces are parallel and close.

    Close means nearer than the `widest` of both.
    """
    free = np.flatnonzero(twins(surface.simplices) < 0)
    corners, body, d = surface.corners[free], body[free], surface.vertices.shape[1]
    boxes, normals, found = simplices.bounds(corners), simplices.normals(corners), dict[tuple[int, int], Place]()
    i, j = close_pairs(boxes, boxes, widest[body], widest[body]).T if len(free) else np.empty((2, 0), int)
    near = distinct(i[(body[i] != body[j]) & ((normals[i] * normals[j]).sum(axis=1) < -0.999)])
    if len(near) == 0:
        return []
    own = np.repeat(near, d)
    starts = (0.9 * corners[near] + 0.1 * corners[near].mean(axis=1, keepdims=True)).reshape(-1, d)
    hit, widths, _ = first_hits(corners[near][:, [1, 0, 2][:d]], starts, normals[own])
    hit = near[hit]
    is_gap = (widths < np.minimum(widest[body[own]], widest[body[hit]])) & (body[own] != body[hit])
    for ray in np.flatnonzero(is_gap)[np.argsort(widths[is_gap], kind="stable")]:
        first, second = sorted((int(body[own[ray]]), int(body[hit[ray]])))
        found.setdefault((first, second), Place(first, second, starts[ray], float(widths[ray])))
    return list(found.values())
