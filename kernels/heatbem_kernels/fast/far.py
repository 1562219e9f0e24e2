"""The far field: the clusters of a patch, and which clusters of all patches meet those of one part's targets."""

import numpy as np

from ..discretisation.mesh import Mesh
from ..numerics import simplices
from ..numerics.arrays import Array, distinct, flags, starts
from ..numerics.search import close_pairs
from .clusters import Clusters
from .links import Links
from .near import Near
from .outline import SOURCES, TARGETS, Outline
from .program import Writer
from .rows import SPAN_MASK, Sheet
from .supply import Catalogue
from .tiers import Ladder, Rung, Tier, next_rung
from .translation import Meeting, Translation

Rungs = tuple[list[Rung], list[Rung]]
"""The clusters of one patch, tier by tier: for the targets, and for the sources."""


def rungs_of(outline: Outline, patch: int, mesh: Mesh) -> Rungs:
    """Build the clusters of a patch, from its whole `mesh`."""
    if len(outline.brought) == 0:
        return [], []
    return _rungs(outline, TARGETS, patch, mesh), _rungs(outline, SOURCES, patch, mesh)


def _rungs(outline: Outline, side: int, patch: int, mesh: Mesh) -> list[Rung]:
    ladder, tops, bounds = outline.ladder(side, patch, mesh), outline.tops, simplices.bounds(outline.corners)
    columns, sheet, rungs = outline.columns_of(patch), ladder.rows.sheet, list[Rung]()
    for exponent, as_guest in enumerate(outline.brought[:, side, 1], int(tops.min())):
        sigma, residents = 2.0**exponent, bounds[tops <= exponent]
        too_wide = columns[tops[columns] > exponent]
        column, row = sheet.rows_of(too_wide)
        guests = too_wide[distinct(column[as_guest[sheet.keys[row] & SPAN_MASK]])]
        guests = guests[distinct(close_pairs(bounds[guests], residents, ladder.accuracy.panel_reach(sigma))[:, 0])]
        joining = columns[tops[columns] == exponent]
        rungs.append(next_rung(ladder, rungs[-1] if rungs else None, sigma, joining, guests, residents))
    return rungs


def write_far_field(
    writer: Writer, ladders: list[Ladder], lowest: int, near: Near, catalogue: Catalogue
) -> list[Array]:
    """Write the way from all parts' source clusters down to one part's target rows.

    `lowest` is log2 of the first tier's σ. Returns, for each tier, the runs that deliver the source clusters.
    """
    (targets, sources), translations, runs = ladders, [], []
    component = np.arange(sources.components)[:, None]
    for exponent, (tier, clusters, stock) in enumerate(
        zip(targets.tiers, catalogue.clusters, catalogue.stocks[1:], strict=True), lowest
    ):
        meeting = _meeting(tier.clusters, clusters, near, exponent, targets.accuracy.panel_reach(2.0**exponent))
        offers = stock.offers(distinct(meeting.pairs[:, 0]), flags(meeting.links.source, len(sources.rows.functions)))
        width = clusters.width * sources.derivatives
        sheet = Sheet.of(offers.keys, sources.rows.functions, width, sources.components, targets.memory)
        runs.append(offers.runs(offers.places.T, sheet.address(offers.row, component), sheet.lengths[offers.row]))
        tiers = [tier, Tier(clusters, sheet, offers.row[:0])]
        translations.append(Translation(writer, tiers, ladders, meeting, near.kinds, near.grid))
    scratch = targets.memory.reserve(max((translation.scratch for translation in translations), default=0))
    for translation in translations:
        translation.write(scratch)
    targets.write(writer)
    return runs


def _meeting(targets: Clusters, sources: Clusters, near: Near, exponent: int, reach: float) -> Meeting:
    """Return the pairs of clusters within `reach`, and the links that have lags from σ = 2**exponent to twice that."""
    panel, (first, end) = near.grid.top - 1 - exponent, near.kinds.panels[near.links.kind].T
    is_active = (first <= panel) & (panel < end)
    start = starts(np.bincount(near.links.target[is_active], minlength=len(near.links.start) - 1))
    links = Links(start, *(column[is_active] for column in near.links[1:]))
    pairs = close_pairs(sources.boxes, targets.boxes, reach)
    return Meeting(pairs[~(sources.guest[pairs[:, 0]] & targets.guest[pairs[:, 1]])], links, panel)
