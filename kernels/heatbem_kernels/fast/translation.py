"""From the sources' clusters to the targets', within one tier.

A source cluster's whole history is first folded into one line for each target line, with an entry for each of
the panel's Gaussians. One matrix product then takes all those lines to a target cluster.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..integrals.lags import LagGrid
from ..jit import jit
from ..numerics.arrays import Array, distinct, expand, find, flags, starts
from ..numerics.quadrature import gauss
from .links import Kinds, Links
from .program import CLEAR, CONSTANT_A, GAUSSIANS, NO_CONSTANT, Instructions, Memory, Writer
from .rows import SPAN_BITS, SPAN_MASK, Sheet
from .tiers import Ladder, Tier


class Terms(NamedTuple):
    """A few mixtures of a panel's Gaussians exp(-rate r²), which serve all its links. The panel is σ = 1 to 2."""

    rates: Array  # evenly spaced
    mixtures: Array  # (term, rate)
    shares: Array  # (term, q): of each term in the heat kernel at the lag q


@cache
def _modes(lag_order: int, d: int) -> tuple[Array, Array, Array]:
    """Return evenly spaced rates, and the heat kernel at a panel's lags as (q, mode) · (mode, rate) · their Gaussians.

    Those are products of each other, which spares most exponentials.
    """
    rates, distances = 0.25 / (2 - gauss(lag_order).nodes[:, 0]) ** 2, np.linspace(0, 24, 240)[:, None]

    def sampled(rates: Array) -> Array:
        gaussians = np.exp(-rates * distances**2)
        return np.vstack([gaussians, 2 * rates * distances * gaussians])

    shapes, sizes, modes = np.linalg.svd(sampled(rates), full_matrices=False)
    even = np.linspace(rates[0], rates[-1], max(2 * lag_order - 4, 5))
    return even, (rates[:, None] / np.pi) ** (d / 2) * modes.T * sizes, np.linalg.lstsq(sampled(even), shapes)[0].T


def terms_for(weights: Array, d: int, digits: float) -> Terms:
    """Return the terms that serve links with these weights (entry, q). The smoother those are in the lag, the fewer."""
    rates, into_modes, from_modes = _modes(weights.shape[1], d)
    _, sizes, mixtures = np.linalg.svd(np.linalg.qr(weights, mode="r") @ into_modes, full_matrices=False)
    mixtures = mixtures[sizes >= 10 ** (1 - digits) * sizes[0]]
    return Terms(rates, mixtures @ from_modes, mixtures @ into_modes.T)


class Meeting(NamedTuple):
    """What meets in one tier."""

    pairs: Array  # (pair, 2): a source cluster of any patch, and a target cluster
    links: Links
    panel: int


