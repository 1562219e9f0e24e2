"""The tests' reference: every pair of elements directly, with no links, moments, clusters or programs."""

from functools import cache

import numpy as np

from heatbem_kernels.discretisation.space import Jumps
from heatbem_kernels.fast.tables import Tables
from heatbem_kernels.integrals.lags import LagGrid
from heatbem_kernels.integrals.pairs import Extents, pair_frames
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import label_rows
from heatbem_kernels.numerics.quadrature import gauss, lagrange


def weights_of(grid, w, breaks, degree):
    """T (q, ...) for a function w(τ) that is a polynomial of `degree` between the lags `breaks`, in plain NumPy."""
    edges = np.append(2.0 ** (grid.top - np.arange(grid.panels)), 0.0)
    ends, rule = np.sqrt(np.clip(breaks, 0, edges[0] ** 2)), gauss(degree + grid.order // 2 + 1)
    cuts = np.unique(np.concatenate([ends, np.clip(edges, ends.min(), ends.max())]))
    if len(cuts) == 1:
        return np.zeros((len(grid.sigmas), *w(np.ones(1)).shape[1:]))
    sigma = (cuts[:-1, None] + np.diff(cuts)[:, None] * rule.nodes[:, 0]).ravel()
    panel = np.clip(np.searchsorted(-edges, -sigma, side="right") - 1, 0, grid.panels - 1)
    shares = np.zeros((len(sigma), grid.panels, grid.order))
    local = (sigma - edges[panel]) / np.diff(edges)[panel]
    shares[np.arange(len(sigma)), panel] = lagrange(gauss(grid.order).nodes[:, 0], local)
    measure = 2 * (np.diff(cuts)[:, None] * rule.weights).ravel()
    return np.tensordot((shares.reshape(len(sigma), -1) * grid.sigmas).T * measure, w(sigma**2), axes=1)


def galerkin_weights(grid, time, shift, test_length, trial_length):
    """T (q, test, trial) for intervals whose starts are `shift` apart."""
    rule = gauss(time.degree + 1)

    def correlation(lag):
        lead = (lag - shift)[:, None]  # t - s, each counted from the start of its own interval
        low, high = np.maximum(lead, 0), np.minimum(test_length, lead + trial_length)
        t = low + (high - low) * rule.nodes[:, 0]
        tests, trials = time(t[..., None] / test_length), time((t - lead)[..., None] / trial_length)
        return np.einsum("lg,lga,lgb->lab", (high - low) * rule.weights, tests, trials)

    breaks = shift + np.array([-trial_length, 0, test_length - trial_length, test_length])
    return weights_of(grid, correlation, breaks, 2 * time.degree + 1)


def point_weights(grid, time, instant, length):
    """T (q, trial) for an `instant` counted from the start of the trial interval."""
    breaks = np.array([instant - length, instant])
    return weights_of(grid, lambda lag: time((instant - lag)[:, None] / length), breaks, time.degree)


def tables_on(grid, tables, tests, sources, pairs):
    """(pair, channel, q, trial shape, test) on all lags of the grid, however far apart the simplices are."""
    count, lags = len(pairs), len(grid.sigmas)
    extents = Extents(np.full(count, grid.top), np.full(count, lags), np.full(count, True))
    values = tables.computed(pair_frames(tests, sources, pairs), extents)
    return values.reshape(count, lags, len(tables.operator.channels), tables.space.size, -1).swapaxes(1, 2)


def impulse_weights(grid, time, shift, length):
    """T (q, test) for an impulse `shift` before the start of the test interval."""
    return weights_of(
        grid, lambda lag: time((lag - shift)[:, None] / length), shift + np.array([0, length]), time.degree
    )


def dense_matrix(operator, mesh, shapes, samples=None, digits=10.0, jumps=Jumps.NONE):
    """(target element, time, space, source element, time, field, space)."""
    columns, space = mesh.columns, shapes.space
    tables, count = Tables(operator, space, samples and samples.nodes, digits), len(columns.corners)
    finest = min(simplices.diameters(columns.corners).min(), np.sqrt(mesh.durations.min()))
    top = int(np.ceil(np.log2(mesh.times.max()) / 2))
    grid = LagGrid.of(top, int(np.log2(finest)) - (15 if samples else 9), len(tables.recipe.lag_nodes))
    first, interval = label_rows(mesh.instants)
    spans, lags, (n_t, n_x) = mesh.times[first], len(grid.sigmas), (samples or shapes).sizes

    @cache
    def time_weights(shift, test, trial):
        if samples is None:
            return galerkin_weights(grid, shapes.time, shift, test, trial)
        return np.stack([point_weights(grid, shapes.time, shift + test * t, trial) for t in samples.times], axis=1)

    in_time = np.zeros((len(spans), len(spans), len(operator.channels), lags, n_t, shapes.time.size))
    for i, (a, b) in enumerate(spans):
        for j, (c, d) in enumerate(spans):
            if c >= b:
                continue
            weights = time_weights(a - c, b - a, d - c)
            for h, channel in enumerate(operator.channels):
                in_time[i, j, h] = (
                    weights @ shapes.time.derivatives[1] / (d - c) if channel.time_derivative else weights
                )
                if channel.time_derivative and jumps:
                    in_time[i, j, h, :, :, 0] += impulse_weights(grid, shapes.time, a - c, b - a)
                    in_time[i, j, h, :, :, -1] -= impulse_weights(grid, shapes.time, a - d, b - a)

    matrix = np.zeros((len(mesh), n_t, n_x, len(mesh), shapes.time.size, operator.fields, space.size))
    for column in range(count):
        pairs = np.column_stack([np.full(count, column), np.arange(count)])
        in_space = tables_on(grid, tables, columns.corners, columns.corners, pairs)
        for element in range(*columns.start[column : column + 2]):
            for h, channel in enumerate(operator.channels):
                time = in_time[interval[element], interval, h].reshape(len(mesh), lags, -1)
                entries = time.swapaxes(1, 2) @ in_space[columns.column, h].reshape(len(mesh), lags, -1)
                entries = entries.reshape(len(mesh), n_t, shapes.time.size, space.size, n_x)
                matrix[element, :, :, :, :, channel.field] += entries.transpose(1, 4, 0, 2, 3)
    return matrix
