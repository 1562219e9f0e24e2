"""The tests' reference: every pair of elements directly, with no levels, ghosts or clusters."""

from functools import cache

import numpy as np

from heatbem_kernels import simplices
from heatbem_kernels.arrays import label_rows
from heatbem_kernels.fast.near import Near, near_blocks
from heatbem_kernels.fast.rows import Rows
from heatbem_kernels.integrals.lags import LagGrid, galerkin_weights, point_weights
from heatbem_kernels.integrals.pairs import Recipe


def dense_matrix(operator, mesh, shapes, samples=None, digits=10.0, order=14):
    """(target element, time, space, source element, time, field, space)."""
    columns, space = mesh.columns, shapes.space
    top = np.sqrt(mesh.times.max())
    grid = LagGrid(top, int(np.log2(top / simplices.diameters(columns.corners).min())) + 16, order)
    lags, count = len(grid.sigmas), len(columns.level)
    first, interval = label_rows(mesh.instants)
    spans = mesh.times[first]
    n_t, n_x = (samples or shapes).sizes

    @cache
    def time_weights(shift, test, trial):
        if samples is None:
            return galerkin_weights(grid, shapes.time, shapes.time, shift, (test, trial))
        unit = LagGrid(top / np.sqrt(trial), grid.panels, order)
        times = (shift + test * samples.times) / trial
        return trial * np.stack([point_weights(unit, shapes.time, t) for t in times], axis=1)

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

    # With the identity for weights, a block is the table S_q of one channel.
    separate = operator._replace(channels=tuple(c._replace(field=h) for h, c in enumerate(operator.channels)))
    trial = space.coefficients @ space.derivatives
    kinds, channels = operator.test(columns.corners).shape[2], len(operator.channels)
    nodes = np.zeros((0, 2)) if samples is None else np.pad(samples.nodes, ((0, 0), (0, 3 - mesh.dim)))
    test = trial[:kinds].swapaxes(1, 2).reshape(-1, space.size).copy()
    recipe = Recipe(
        grid.sigmas, np.tile(np.eye(lags), (channels, 1, 1)), np.arange(channels), trial, test, nodes, digits
    )
    rows = Rows(columns.corners, None, None, None, None)
    matrix = np.zeros((len(mesh), n_t, n_x, len(mesh), shapes.time.size, operator.fields, space.size))
    for column in range(count):
        pairs = np.column_stack([np.full(count, column), np.arange(count)])
        parts = near_blocks(Near(pairs, np.arange(count + 1), None), rows, rows, separate, space, recipe, (1, lags, 1))
        in_space = np.concatenate([part.blocks for part in parts]).reshape(count, lags, channels, space.size, n_x)
        for element in range(*columns.start[column : column + 2]):
            for h, channel in enumerate(operator.channels):
                time = in_time[interval[element], interval, h].reshape(len(mesh), lags, -1)
                entries = time.swapaxes(1, 2) @ in_space[columns.column, :, h].reshape(len(mesh), lags, -1)
                entries = entries.reshape(len(mesh), n_t, shapes.time.size, space.size, n_x)
                matrix[element, :, :, :, :, channel.field] += entries.transpose(1, 4, 0, 2, 3)
    return matrix
