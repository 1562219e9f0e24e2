"""Where the near field ends and the far field begins. These choices change the cost, never the accuracy.

The constants balance the two fields' measured times (benchmarks/kernels.py prints them).
"""

import numpy as np
from scipy.spatial import cKDTree

from ..discretisation.basis import Basis
from ..discretisation.mesh import Mesh
from ..numerics import simplices
from ..numerics.arrays import Array
from .accuracy import Accuracy
from .near import Batch, Near

CROWD = {2: 16, 3: 10}
_LINEAR_CROWD = (
    150  # in 3D, of linear triangles. Tables grow with the square of the shape functions, and clusters do not
)
_STEADY_CROWD = {2: 16, 3: 400}  # a product computes its Gaussians anew, and with no history they serve one line each
_FEWEST_CROWDS = 8
_SMALL = {2: 0.12, 3: 0.11}  # σ over a simplex's diameter, for each digit: skeletons grow with the digits


def crowd_for(mesh: Mesh, space: Basis) -> int:
    """Return how many sources a simplex should meet directly."""
    if mesh.is_steady:
        return _STEADY_CROWD[mesh.dim]
    return max(CROWD[mesh.dim], _LINEAR_CROWD * 9 // space.size**2 * (mesh.dim == 3))


def cluster_tops(corners: Array, accuracy: Accuracy, longest: int, crowd: int = 0) -> Array:
    """Return log2 of the σ from which each simplex goes through clusters, or `longest` if it never does.

    That is once it is small beside σ, and a crowd of sources is within its reach.
    """
    d = corners.shape[2]
    if len(corners) <= 2 * CROWD[d]:
        return np.full(len(corners), longest)
    centres = corners.mean(axis=1)
    radius = cKDTree(centres).query(centres, [min(crowd or CROWD[d], len(corners))])[0][:, 0]
    sigma = np.maximum(radius / accuracy.reach(1.0), _SMALL[d] * accuracy.digits * simplices.diameters(corners))
    return np.minimum(np.floor(np.log2(sigma) + 0.63).astype(np.int64), longest)


def first_tier(tops: Array, crowd: int, dim: int) -> int:
    """Return the least of the `tops` that is used.

    In space, a few small triangles among large ones are not worth the clusters that those would need as guests.
    """
    return int(np.sort(tops)[min(_FEWEST_CROWDS * crowd, len(tops) // 2) * (dim == 3)])


def fewest_summed(moments: int, functions: int) -> float:
    """Return how many intervals, of so many time functions each, a span must hold for its moments to pay."""
    return 3 * moments / functions


def folds_pay(near: Near, blocks: list[Batch], kept: bool) -> bool:
    """Return whether folds are cheaper than these blocks, for an operator that is `kept` or applied once.

    In nanoseconds.
    """
    products, storing = (15, 10.0) if kept else (1, 0.0)
    pairs, sheet, sizes = near.pairs, near.targets.sheet, near.tables.sizes(near.pairs.extents)
    applying = sum(
        150 * len(batch.table) + 0.12 * batch.table[:, 1:4].prod(axis=1, dtype=float).sum() for batch in blocks
    )
    by_blocks = sum(batch.size for batch in blocks) * (4 + storing + 0.5 * products) + products * applying
    rows, lines = (np.diff(counts)[pairs.columns[:, 0]] for counts in (sheet.first, sheet.line[sheet.first]))
    applying = 0.07 * lines @ np.repeat(sizes, np.diff(pairs.start)) + 200 * rows.sum()
    by_folds = sizes.sum() * (storing + 0.5 * products) + products * applying + 1000 * rows.sum() + 2e6
    return bool(by_folds < by_blocks)
