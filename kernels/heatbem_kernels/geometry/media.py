"""The bodies that a surface bounds.

Each has a closed surface of its own. Where two touch, their simplices are *twins*: the same vertices, with the first
two swapped. Bisection keeps that so.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..numerics.arrays import Array, label_rows
from .frames import Frames


class Media(NamedTuple):
    body: Array  # (facet,), rising
    piece: Array  # (facet,) the connected piece of a body that it bounds; -1 for an unbounded one
    bonded: Array  # (facet,) whether its twin has the same temperature
    conductivities: Array  # (body,) as shares of the largest
    diffusivities: Array  # likewise
    sizes: Array  # in their own coordinates
    frames: Frames = Frames()
    across: Array = np.zeros(0, np.int64)  # (facet,) if there are several bodies: the one that it touches, or its own

    @staticmethod
    def single(facets: int) -> "Media":
        first, one = np.zeros(facets, np.int64), np.ones(1)
        return Media(first, first, first > 0, one, one, one)

    @property
    def several(self) -> bool:
        return len(self.sizes) > 1

    @property
    def exterior(self) -> Array:
        """(body,): whether it is unbounded."""
        return np.bincount(self.body, self.piece < 0) > 0

    def sites(self, facet: Array, names: Array, twin: Array, mirror: Array) -> Array:
        """Return numbers (simplex, node) that are equal wherever the temperature is.

        They come from `names` that are equal wherever the place is.

        `twin` is each simplex's or -1, and `mirror` has each node's number there.
        """
        if not self.several:
            return names
        site = np.unique(self.body[facet, None] * (names.max() + 1) + names, return_inverse=True)[1]
        site, bonded = site.reshape(names.shape), np.flatnonzero(self.bonded[facet] & (twin >= 0))
        return components(site.max() + 1, site[bonded], site[twin[bonded]][:, mirror])[site]


def components(count: int, first: Array, second: Array) -> Array:
    """Label the connected components of the graph with these edges."""
    graph = sparse.coo_array((np.ones(first.size), (first.ravel(), second.ravel())), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def closed_surfaces(corners: Array, body: Array | int = 0) -> Array:
    """Return the number of the closed surface of each simplex, given by its vertex numbers. Bodies share none."""
    ends = np.unique((corners.T + body * (corners.max() + 1)).T, return_inverse=True)[1].reshape(corners.shape)
    return components(ends.max() + 1, ends, np.roll(ends, 1, axis=1))[ends[:, 0]]


def partners(rows: Array) -> Array:
    """Return the other row that equals each row, or -1."""
    label, found = label_rows(rows)[1], np.full(len(rows), -1)
    order = np.argsort(label, kind="stable")
    first = np.flatnonzero(np.diff(label[order]) == 0)
    found[order[first]], found[order[first + 1]] = order[first + 1], order[first]
    return found


def twins(corners: Array) -> Array:
    """Return the twin of each simplex, given by its vertex numbers, or -1."""
    return partners(np.sort(corners, axis=1))


def swapped(d: int) -> Array:
    """Return the order of a twin's corners."""
    return np.array([1, 0, 2][:d])
