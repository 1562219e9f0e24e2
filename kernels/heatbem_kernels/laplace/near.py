"""The transformed integrals of pairs that are too near for a plain rule. They come from the tables over lags.

A pair's integrals are (kernel, trial function, test function, lane), for the kernels of V, K and N.
"""

import math
from typing import NamedTuple

import numpy as np

from ..fast import operators
from ..fast.bundles import BundledTables
from ..fast.tables import Tables, kept_tables
from ..integrals.pairs import Extents, fingerprints, pair_frames, table_extents
from ..integrals.point import Rules, distance, in_frame, point_integrals, relevant, rules, shape_of, workspace
from ..integrals.tiles import tiled
from ..jit import jit
from ..numerics import simplices
from ..numerics.arrays import Array, starts
from .hierarchy import Hierarchical
from .transform import HIGHEST, LOWEST, Transform

_BATCH = 200  # pairs whose tables over lags are held at a time


class Near(NamedTuple):
    integrals: Array  # (kind, kernel, trial, test, lane). Congruent pairs are of one kind
    kind: Array  # (pair,)
    turned: Array  # (pair,) whether test and trial have changed places in its kind's integrals


def between_simplices(corners: Array, pairs: Array, space: Hierarchical, transform: Transform) -> Near:
    """Return the integrals of pairs (test, source). A process keeps them, so a later step computes only new pairs."""
    sizes, offsets = simplices.measures(corners)[pairs], corners[pairs[:, 0], :, None] - corners[pairs[:, 1], None]
    tops = np.ceil(np.log2(np.linalg.norm(offsets, axis=3).max(axis=(1, 2))) + 0.97).astype(np.int64)
    frames = [pair_frames(corners, corners, np.ascontiguousarray(own)) for own in (pairs, pairs[:, ::-1])]
    prints = [fingerprints(own, tops) for own in frames]
    # The integrals are quickest with the smaller simplex as the test.
    turned = np.where(np.isclose(sizes[:, 0], sizes[:, 1], atol=0), prints[1] < prints[0], sizes[:, 1] < sizes[:, 0])
    keys, first, kind = np.unique(np.where(turned, prints[1], prints[0]), return_index=True, return_inverse=True)
    examples = np.where(turned[first, None, None], frames[1][first], frames[0][first])

    def make(chosen: list[int]) -> list[Array]:
        batches = np.array_split(np.array(chosen), len(chosen) // _BATCH + 1)
        return [own for mine in batches for own in _transformed(examples[mine], tops[first[mine]], space, transform)]

    found = kept_tables.obtain((keys.view(np.int64) ^ hash((space, transform))).tolist(), make)
    return Near(np.reshape(found, (len(keys), 3, space.size, space.size, transform.lanes)), kind, turned)


def _transformed(frames: Array, tops: Array, space: Hierarchical, transform: Transform) -> list[Array]:
    if transform.dim == 3:
        bundled = BundledTables(operators.single_layer, space, transform.digits)
        extents = table_extents(frames, tops, bundled.recipe)
        values, sizes = bundled.computed(frames, extents), bundled.kept_sizes(extents)
        first = starts(sizes)[:-1, None] + np.outer(sizes // 4, [0, 2, 3])  # the second channel has the curls
        steps = np.column_stack([extents.lags * space.size, np.full(len(frames), space.size)])
    else:
        layers = operators.single_layer, operators.double_layer, operators.adjoint_double_layer
        tables = [Tables(operator, space, None, transform.digits) for operator in layers]
        extents = table_extents(frames, tops, tables[0].recipe)
        values = np.concatenate([own.computed(frames, extents) for own in tables])
        bounds = starts(tables[0].sizes(extents))
        first = bounds[:-1, None] + bounds[-1] * np.arange(3)
        steps = np.tile([space.size, space.size**2], (len(frames), 1))
    found = np.zeros((len(frames), 3, space.size, space.size, transform.lanes))
    _sum_over_lags(values, first, steps, extents._replace(top=HIGHEST - tops), transform.of_panels, found)
    return [own.astype(_precision(transform)) for own in found]


def _precision(transform: Transform) -> type:
    return np.float32 if transform.dim == 3 and transform.digits <= 5 else np.float64


@jit
def _sum_over_lags(tables: Array, first: Array, steps: Array, extents: Extents, panels: Array, out: Array) -> None:
    """Add each pair's transformed tables to `out`. Here the `top` of its lags is the number of a panel.

    A pair's table for each kernel begins at `first`, and has `steps` from one trial function and one lag to the next.
    """
    (_, _, order, lanes), size, zero = panels.shape, out.shape[2], np.int64(0)
    weights, flat = np.empty(max(extents.lags) * lanes + 1), out.reshape(-1)
    for pair in range(len(first)):
        lags, top = extents.lags[pair], extents.top[pair]
        for lag in range(lags):
            variant = np.int64(extents.touching[pair] and lag >= lags - order)
            for lane in range(lanes):
                longer = panels[2, top, lag, lane] if lag < order else 0.0
                weights[lag * lanes + lane] = panels[variant, top + lag // order, lag % order, lane] + longer
        for row in range(3 * size):
            begin, into = first[pair, row // size] + row % size * steps[pair, 0], (3 * size * pair + row) * size * lanes
            tiled(zero + 1, size, lanes, lags, tables, begin, steps[pair, 1], weights, zero, lanes, flat, into, lanes)


def at_points(points: Array, corners: Array, pairs: Array, space: Hierarchical, transform: Transform) -> Near:
    """Return the same for pairs of a point and a simplex. The point's value stands for the test function."""
    top = 3 + max(math.ceil(math.log2(simplices.diameters(corners).max() / 2)), 0)  # a near point is within a few
    rates = 0.25 / transform.sigmas(top, top - LOWEST) ** 2
    weights = transform.weights(top, len(rates)) * ((rates / np.pi) ** (transform.dim / 2))[:, None]
    of_monomials = _at_points(
        points[pairs[:, 0]], corners[pairs[:, 1]], rates, np.hstack([weights, 2 * rates[:, None] * weights]),
        rules(space), float(transform.digits),
    )  # fmt: skip
    integrals = np.zeros((len(pairs), 3, space.size, 1, transform.lanes))
    integrals[:, :2, :, 0] = np.stack(np.split(space.coefficients.T @ of_monomials, 2, axis=2), axis=1)
    return Near(integrals, np.arange(len(pairs)), np.zeros(len(pairs), bool))


@jit
def _at_points(points: Array, corners: Array, rates: Array, weights: Array, rule: Rules, digits: float) -> Array:
    """Return (pair, monomial, kernel · lane), for the single and the double layer."""
    size, lanes = len(rule.exponents), weights.shape[1] // 2
    found, work = np.empty((len(points), size, 2 * lanes)), workspace(rule, len(rates))
    memory = np.empty(size * len(rates))
    for pair in range(len(points)):
        local, shape = in_frame(corners[pair], points[pair]), shape_of(corners[pair])
        used = max(relevant(rates, distance(local, shape), digits + 1), 1)
        table = memory[: size * used].reshape(size, used)
        point_integrals(local, shape, rates[:used], digits, rule, table, work)
        np.dot(table, weights[:used], found[pair])
        height = math.copysign(1.0, shape[2] - 1e-300) * local[2]
        for monomial in range(size):
            for lane in range(lanes, 2 * lanes):
                found[pair, monomial, lane] *= height
    return found
