"""The sums of `initial_potential.py` and `spreading.py` for a body of revolution, whose charges are circles."""

import math

import numpy as np

from ..integrals.rings import RingRule, around, layers_at, peak
from ..jit import jit
from ..numerics.arrays import Array


@jit
def circle_sums(
    points: Array, forms: Array, rates: Array, pairs: Array, alignments: Array,
    boxes: Array, nodes: Array, weights: Array, charges: Array, rule: RingRule,
) -> Array:  # fmt: skip
    """Return (2, point, q): Σ charge G, and Σ (charge - u · weight) (alignment + n · (y - x)) G, around each circle.

    forms[point] holds (n, u). A pair's `alignments` are the radial and the axial term of a product of two normals.
    """
    sums = np.zeros((2, *rates.shape))
    for pair in range(len(pairs)):
        p, cell, gap = pairs[pair, 0], pairs[pair, 1], 0.0
        for axis in range(2):
            gap += max(boxes[cell, 0, axis] - points[p, axis], points[p, axis] - boxes[cell, 1, axis], 0.0) ** 2
        for q in range(rates.shape[1]):
            rate, plain, total = rates[p, q], 0.0, 0.0
            if 4 * rate * gap > rule.reach**2:
                continue
            for j in range(nodes.shape[2]):
                radius = nodes[cell, 0, j]
                dr, dz = radius - points[p, 0], nodes[cell, 1, j] - points[p, 1]
                whole, lacking = around(radius * points[p, 0], dr * dr + dz * dz, rate, rule.bessel)
                kernel = (alignments[pair, 0] + alignments[pair, 1] + forms[p, 0] * dr + forms[p, 1] * dz) * whole
                kernel -= (alignments[pair, 0] + forms[p, 0] * radius) * lacking
                plain += radius * charges[cell, j] * whole
                total += radius * (charges[cell, j] - forms[p, 2] * weights[cell, j]) * kernel
            sums[0, p, q] += 2 * math.pi * peak(rate) * plain
            sums[1, p, q] += 2 * math.pi * peak(rate) * total
    return sums


@jit
def of_bands(points: Array, directions: Array, bands: Array, rates: Array, rule: RingRule) -> Array:
    """Return (2, point, rate): ∮ ∂G/∂n(y) dy and -∮ G direction · n dy."""
    sums, table, work = np.zeros((2, len(points), len(rates))), np.empty((len(rates), 4, 1)), np.empty((4, 1))
    for p in range(len(points)):
        for band in bands:
            for q in range(layers_at(points[p], band, rates, rule, table, work)):
                sums[0, p, q] += table[q, 1, 0]
                sums[1, p, q] -= directions[p, 0] * table[q, 2, 0] + directions[p, 1] * table[q, 3, 0]
    return sums