class Translation:
    """The instructions of one tier. The folded lines and the Gaussians of one source cluster share a scratch area."""

    def __init__(
        self, writer: Writer, tiers: list[Tier], ladders: list[Ladder], meeting: Meeting, kinds: Kinds, grid: LagGrid
    ):
        self.writer = writer
        self.targets, self.sources = tiers
        self.kinds = kinds
        self.pairs, links, panel = meeting
        accuracy, d, sigma = ladders[0].accuracy, ladders[0].corners.shape[2], 2.0 ** (grid.top - 1 - panel)
        self.derivatives = ladders[1].derivatives if ladders[0].derivatives == 1 else -ladders[0].derivatives
        self.component = np.arange(ladders[1].components)[:, None]

        pair, row = self.targets.sheet.rows_of(self.pairs[:, 1])
        keys = distinct((self.pairs[pair, 0] << SPAN_BITS) | (self.targets.sheet.keys[row] & SPAN_MASK))
        key, link = expand(links.start[keys & SPAN_MASK], np.diff(links.start)[keys & SPAN_MASK])
        row = find(self.sources.sheet.keys, (keys[key] & ~SPAN_MASK) | links.source[link])
        keys, self.source_row, self.kind = keys[key[row >= 0]], row[row >= 0], links.kind[link[row >= 0]]
        weights, scale, begin = _on_panel(kinds, flags(self.kind, len(kinds.tests)), panel, grid.order)
        terms = terms_for(weights * scale[:, None] if len(weights) else np.ones((1, grid.order)), d, accuracy.digits)
        self.rates, self.mixtures = terms.rates / sigma**2, terms.mixtures
        width = len(self.mixtures) * self.sources.sheet.width
        self.folded = Sheet.of(distinct(keys), ladders[0].rows.functions, width, len(self.component), Memory())
        self.folded_row = find(self.folded.keys, keys)
        self.sizes = np.diff(self.folded.line[self.folded.first]) * width * len(self.component)
        self.gaussians = width.max(initial=0) * self.targets.sheet.width.max(initial=0)
        self.scratch = self.gaussians + self.sizes.max(initial=0)
        weights = _by_test(weights @ terms.shares.T / sigma**d, begin, kinds.trials)
        self.weights = writer.constant(weights) + begin * len(self.mixtures)

    def write(self, scratch: int) -> None:
        if len(self.kind) == 0:
            return
        folded = self.folded._replace(base=np.full(len(self.sizes), scratch + self.gaussians))
        groups = [self._clearing(folded), self._folding(folded), *self._crossing(folded, scratch)]
        tables = [instructions.table() for instructions, _ in groups]
        turns = [np.resize(turn, len(table)) for table, (_, turn) in zip(tables, groups, strict=True)]
        self.writer.add(np.concatenate(tables)[np.argsort(np.concatenate(turns), kind="stable")])

    def _turn(self, cluster: Array, pair: Array | int = -1) -> Array:
        """Return a rank in the order of work, which goes cluster by cluster, and within one pair by pair."""
        return cluster * (len(self.pairs) + 1) + pair + 1

    def _clearing(self, folded: Sheet) -> tuple[Instructions, Array]:
        used = np.flatnonzero(self.sizes)
        return Instructions(CLEAR, 0, self.sizes[used], 0, 0, 0, 0, folded.base[used], 0), self._turn(used)

    def _folding(self, folded: Sheet) -> tuple[Instructions, Array]:
        sheet, cluster = self.sources.sheet, folded.keys[self.folded_row] >> SPAN_BITS
        lines, trials = self.kinds.tests[self.kind] * len(self.mixtures), self.kinds.trials[self.kind]
        origin, into = sheet.address(self.source_row, self.component), folded.address(self.folded_row, self.component)
        width, weights = sheet.width[cluster], self.weights[self.kind]
        return Instructions(CONSTANT_A, lines, width, trials, weights, trials, origin, into, width), self._turn(cluster)

    def _crossing(self, folded: Sheet, scratch: int) -> list[tuple[Instructions, Array]]:
        (source, target), writer = self.pairs.T, self.writer
        pair, row, target_row, lines = folded.shared(source, self.targets.sheet, target)
        used, widths, points = distinct(pair), [], []
        for clusters, chosen in ((self.sources.clusters, source[used]), (self.targets.clusters, target[used])):
            padded = clusters.points @ np.eye(clusters.points.shape[1], 3)
            widths.append(clusters.width[chosen])
            points.append(writer.constant(padded) + 3 * starts(clusters.width)[chosen])
        terms = writer.constant(np.concatenate([[len(self.rates)], self.rates, self.mixtures.ravel()]))
        gaussians = Instructions(
            GAUSSIANS, widths[0], widths[1], len(self.mixtures), points[0], self.derivatives, points[1], scratch, terms
        )
        depth, width = folded.width[source[pair]], self.targets.sheet.width[target[pair]]
        origin, into = folded.address(row, self.component), self.targets.sheet.address(target_row, self.component)
        products = Instructions(NO_CONSTANT, lines, width, depth, origin, depth, scratch, into, width)
        return [(gaussians, self._turn(source[used], used)), (products, self._turn(source[pair], pair))]


@jit
def _on_panel(kinds: Kinds, used: Array, panel: int, order: int) -> tuple[Array, Array, Array]:
    """Return the used kinds' weights on one panel, as (kind · test · trial, q).

    Also returns one over each kind's largest weight, and where each kind begins.
    """
    begin = np.zeros(len(used) + 1, np.int64)
    for kind in range(len(used)):
        begin[kind + 1] = begin[kind] + used[kind] * kinds.tests[kind] * kinds.trials[kind]
    weights, scale = np.empty((begin[-1], order)), np.empty(begin[-1])
    for kind in range(len(used)):
        tests, trials, largest = kinds.tests[kind], kinds.trials[kind], 1e-300
        origin = kinds.begin[kind] + (panel - kinds.panels[kind, 0]) * order * trials * tests
        for q in range(order if used[kind] else 0):
            for b in range(trials):
                for a in range(tests):
                    weight = kinds.weights[origin + (q * trials + b) * tests + a]
                    weights[begin[kind] + a * trials + b, q], largest = weight, max(largest, abs(weight))
        for entry in range(begin[kind], begin[kind + 1]):
            scale[entry] = 1 / largest
    return weights, scale, begin


@jit
def _by_test(weights: Array, begin: Array, trials: Array) -> Array:
    """Return the weights with each kind's (test, trial, term) reordered as (test, term, trial)."""
    terms, turned = weights.shape[1], np.empty(weights.size)
    for kind in range(len(trials)):
        for entry in range(begin[kind], begin[kind + 1]):
            b = (entry - begin[kind]) % trials[kind]
            for term in range(terms):
                turned[(entry - b) * terms + term * trials[kind] + b] = weights[entry, term]
    return turned
