"""The ladder that has the same impedance as a Foster network."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..numerics.arrays import Array
from .foster import Foster


class Cauer(NamedTuple):
    """From the source on, each node has a capacity to the ambient, and then a resistance to the next node.

    The last resistance ends at the ambient.
    """

    resistances: Array
    capacities: Array


def ladder_of(network: Foster) -> Cauer:
    """Return the ladder of a network whose resistances are positive, and whose time constants differ.

    In the variables √C U, a ladder's matrix is BᵀB for a bidiagonal B. Its entries are 1 / √(R C) of each resistance
    with the node before and after it. The Golub-Kahan process finds B from the network's rates, to all its digits.
    """
    roots, weights = network.time_constants**-0.5, network.resistances / network.time_constants
    count, capacities = len(roots), [1 / weights.sum()]
    nodes, links, resistances = [np.sqrt(weights * capacities[0])], list[Array](), list[float]()
    for _ in range(count):
        link = _beyond(roots * nodes[-1], links)
        resistances.append(1 / (capacities[-1] * (link @ link)))
        links.append(link / linalg.norm(link))
        if len(nodes) < count:
            node = _beyond(roots * links[-1], nodes)
            capacities.append(1 / (resistances[-1] * (node @ node)))
            nodes.append(node / linalg.norm(node))
    return Cauer(np.array(resistances), np.array(capacities))


def _beyond(vector: Array, known: list[Array]) -> Array:
    """Return what is orthogonal to some orthonormal vectors. The second pass removes the round-off of the first."""
    for other in 2 * known:
        vector = vector - (other @ vector) * other
    return vector
