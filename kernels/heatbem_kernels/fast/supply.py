"""The way of the sources' rows from the piece that computes them to the pieces whose targets meet them.

A summed row or a cluster may have elements in several pieces. Each of those supplies its share, and the reader adds
them up. A *run* is a stretch of memory to be added: (supplier, address there, address here, length).
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..arrays import Array, distinct, run_starts, starts
from ..jit import jit_leaf
from ..team import Team
from .rows import SPAN_BITS, SPAN_MASK


class Stock(NamedTuple):
    """One sheet of the sources: the rows that a piece has of it, and those that it wants of anyone's."""

    keys: Array  # (row,) with the groups numbered through all patches
    places: Array  # (row, 2): the addresses of two forms or components
    groups: Array  # (group,) whether it is wanted
    spans: Array  # (span,) likewise


class Offers(NamedTuple):
    """The shares of one sheet that a piece gets, supplier by supplier."""

    keys: Array  # of the distinct rows, sorted
    row: Array  # (share,)
    supplier: Array
    places: Array

    def runs(self, there: Array, here: Array, lengths: Array) -> Array:
        """From the addresses (..., share). Those that continue each other are joined."""
        runs = np.stack(np.broadcast_arrays(self.supplier, there, here, lengths), axis=-1).reshape(-1, 4)
        apart = (runs[1:, 0] != runs[:-1, 0]) | (runs[1:, 1:3] != runs[:-1, 1:3] + runs[:-1, 3:]).any(axis=1)
        first = np.flatnonzero(np.append(True, apart))[: len(runs)]
        return np.column_stack([runs[first, :3], np.add.reduceat(runs[:, 3], first)])


def offered(team: Team, stocks: list[Stock]) -> list[Offers]:
    first_group = starts(np.array([len(stock.groups) for stock in stocks]))
    wishes = np.concatenate([stock.groups for stock in stocks]), np.concatenate([stock.spans for stock in stocks])
    groups, spans = team.combined(wishes, _by_reader)
    sheet = np.repeat(np.arange(len(stocks)), [len(stock.keys) for stock in stocks])
    keys = np.concatenate([stock.keys for stock in stocks]) + (first_group[sheet] << SPAN_BITS)
    table = np.column_stack([keys, np.concatenate([stock.places for stock in stocks])])
    wanted = groups[keys >> SPAN_BITS] & spans[sheet * len(stocks[0].spans) + (keys & SPAN_MASK)]
    wanted = np.unpackbits(wanted, axis=1, count=team.size).view(bool)
    tables = team.told({int(reader): table[wanted[:, reader]] for reader in np.flatnonzero(wanted.any(axis=0))})

    table = np.concatenate([table[:0], *tables.values()])
    supplier = np.repeat(np.array(list(tables), np.int64), [len(own) for own in tables.values()] or 0)
    sheet, offers = np.searchsorted(first_group, table[:, 0] >> SPAN_BITS, side="right") - 1, []
    for index in range(len(stocks)):
        mine = np.flatnonzero(sheet == index)
        keys = table[mine, 0] - (first_group[index] << SPAN_BITS)
        offers.append(Offers(rows := distinct(keys), np.searchsorted(rows, keys), supplier[mine], table[mine, 1:]))
    return offers


def _by_reader(wishes: list[tuple[Array, Array]]) -> list[Array]:
    """For each group, and for each span, a bit for every member."""
    return [np.packbits(np.stack(flags, axis=1), axis=1) for flags in zip(*wishes, strict=True)]


class Delivery:
    """Carries out the runs at each product. What several readers in another process want goes there once."""

    def __init__(self, team: Team, runs: Array):
        runs, here = runs[np.argsort(runs[:, 0], kind="stable")], team.home(team.rank)
        bounds = run_starts(runs[:, 0])
        self.team = team
        self.runs = {
            int(runs[low, 0]): runs[low:high, 1:].copy() for low, high in zip(bounds[:-1], bounds[1:], strict=True)
        }
        asked, self.readers = team.told(self.runs), defaultdict[int, list[int]](list)
        for reader in asked:
            self.readers[team.home(reader)].append(reader)
        self.packing = {
            home: _packing(np.concatenate([asked[reader] for reader in readers]))
            for home, readers in self.readers.items()
            if home != here
        }
        answers = {reader: self.packing.get(team.home(reader)) for reader in asked}
        for supplier, packing in team.exchanged(answers, self.runs).items():
            if packing is not None:
                own = self.runs[supplier].copy()
                stretch = packing[np.searchsorted(packing[:, 0], own[:, 0], side="right") - 1]
                own[:, 0] += stretch[:, 1] - stretch[:, 0]
                self.runs[supplier] = own

    def __call__(self, sources: Array, size: int) -> Array:
        """From this piece's memory of the sources to its memory of the targets, with all rows that it wants."""
        outgoing = dict[int, Array]()
        for home, readers in self.readers.items():
            parcel = sources
            if (packing := self.packing.get(home)) is not None:
                _add(packing, sources, parcel := np.zeros(packing[:, 2].sum()))
            outgoing |= dict.fromkeys(readers, parcel)
        parcels, memory = self.team.exchanged(outgoing, self.runs), np.zeros(size)
        for supplier, parcel in parcels.items():
            _add(self.runs[supplier], parcel, memory)
        return memory


def _packing(runs: Array) -> Array:
    """The runs that put all that these read into one array, each value once."""
    runs = runs[np.argsort(runs[:, 0], kind="stable")]
    reach = np.maximum.accumulate(runs[:, 0] + runs[:, 2])
    first = np.flatnonzero(np.append(True, runs[1:, 0] > reach[:-1]))
    lengths = reach[np.append(first[1:], len(runs)) - 1] - runs[first, 0]
    return np.column_stack([runs[first, 0], starts(lengths)[:-1], lengths])


@jit_leaf
def _add(runs: Array, values: Array, out: Array) -> None:
    for run in range(len(runs)):
        origin, into = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
        for i in range(np.uint64(runs[run, 2])):
            out[into + i] += values[origin + i]
