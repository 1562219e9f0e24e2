"""What a piece of a mesh knows of the others: the elements that touch its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import simplices
from .arrays import Array, distinct, run_starts
from .mesh import Mesh
from .search import close_pairs
from .sharing import Sharing

_TOUCHING = 1e-12


class Halo(NamedTuple):
    """A piece with some layers of elements around it, all in the whole mesh's order."""

    mesh: Mesh
    numbers: Array
    owners: Array

    @staticmethod
    def of(piece: Mesh) -> "Halo":
        """With no layer yet."""
        return Halo(piece[:], piece.numbers, np.full(len(piece), piece.team.rank))

    def grown(self, piece: Mesh) -> "Halo":
        """By one layer, at least."""
        team, mesh, first = piece.team, self.mesh, self.mesh.columns.start[:-1]
        spans = np.column_stack([mesh.times[first, 0], np.maximum.reduceat(mesh.times[:, 1], first)])
        boxes, readers = team.combined(_boxes(mesh.columns.corners, spans), _with_ranks)
        own = _boxes(piece.columns.corners, piece.times, piece.columns.column)
        around = np.array([[own[:, 0].min(axis=0), own[:, 1].max(axis=0)]])
        near = close_pairs(around, boxes, _TOUCHING)[:, 1]
        near = near[readers[near] != team.rank]
        box, element = close_pairs(boxes[near], own, _TOUCHING).T
        reader, element = np.divmod(distinct(readers[near[box]] * len(piece) + element), len(piece))

        table = np.column_stack([piece.numbers, piece.simplex, piece.level, piece.cell, np.full(len(piece), team.rank)])
        bounds = run_starts(reader)
        given = {int(reader[low]): table[element[low:high]] for low, high in zip(bounds[:-1], bounds[1:], strict=True)}
        table = np.concatenate([table, *team.told(given).values()])
        numbers, simplex, level, cell, owners = table[np.argsort(table[:, 0], kind="stable")].T.copy()
        return Halo(Mesh(piece.forest, simplex, level, cell, piece.breaks), numbers, owners)


def _boxes(corners: Array, spans: Array, column: Array | slice = slice(None)) -> Array:
    """(n, 2, d + 1), in space and time."""
    return np.concatenate([simplices.bounds(corners)[column], spans[:, :, None]], axis=2)


def _with_ranks(arrays: list[Array]) -> tuple[Array, Array]:
    return np.concatenate(arrays), np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])


class Twins(NamedTuple):
    """The elements that touch those of a piece across a contact, whoever has them."""

    place: Array  # (element,) in the sharing's reach, or -1
    sharing: Sharing

    @staticmethod
    def of(piece: Mesh) -> "Twins":
        if piece.team.size == 1 or not piece.media.several:
            return Twins(piece.twins, Sharing.alone(len(piece)))
        halo = Halo.of(piece).grown(piece)
        twins = halo.mesh.twins[halo.owners == piece.team.rank]
        others = twins[(twins >= 0) & (halo.owners[twins] != piece.team.rank)]
        others, place = others[np.argsort(halo.owners[others], kind="stable")], np.full(len(halo.numbers) + 1, -1)
        place[np.append(np.flatnonzero(halo.owners == piece.team.rank), others)] = np.arange(len(piece) + len(others))
        sharing = Sharing.of(piece.team, piece.numbers, halo.numbers[others], halo.owners[others])
        assert sharing
        return Twins(place[twins], sharing)

    @property
    def exist(self) -> Array:
        return self.place >= 0

    def opposite(self, values: Any, join: Callable[[list[Any]], Any] = np.concatenate) -> Any:
        """Each element's twin's row of `values`; any row if it has none."""
        return self.sharing.fetched(values, join)[self.place]
