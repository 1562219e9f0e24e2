"""The time factors T_q of the links. Congruent links are of one *kind*, and share theirs."""

from typing import NamedTuple

import numpy as np

from ..integrals.lags import LagGrid, lag_weights, panel_range
from ..jit import jit
from ..numerics.arrays import Array, label_rows, starts
from .accuracy import Accuracy
from .rows import Rows, Samples
from .timeline import Timeline


class Links(NamedTuple):
    start: Array  # (target span + 1,) first link
    target: Array  # (link,) spans
    source: Array
    kind: Array


class Kinds(NamedTuple):
    panels: Array  # (kind, 2): the first panel of lags, and the one after the last
    trials: Array  # how many of the source span's time functions count
    tests: Array
    own_length: Array  # of an own source span; 0 for a summed one
    begin: Array  # (kind + 1,) in `weights`
    weights: Array  # for each kind (q, trial, test)


@jit
def panels_of(timeline: Timeline, pairs: Array, grid: LagGrid) -> Array:
    """Return (link, 2): the first panel of lags of each of these pairs of spans, and the one after its last."""
    panels, nodes = np.empty((len(pairs), 2), np.int64), len(timeline.start)
    for link in range(len(pairs)):
        target, source = pairs[link, 0] % nodes, pairs[link, 1] % nodes
        shortest, longest = timeline.start[target] - timeline.end[source], timeline.end[target] - timeline.start[source]
        panels[link, 0], panels[link, 1] = panel_range(grid, shortest, longest)
    return panels


def weighed(
    timeline: Timeline, pairs: Array, targets: Rows, sources: Rows, grid: LagGrid, accuracy: Accuracy
) -> tuple[Links, Kinds]:
    """Return the links between these `pairs` of spans, by target, and their kinds."""
    (target, source), nodes = pairs[np.lexsort(pairs.T[::-1])].T.copy(), len(timeline.start)
    i, j, lengths = target % nodes, source % nodes, timeline.end - timeline.start
    gap = timeline.start[i] - timeline.end[j]
    shape = np.column_stack([np.log2(lengths[i]), np.log2(lengths[j]), gap / np.minimum(lengths[i], lengths[j])])
    first, kind = label_rows(np.column_stack([np.floor(shape * 2.0**33 + 0.37), target < nodes, source < nodes]))
    links = Links(starts(np.bincount(target, minlength=2 * nodes)), target, source, kind)

    target, source, gap = target[first], source[first], gap[first]
    length, source_length = lengths[i[first]], lengths[j[first]]
    tests, trials = targets.functions[target], sources.functions[source]
    tests = np.where(target < nodes, tests, np.minimum(tests, accuracy.moments(gap / length)))
    trials = np.where(source < nodes, trials, np.minimum(trials, accuracy.moments(gap / source_length)))
    times = targets.shapes.times if isinstance(targets.shapes, Samples) else np.empty(0)
    sampled = (target < nodes) & (len(times) > 0)
    impulses = (source < nodes) & bool(sources.jumps)
    panels, begin, weights = _weights(grid, gap, length, source_length, trials, tests, impulses, sampled, times.copy())
    return links, Kinds(panels, trials, tests, source_length * (source < nodes), begin, weights)


@jit
def _weights(
    grid: LagGrid, gap: Array, length: Array, source_length: Array,
    trials: Array, tests: Array, impulses: Array, sampled: Array, times: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    panels, begin = np.empty((len(gap), 2), np.int64), np.zeros(len(gap) + 1, np.int64)
    for kind in range(len(gap)):
        first, end = panel_range(grid, gap[kind], gap[kind] + length[kind] + source_length[kind])
        panels[kind, 0], panels[kind, 1] = first, end
        begin[kind + 1] = begin[kind] + (end - first) * grid.order * trials[kind] * tests[kind]
    weights = np.zeros(begin[-1])
    for kind in range(len(gap)):
        out = weights[begin[kind] : begin[kind + 1]].reshape(-1, trials[kind], tests[kind])
        if not sampled[kind]:
            lag_weights(grid, gap[kind], length[kind], source_length[kind], panels[kind, 0], impulses[kind], out)
            continue
        for a in range(len(times)):
            instant = np.zeros((len(out), trials[kind], 1))
            lag_weights(
                grid,
                gap[kind] + times[a] * length[kind],
                0.0,
                source_length[kind],
                panels[kind, 0],
                impulses[kind],
                instant,
            )
            for q in range(len(out)):
                for b in range(trials[kind]):
                    out[q, b, a] = instant[q, b, 0]
    return panels, begin, weights
