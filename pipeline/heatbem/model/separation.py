"""A source that varies in time and place, as a short sum of products: s(t, x) ≈ Σ s(t, x_i) C_ir s(t_r, x)."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.numerics.quadrature import gauss
from heatbem_kernels.numerics.resolving import Boxes, Look, Search, tails
from heatbem_kernels.volume import cells as geometry

from ..problem.data import Datum
from ..readers.expressions import Expression
from .scaling import Solid

_ORDER, _BUDGET = 4, 1_500_000
_TIMES, _PLACES, _MOST_TERMS = 500, 1500, 60
_TOLERANCE = {2: 1e-4, 3: 3e-3}


class Cross(NamedTuple):
    """A source as a short sum of products, in the user's units."""

    times: Array
    places: Array
    coefficients: Array  # C
    misfit: float  # the mean magnitude of what is left, at other times and places
    unsure: bool


class _Peaks(NamedTuple):
    """Where the source is largest in each box."""

    times: Array
    places: Array
    sizes: Array


def separated(solid: Solid, datum: Datum, cells: Array, breaks: Array) -> Cross:
    """Separate a source by cross approximation, on samples that a search has put wherever it has a pulse or a spot."""
    random, scattered = np.random.default_rng(0), solid.inner_places(2 * _PLACES)
    peaks, unsure = _searched(solid, datum, cells, breaks)
    chosen = np.union1d(np.argsort(-peaks.sizes)[:100], random.permutation(len(peaks.sizes))[: _TIMES - 100])
    evenly, scattered = breaks[-1] * (np.arange(200) + 0.41) / 200, random.permutation(scattered)[:_PLACES]
    times = np.concatenate([evenly, peaks.times[chosen], random.permutation(breaks[1:] + breaks[:-1])[:200] / 2])
    places = np.concatenate([scattered, peaks.places[chosen]])

    def sampled(when: Array, where: Array) -> Array:
        return np.broadcast_to(datum(when[:, None], where[None]), (len(when), len(where)))

    left = sampled(times, places).copy()
    rows = list[int]()
    columns = list[int]()
    tolerance = _TOLERANCE[cells.shape[-1]]
    windows = np.s_[:, :], np.s_[: len(evenly), : len(scattered)]  # a strong spot must not hide a weak, wide source
    limits = [tolerance * abs(left[window]).max() + 1e-13 * abs(left).max() for window in windows]
    while len(rows) < _MOST_TERMS:
        if not (open_ := [w for w, limit in zip(windows, limits, strict=True) if abs(left[w]).max() > limit]):
            break
        row, column = np.unravel_index(abs(left[open_[0]]).argmax(), left[open_[0]].shape)
        left -= np.outer(left[:, column], left[row] / left[row, column])
        rows.append(int(row))
        columns.append(int(column))
    times, places = times[rows or [0]], places[columns or [0]]  # a source that is zero keeps one term
    coefficients = np.linalg.inv(sampled(times, places)) if rows else np.zeros((1, 1))
    others = breaks[-1] * random.random(100), solid.inner_places(3 * _PLACES)[::-1][:_PLACES]
    exact = sampled(*others)
    misfit = float(abs(sampled(others[0], places) @ coefficients @ sampled(times, others[1]) - exact).mean())
    return Cross(times, places, coefficients, misfit, unsure or misfit > 0.02 * abs(exact).mean() + 1e-300)


def _searched(solid: Solid, datum: Datum, cells: Array, breaks: Array) -> tuple[_Peaks, bool]:
    """Search a source for its peaks, and return them and whether it may hide more.

    Boxes are the cells times the whole span, with the time first.
    """
    d, span, nodes = cells.shape[-1], breaks[-1], gauss(_ORDER).nodes[:, 0]

    def look(boxes: Boxes) -> Look:
        inner, count = boxes.inner(1e-13), len(boxes.owner)
        pieces = solid.common(geometry.pieces(cells[boxes.owner], inner.low[:, 1:], inner.size[:, 1:]))
        times = span * (inner.low[:, :1] + inner.size[:, :1] * np.append(nodes, [0, 1]))
        places = solid.true_places(geometry.nodes(pieces, _ORDER))
        values = np.broadcast_to(datum(times[:, :-2, None], places[:, None]), (count, _ORDER, _ORDER**d)).reshape(
            count, -1
        )
        tail, (when, where) = tails(values, [nodes] * (1 + d)), np.divmod(abs(values).argmax(axis=1), _ORDER**d)
        hidden = 0 * tail
        if isinstance(datum.source, Expression):
            ends = times[:, -2:].reshape(count, 2, *[1] * d)
            hidden = datum.hidden((count, *[2] * (1 + d)), ends, solid.whole.unscaled(pieces)[:, None])
        peaks = _Peaks(times[np.arange(count), when], places[np.arange(count), where], abs(values).max(axis=1))
        return Look(tail, hidden, abs(values).mean(axis=1) * boxes.size.prod(axis=1), peaks)

    measures = geometry.weights(cells, 2).sum(axis=1) + 1e-300
    extents = np.column_stack([np.ones(len(cells)), geometry.lengths(cells)])
    search = Search(look, _ORDER ** (1 + d), measures, extents, 1e-2, _BUDGET, weight=4)
    found = [look.samples for _, look in search.resolved(Boxes.whole(len(cells), 1 + d))]
    return _Peaks(*map(np.concatenate, zip(*found, strict=True))), search.unsure
