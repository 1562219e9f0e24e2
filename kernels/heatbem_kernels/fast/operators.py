"""Boundary integral operators as descriptions, which one assembler serves.

Every operator is a sum of single-layer potentials V of polynomials:

    Σ_c  test_c(v) · Σ_e ∂_e V( Σ_channel source_{channel, e, c} ),

where ∂_0 is the identity and ∂_1 … ∂_d is the gradient. A channel is one input field or its time
derivative. On a flat simplex, test_c and source are combinations of a function and its derivatives in
the reference coordinates, so each is given by d numbers.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array


class Channel(NamedTuple):
    field: int
    time_derivative: bool = False


class Share(Enum):
    """What a channel of a Galerkin operator integrates: the kernel between two functions, or a normal derivative."""

    VALUES = auto()
    NORMALS = auto()
    ONE_SIDE = auto()
    CURLS = auto()
    DOUBLE = auto()
    ADJOINT = auto()


class Operator(NamedTuple):
    channels: tuple[Channel, ...]
    source: Callable[[Array], Array]  # corners -> (n, channel, e, c, k), with 1 or 1 + d values of e
    test: Callable[[Array], Array]  # corners -> (n, c, k), with 1 or d values of k
    symmetric: bool = False  # in space: whether test and source may change places
    transpose_of: "Operator | None" = None  # in space; that one's tables then serve
    shares: tuple[Share, ...] = ()  # if given, 3D tables come from bundles, and are far quicker

    @property
    def fields(self) -> int:
        return 1 + max(channel.field for channel in self.channels)


def _value(corners: Array) -> Array:
    """Return the factors (n, 1, 1) of u itself."""
    return np.ones((len(corners), 1, 1))


def _normal(corners: Array) -> Array:
    """Return the factors (n, d, 1) of n u."""
    return simplices.normals(corners)[:, :, None]


def _side(corners: Array) -> Array:
    """Return the factors (n, 1 + d, 1) of (u, n u) / √2."""
    return np.concatenate([_value(corners), _normal(corners)], axis=1) / np.sqrt(2)


def _curl(corners: Array) -> Array:
    """Return the factors (n, i, j, d - 1) of n_i ∂_j u - n_j ∂_i u, which is the surface curl in any dimension."""
    outer = np.einsum("ni,nkj->nijk", simplices.normals(corners), simplices.gradients(corners))
    return outer - outer.transpose(0, 2, 1, 3)


def _curl_and_normal(corners: Array) -> Array:
    """Return (n, c, d): the distinct components of the curl, then n u."""
    count, d = corners.shape[:2]
    i, j = np.triu_indices(d, 1)
    parts = np.zeros((count, len(i) + d, d))
    parts[:, : len(i), 1:] = _curl(corners)[:, i, j]
    parts[:, len(i) :, :1] = _normal(corners)
    return parts


def _by_parts(corners: Array) -> Array:
    parts = _curl_and_normal(corners)
    is_value = np.arange(corners.shape[1]) == 0
    return np.stack([parts * ~is_value, parts * is_value], axis=1)[:, :, None]


def _gradient(corners: Array) -> Array:
    count, d = corners.shape[:2]
    return np.tile(np.eye(1 + d, d, -1)[:, :, None], (count, 1, 1, 1, 1))


def _pointwise(corners: Array) -> Array:
    count, d = corners.shape[:2]
    source = np.zeros((count, 3, 1 + d, d, d))
    source[:, 0, 1:, :, 1:] = _curl(corners)
    source[:, 1, 0, :, :1] = _normal(corners)
    source[:, 2:, ..., :1] = _gradient(corners)
    return source


def _layers(corners: Array) -> Array:
    count, d = corners.shape[:2]
    source = np.zeros((count, 2, 1 + d, 1, 1))
    source[:, 0, 1:, 0] = _normal(corners)
    source[:, 1, 0] = 1
    return source


# Sources are functions with names: tasks send operators to each other, and each must arrive equal to itself.


def _value_source(corners: Array) -> Array:
    return _value(corners)[:, None, None]


def _side_source(corners: Array) -> Array:
    return _side(corners)[:, None, None]


def _normal_source(corners: Array) -> Array:
    return _normal(corners)[:, None, None]


def _dipoles(corners: Array) -> Array:
    return -_layers(corners)[:, :1]


single_layer = Operator((Channel(0),), _value_source, _value, symmetric=True, shares=(Share.VALUES,))
"""V φ."""

one_sided_layer = Operator((Channel(0),), _side_source, _side, symmetric=True, shares=(Share.ONE_SIDE,))
"""V with the factor (1 + n(x) · n(y)) / 2, to which the two sides of a thin wall are apart."""

adjoint_double_layer = Operator((Channel(0),), _gradient, _normal, shares=(Share.ADJOINT,))
"""N φ = n · ∇V φ."""

double_layer = Operator((Channel(0),), _dipoles, _value, shares=(Share.DOUBLE,))
"""K u = ∫ ∂G/∂n(y) u."""

transposed_double_layer = adjoint_double_layer._replace(transpose_of=double_layer)
"""N again, for where K is assembled too."""

hypersingular = Operator(
    (Channel(0), Channel(0, True)), _by_parts, _curl_and_normal, symmetric=True, shares=(Share.CURLS, Share.NORMALS)
)
"""⟨W u, v⟩ = ⟨V curl u, curl v⟩ + ⟨V (n ∂_t u), n v⟩. Whether ∂_t u includes jumps is up to its `Discretisation`."""

time_term = Operator((Channel(0, True),), _normal_source, _normal, symmetric=True, shares=(Share.NORMALS,))
"""⟨V (n ∂_t u), n v⟩."""

hypersingular_plus_adjoint = Operator((Channel(0), Channel(0, True), Channel(1)), _pointwise, _normal)
"""W u + N φ at points, with the exact tangential derivative."""

representation = Operator((Channel(0), Channel(1)), _layers, _value)
"""Ṽ φ - K̃ u off the boundary, for the fields (u, φ)."""
