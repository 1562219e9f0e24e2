"""The way of the sources' rows from the part that computes them to the parts whose targets meet them.

A summed row or a cluster may have elements in several parts. Each of those supplies its share, and the reader adds
them up. A *run* is a stretch of memory to be added: (supplier, address there, address here, length).
"""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..jit import jit_leaf
from ..numerics.arrays import Array, distinct, expand, run_starts, starts
from .clusters import Clusters
from .rows import SPAN_BITS, SPAN_MASK


class Supply(NamedTuple):
    """The source rows that one part computes. Its first sheet is that of the columns, and each tier has another."""

    patch: int
    clusters: list[Clusters]  # of the patch, tier by tier
    keys: list[Array]  # (row,) for each sheet
    places: list[Array]  # for each sheet, (row, form or component): the addresses. A column's row has two forms
    lengths: list[Array]  # how many values lie at each of those
    memory: Array | None = None  # the values, if the operator is applied only once

    def only(self, spans: Array) -> "Supply":
        """Return the rows of the spans that have a flag, with no more of the memory than they take."""
        chosen = [spans[keys & SPAN_MASK] for keys in self.keys]
        keys, places, lengths = (
            [values[own] for values, own in zip(by_sheet, chosen, strict=True)]
            for by_sheet in (self.keys, self.places, self.lengths)
        )
        if self.memory is None:
            return self._replace(keys=keys, places=places, lengths=lengths)
        there, sizes = (np.concatenate([own.ravel() for own in by_sheet]) for by_sheet in (places, lengths))
        packing = Packing.of(there, sizes)
        return Supply(
            self.patch, self.clusters, keys, list(map(packing.moved, places)), lengths, packing.parcel(self.memory)
        )


class Offers(NamedTuple):
    """The shares of one sheet that a part gets, supplier by supplier."""

    keys: Array  # of the distinct rows, sorted
    row: Array  # (share,)
    supplier: Array
    places: Array

    def runs(self, there: Array, here: Array, lengths: Array) -> Array:
        """Return the runs for the addresses (..., share). Those that continue each other are joined."""
        runs = np.stack(np.broadcast_arrays(self.supplier, there, here, lengths), axis=-1).reshape(-1, 4)
        apart = (runs[1:, 0] != runs[:-1, 0]) | (runs[1:, 1:3] != runs[:-1, 1:3] + runs[:-1, 3:]).any(axis=1)
        first = np.flatnonzero(np.append(True, apart))[: len(runs)]
        return np.column_stack([runs[first, :3], np.add.reduceat(runs[:, 3], first)])


class Stock(NamedTuple):
    """All parts' shares of the rows of one sheet."""

    keys: Array  # (share,) sorted, with the clusters numbered through all patches
    supplier: Array
    places: Array

    @staticmethod
    def of(keys: dict[int, Array], places: list[Array]) -> "Stock":
        """Merge the keys and the places of each supplier."""
        every = np.concatenate(list(keys.values()))
        suppliers = np.repeat(np.array(list(keys), np.int16), [len(own) for own in keys.values()])
        order = np.argsort(every, kind="stable")
        return Stock(every[order], suppliers[order], np.concatenate(places)[order])

    def replaced(self, supplier: int, keys: Array, places: Array) -> "Stock":
        """Return the stock in which one supplier has these shares."""
        others = Stock(*(column[self.supplier != supplier] for column in self))
        before, own = np.searchsorted(others.keys, keys), (keys, np.array(supplier), places)
        return Stock(*(np.insert(old, before, new, axis=0) for old, new in zip(others, own, strict=True)))

    def offers(self, groups: Array, spans: Array) -> Offers:
        """Return the shares of these rising columns or clusters, during the spans that have a flag."""
        first, end = np.searchsorted(self.keys, [groups << SPAN_BITS, (groups + 1) << SPAN_BITS])
        shares = expand(first, end - first)[1]
        shares = shares[spans[self.keys[shares] & SPAN_MASK]]
        shares = shares[np.argsort(self.supplier[shares], kind="stable")]
        rows = distinct(keys := self.keys[shares])
        return Offers(rows, np.searchsorted(rows, keys), self.supplier[shares], self.places[shares])


