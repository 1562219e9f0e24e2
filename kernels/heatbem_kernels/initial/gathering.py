"""Many charges within a Gaussian's width act like a few on a grid. A fine boundary makes many small cells."""

import numpy as np

from ..arrays import Array, label_rows
from ..jit import jit
from ..quadrature import gauss, product
from .charges import Cloud


def gathered(cloud: Cloud, side: float, order: int) -> Cloud:
    """On cubes of this `side` with `order` nodes a direction, if that halves the charges. A surface's charges go to one
    cube for each component of their normals."""
    d, on_surface = cloud.nodes.shape[1], cloud.normals.any()
    factors = cloud.normals if on_surface else np.ones((len(cloud.nodes), 1))
    per_cube = order**d * factors.shape[1]
    if cloud.weights.size < 8 * per_cube:
        return cloud
    # A cell spans few cubes, so the cubes of its centre tell how many there will be.
    if 4 * per_cube * len(label_rows(np.floor(cloud.boxes.mean(axis=1) / side))[0]) > cloud.weights.size:
        return cloud
    places = cloud.nodes.swapaxes(1, 2).reshape(-1, d) / side
    corners = np.floor(places)
    steps = (corners - corners.min(axis=0)).astype(np.int64)
    if np.prod(steps.max(axis=0) + 1.0) > 2.0**62:
        return cloud
    keys = np.ravel_multi_index(tuple(steps.T), tuple(steps.max(axis=0) + 1))
    _, first, cube = np.unique(keys, return_index=True, return_inverse=True)
    values = np.stack([cloud.weights, cloud.charges], axis=2)[..., None] * factors[:, None, None]
    sums = _anterpolated(
        places - corners, cube, values.reshape(len(cube), -1), gauss(order).nodes[:, 0].copy(), len(first)
    )
    weights, charges = np.ascontiguousarray(sums.reshape(len(first), 2, -1).swapaxes(0, 1)).reshape(2, -1, order**d)
    low = np.repeat(corners[first], factors.shape[1], axis=0)
    nodes = side * (low[:, :, None] + product(*[gauss(order)] * d).nodes.T)
    normals = np.tile(np.eye(d), (len(first), 1)) if on_surface else 0 * low
    return Cloud(normals, side * np.stack([low, low + 1], axis=1), np.ascontiguousarray(nodes), weights, charges)


@jit
def _anterpolated(places: Array, cube: Array, values: Array, nodes: Array, cubes: int) -> Array:
    """(cube, channel, node): Σ values[i, channel] L(places[i]), with the tensor Lagrange polynomials L of `nodes`."""
    d, order = places.shape[1], len(nodes)
    sums, scales = np.zeros((cubes, values.shape[1], order**d)), np.ones(order)
    line, tensor = np.empty(order), np.empty(order**d)
    for j in range(order):
        for k in range(order):
            scales[j] /= nodes[j] - nodes[k] if k != j else 1.0
    for i in range(len(places)):
        tensor[0], filled = 1.0, 1
        for axis in range(d - 1, -1, -1):
            before = after = 1.0
            for j in range(order):
                line[j], before = scales[j] * before, before * (places[i, axis] - nodes[j])
            for j in range(order - 1, -1, -1):
                line[j], after = line[j] * after, after * (places[i, axis] - nodes[j])
            for j in range(order - 1, -1, -1):
                for k in range(filled):
                    tensor[j * filled + k] = line[j] * tensor[k]
            filled *= order
        for channel in range(values.shape[1]):
            row, value = sums[cube[i], channel], values[i, channel]
            for k in range(filled):
                row[k] += value * tensor[k]
    return sums
