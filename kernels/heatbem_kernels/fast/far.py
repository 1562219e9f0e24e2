"""The far field: the tiers of clusters that a piece needs, its own and others', and which of them meet."""

import zlib
from collections.abc import Iterator
from itertools import product

import numpy as np

from .. import simplices
from ..arrays import Array, distinct, flags, starts
from ..integrals.lags import LagGrid
from ..search import close_pairs
from ..team import Team
from .clusters import Clusters
from .links import Kinds, Links
from .outline import Outline, mates
from .program import Writer
from .rows import SPAN_BITS, SPAN_MASK, Sheet
from .supply import Offers, Stock
from .tiers import Ladder, Rung, Tier, next_rung
from .translation import Meeting, Translation


class FarField:
    """Of one piece. It builds the `ladders`, which are the targets' and the sources'."""

    def __init__(self, outline: Outline, ladders: list[Ladder], links: Links, kinds: Kinds, grid: LagGrid):
        self.outline, self.ladders, self.links, self.kinds, self.grid = outline, ladders, links, kinds, grid
        mesh, self.lowest = ladders[0].rows.mesh, int(outline.tops.min())
        brought = self._brought(mesh.team)
        patch = mates(mesh)
        rungs = patch.combined(self._guests(brought), self._rungs) if len(brought) else [[], []]
        for side, ladder in enumerate(ladders):
            for rung, spans in zip(rungs[side], brought[:, side], strict=True):
                ladder.add(rung, spans)
        own = [rung.clusters.without_children() for rung in rungs[1]] if patch.rank == 0 else None
        self.sources, self.first = mesh.team.combined(own, _of_all_patches) if len(brought) else ([], [])
        self.seal = zlib.crc32(b"".join(clusters.points.tobytes() for clusters in self.sources))
        self.meetings = [self._meeting(tier) for tier in range(len(brought))]

    def _panel(self, tier: int) -> int:
        return self.grid.top - 1 - self.lowest - tier

    def _active(self, tier: int) -> tuple[Array, Array]:
        """(link,): whether it has lags in this tier's panel, and whether in that or of longer ones."""
        first, end = self.kinds.panels[self.links.kind].T
        return (first <= self._panel(tier)) & (self._panel(tier) < end), first <= self._panel(tier)

    def _brought(self, team: Team) -> Array:
        """(tier, side, guest, span): the rows that a column brings to a tier.

        A resident brings those of the links with lags there or ahead; a guest those that meet a resident there.
        """
        ends, count = (self.links.target, self.links.source), len(self.links.start) - 1
        brought = np.zeros((self.grid.top - self.lowest, 2, 2, count), bool)
        if len(brought) == 0:
            return brought
        resident_from = np.full((2, count), self.grid.top)
        for side, sheet in enumerate(ladder.rows.sheet for ladder in self.ladders):
            np.minimum.at(resident_from[side], sheet.spans, self.outline.tops[sheet.keys >> SPAN_BITS])
        resident_from = -team.max(-resident_from)
        for tier, side in product(range(len(brought)), (0, 1)):
            now, ahead = self._active(tier)
            met = now & (resident_from[1 - side, ends[1 - side]] <= self.lowest + tier)
            brought[tier, side, 0, ends[side][ahead]] = brought[tier, side, 1, ends[side][met]] = True
        brought = team.max(brought)
        return brought[brought.any(axis=(1, 2, 3))]

    def _guests(self, brought: Array) -> Array:
        """(tier, side, column of the patch): whether it is too wide there, and this piece has rows that it brings."""
        own = self.outline.own
        guests = np.zeros((len(brought), 2, len(own)), bool)
        for tier, side in product(range(len(brought)), (0, 1)):
            wide, sheet = np.flatnonzero(self.outline.tops[own] > self.lowest + tier), self.ladders[side].rows.sheet
            which, row = sheet.rows_of(own[wide])
            guests[tier, side, wide[which[brought[tier, side, 1, sheet.keys[row] & SPAN_MASK]]]] = True
        return guests

    def _rungs(self, guests: list[Array]) -> list[list[Rung]]:
        own, tops, bounds = self.outline.own, self.outline.tops, simplices.bounds(self.outline.corners)
        rungs: list[list[Rung]] = [[], []]
        for exponent, by_side in enumerate(np.any(guests, axis=0), self.lowest):
            sigma, wanted, joining = 2.0**exponent, bounds[tops <= exponent], own[tops[own] == exponent]
            for ladder, mine, is_guest in zip(self.ladders, rungs, by_side, strict=True):
                near = close_pairs(bounds[own[is_guest]], wanted, ladder.accuracy.panel_reach(sigma))
                chosen = own[is_guest][distinct(near[:, 0])]
                mine.append(next_rung(ladder, mine[-1] if mine else None, sigma, joining, chosen, wanted))
        return rungs

    def _meeting(self, tier: int) -> Meeting:
        targets, sources, now = self.ladders[0].tiers[tier].clusters, self.sources[tier], self._active(tier)[0]
        reach = self.ladders[0].accuracy.panel_reach(2.0 ** (self.lowest + tier))
        pairs = close_pairs(sources.boxes, targets.boxes, reach)
        start = starts(np.bincount(self.links.target[now], minlength=len(self.links.start) - 1))
        links = Links(start, *(column[now] for column in self.links[1:]))
        return Meeting(pairs[~(sources.guest[pairs[:, 0]] & targets.guest[pairs[:, 1]])], links, self._panel(tier))

    def stocks(self) -> Iterator[Stock]:
        for index, (tier, meeting) in enumerate(zip(self.ladders[1].tiers, self.meetings, strict=True)):
            keys = tier.sheet.keys + (self.first[index][self.outline.patch] << SPAN_BITS)
            places = tier.sheet.address(np.arange(len(keys)), np.arange(2)[:, None]).T
            groups = flags(meeting.pairs[:, 0], len(self.sources[index].width))
            yield Stock(keys, places, groups, flags(meeting.links.source, len(self.links.start) - 1))

    def write(self, writer: Writer, offers: list[Offers]) -> list[Array]:
        """From the sources' clusters on. Returns the runs that bring those."""
        (targets, sources), translations, runs = self.ladders, [], []
        component = np.arange(sources.components)[:, None]
        for tier, clusters, meeting, own in zip(targets.tiers, self.sources, self.meetings, offers, strict=True):
            width = clusters.width * sources.derivatives
            sheet = Sheet.of(own.keys, sources.rows.functions, width, sources.components, targets.memory)
            lengths = (np.diff(sheet.line) * width[sheet.keys >> SPAN_BITS])[own.row]
            there = own.places[:, 0] + component * (own.places[:, 1] - own.places[:, 0])
            runs.append(own.runs(there, sheet.address(own.row, component), lengths))
            tiers = [tier, Tier(clusters, sheet, own.row[:0])]
            translations.append(Translation(writer, tiers, self.ladders, meeting, self.kinds, self.grid))
        scratch = targets.memory.reserve(max((translation.scratch for translation in translations), default=0))
        for translation in translations:
            translation.write(scratch)
        targets.write(writer)
        return runs


def _of_all_patches(ladders: list[list[Clusters] | None]) -> tuple[list[Clusters], list[Array]]:
    """For each tier: its clusters, and each patch's first."""
    tiers = list(zip(*(own for own in ladders if own is not None), strict=True))
    joined = [Clusters(*map(np.concatenate, zip(*tier, strict=True))) for tier in tiers]
    return joined, [starts(np.array([len(clusters.width) for clusters in tier])) for tier in tiers]
