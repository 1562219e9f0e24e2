"""Where the near field ends and the far field begins. These choices change the cost, never the accuracy.

The constants balance the two fields' measured times (benchmarks/kernels.py prints them).
"""

import math

import numpy as np

from .. import simplices
from ..arrays import Array, label_rows
from ..mesh import Columns


def is_repetitive(columns: Columns) -> bool:
    """Whether few kinds of simplices make up the surface, so that most near pairs share their block."""
    corners = columns.corners
    sides = np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)) * 2.0 ** (columns.level[:, None] / 2)
    kinds = np.column_stack([sides / sides.max(), abs(simplices.normals(corners))])
    return len(label_rows(np.round(kinds * 1e6).astype(np.int64))[0]) <= max(16, len(corners) / 50)


def slot_shift(columns: Columns, inputs: int, outputs: int, moments: int, digits: float, setup: float) -> int:
    """log2 of the cells in a slot. Longer slots move work from the far field to the near field.

    `inputs` and `outputs` count an element's values, and `moments` the components that clusters carry.
    `setup` is the cost of making and loading a column's blocks, counted in rows multiplied by them.
    """
    d, column = columns.corners.shape[2], columns.column
    stretch = float(np.median(columns.step * 0.5**columns.level / simplices.diameters(columns.corners) ** 2))
    block, far = (
        inputs * outputs + 6 * (inputs + outputs),
        (17 if d == 2 else 0.17) * moments * digits ** (d + 1),
    )
    if columns.level.min() < columns.level.max():  # ghosts fill the far field's whole reach around a fine patch
        far *= 2 if d == 2 else 30

    def cost(shift: int) -> float:
        slots = columns.cell >> shift
        rows = 1 + np.count_nonzero((np.diff(slots) != 0) | (np.diff(column) != 0))
        neighbours = (math.sqrt(stretch * 2**shift) + 0.12) ** (d - 1)
        near = (rows + setup * len(columns.level)) * 4**shift * block * neighbours
        return float(near + (rows * far / neighbours if slots.max() > 1 else 0))

    return min(range(5), key=cost)


def band_count(sigma: float, leaves: Array, sources: int, rows: int, repetitive: bool) -> int:
    """How many of the near field's top panels of lags, from `sigma` down, go through clusters instead.

    That pays where many small simplices share long slots, as on a finely tessellated surface.
    """
    d = leaves.shape[2]
    if sources < (1000 if repetitive else 250):
        return 0
    width = np.median(simplices.measures(leaves)) ** (1 / (d - 1)) * (4 if d == 2 else 1.5) * (2.1 if repetitive else 1)
    if rows < 4 * sources:  # with so few slots, making the blocks costs more than all the products
        width *= 0.55
    return max(math.ceil(math.log2(sigma / width)), 0)