class Catalogue(NamedTuple):
    """What the parts of one body supply to each other. Each part looks up in it what its own targets meet."""

    clusters: list[Clusters]  # of all patches, tier by tier
    stocks: list[Stock]  # of the columns, and then of each tier
    firsts: list[dict[int, int]]  # for each stock: the number of each patch's first cluster
    seal: int  # a checksum of the clusters: blocks fit together only if they were assembled with the same
    memories: dict[int, Array]  # by part, if the operator is applied only once

    @staticmethod
    def of(supplies: dict[int, Supply]) -> "Catalogue":
        """Merge the supplies of the parts with these rising numbers."""
        by_patch = {supply.patch: supply.clusters for supply in supplies.values()}
        clusters, firsts = [], [dict.fromkeys(by_patch, 0)]  # the columns are numbered through already
        for tier in zip(*by_patch.values(), strict=True):
            clusters.append(Clusters(*map(np.concatenate, zip(*tier, strict=True))))
            firsts.append(dict(zip(by_patch, starts(np.array([len(own.width) for own in tier])), strict=False)))
        stocks = [
            Stock.of(
                {part: supply.keys[sheet] + (first[supply.patch] << SPAN_BITS) for part, supply in supplies.items()},
                [supply.places[sheet] for supply in supplies.values()],
            )
            for sheet, first in enumerate(firsts)
        ]
        memories = {part: supply.memory for part, supply in supplies.items() if supply.memory is not None}
        seal = zlib.crc32(b"".join(tier.points.tobytes() for tier in clusters))
        return Catalogue(clusters, stocks, firsts, seal, memories)

    def with_own(self, part: int, supply: Supply) -> "Catalogue":
        """Return the catalogue with all that one part supplies, also what no other part reads."""
        stocks = [
            stock.replaced(part, keys + (first[supply.patch] << SPAN_BITS), places)
            for stock, first, keys, places in zip(self.stocks, self.firsts, supply.keys, supply.places, strict=True)
        ]
        memories = self.memories if supply.memory is None else self.memories | {part: supply.memory}
        return self._replace(stocks=stocks, memories=memories)


Deliveries = dict[int, Array]
"""The runs (run, 3) that bring one part its sources, by supplier."""


def by_supplier(runs: Array) -> Deliveries:
    """Group runs (run, 4) by their supplier, in rising order."""
    runs = runs[np.argsort(runs[:, 0], kind="stable")]
    bounds = run_starts(runs[:, 0])
    return {int(runs[low, 0]): runs[low:high, 1:].copy() for low, high in zip(bounds[:-1], bounds[1:], strict=True)}


def delivered(deliveries: Deliveries, memories: Mapping[int, Array], size: int) -> Array:
    """Return a new memory of this `size`, with what the runs bring from the suppliers' `memories`."""
    memory = np.zeros(size)
    for supplier, runs in deliveries.items():
        _add(runs, memories[supplier], memory)
    return memory


class Packing(NamedTuple):
    """How to cut a supplier's memory down to what some readers need, before it is sent to another process."""

    runs: Array  # (run, 3): from the supplier's memory to the parcel

    @staticmethod
    def of(addresses: Array, lengths: Array) -> "Packing":
        """Return the packing that holds all these stretches of memory, each value once."""
        order = np.argsort(addresses, kind="stable")
        addresses, reach = addresses[order], np.maximum.accumulate((addresses + lengths)[order])
        first = np.flatnonzero(addresses > np.append(-1, reach[:-1]))
        lengths = reach[np.append(first, len(reach))[1:] - 1] - addresses[first]
        return Packing(np.column_stack([addresses[first], starts(lengths)[:-1], lengths]))

    def parcel(self, memory: Array) -> Array:
        """Return the packed values of the supplier's memory."""
        _add(self.runs, memory, parcel := np.zeros(self.runs[:, 2].sum()))
        return parcel

    def moved(self, addresses: Array) -> Array:
        """Return where the values at these addresses of the supplier's memory lie in the parcel."""
        stretch = np.searchsorted(self.runs[:, 0], addresses, side="right") - 1
        return addresses + (self.runs[:, 1] - self.runs[:, 0])[stretch]


@jit_leaf
def _add(runs: Array, values: Array, out: Array) -> None:
    for run in range(len(runs)):
        origin, into = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
        for i in range(np.uint64(runs[run, 2])):
            out[into + i] += values[origin + i]
