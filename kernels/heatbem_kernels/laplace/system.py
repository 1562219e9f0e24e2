"""The dense system of one frequency, and the fields that estimate its solution's error."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..jit import jit_leaf
from ..numerics.arrays import Array, Precision
from .elimination import Eliminated
from .unknowns import Unknowns

SCRAMBLES = 6
_WAVES = 7.0  # the scrambling's wave number, in a geometry of size one


class Field(IntEnum):
    """The vectors that a solve gives for each load."""

    SOLUTION = 0
    CHANGE = 1  # from the solution at one degree less
    ERROR = 2  # the same, with a factor of safety on each unknown of the top degree
    ROUND_OFF = 3  # what the rounding of the matrix to single precision would do, or has done
    SCRAMBLED = 4  # the first of those in which the error has other signs in each region, so that nothing cancels


class Block(NamedTuple):
    """One frequency's share of a block of `Assembler`."""

    conductivity: float
    rows: Array
    columns: Array
    values: Array


def matrix_of(unknowns: Unknowns, blocks: Iterable[Block], precision: Precision, is_steady: bool) -> Array:
    """Return the matrix of the form between all columns."""
    kind = precision if is_steady else np.result_type(precision, np.complex64)
    matrix = np.zeros((unknowns.size, unknowns.size), kind)
    for conductivity, rows, columns, values in blocks:
        _add_block(precision(conductivity), rows, columns, values.view(kind)[..., 0], matrix)
    add_sparse(matrix, unknowns.jump_terms)
    _count_from_means(matrix, unknowns)
    add_sparse(matrix, unknowns.inflow_terms)
    return matrix


def add_sparse(matrix: Array, entries: sparse.sparray) -> None:
    own = sparse.csr_array(entries).tocoo()
    matrix[own.row, own.col] += own.data


@jit_leaf
def _add_block(factor: float, rows: Array, columns: Array, values: Array, out: Array) -> None:
    for row in range(len(rows)):
        line, own = out[rows[row]], values[0, row]
        for column in range(np.uint64(len(columns))):
            line[np.uint64(columns[column])] += factor * own[column]
    for first in range(0, len(columns), 8):  # so few lines stay in the cache while they are transposed
        for row in range(len(rows)):
            for column in range(first, min(first + 8, len(columns))):
                out[np.uint64(columns[column]), np.uint64(rows[row])] += factor * values[1, row, np.uint64(column)]


def body_means(unknowns: Unknowns) -> Array:
    """Return (level, column): the mean temperature on the surface of each body that has a level."""
    levels = unknowns.trace[:, unknowns.count + unknowns.loads :]
    weights = levels.T @ unknowns.mass
    return (weights @ unknowns.excess).toarray() / (weights @ levels).diagonal()[:, None]


def _count_from_means(matrix: Array, unknowns: Unknowns) -> None:
    """Take each bounded body's mean off the temperatures that its operators see, in a steady state.

    Exact operators give zero for a constant. So the integrals' error is a share of the range, and not of the level.
    """
    if len(means := body_means(unknowns).astype(matrix.real.dtype)):
        levels = slice(unknowns.count + unknowns.loads, None)
        of_trial, of_test = matrix[:, levels].copy(), matrix[levels].copy()
        left, right = np.hstack([of_trial, means.T]), np.vstack([means, of_test - of_test[:, levels] @ means])
        for first in range(0, len(matrix), 512):
            matrix[first : first + 512] -= left[first : first + 512] @ right


def fields_of(system: Eliminated, loads: Array, unknowns: Unknowns, safeties: Array) -> Array:
    """Return (field, unknown, load) for these right-hand sides. `safeties` are those of the top degree's unknowns."""
    solution = system.solve(loads)
    top, random = solution[unknowns.top], np.random.default_rng(0)
    phases = unknowns.places[unknowns.top] @ (_WAVES * random.standard_normal((unknowns.mesh.dim, SCRAMBLES // 2)))
    weights = np.vstack(
        [np.ones(len(top)), safeties, *(np.sqrt(2) * wave(phases.T) * safeties for wave in (np.cos, np.sin))]
    )
    change, error, *scrambled = np.split(system.extended(np.hstack(weights[:, :, None] * top)), len(weights), axis=1)
    # Each entry's rounding is a share of its size, and the diagonal has the largest.
    signs = random.choice([-1.0, 1.0], (len(solution), 1))
    round_off = system.of_lower_degree(np.finfo(np.float32).eps * signs * system.matrix.diagonal()[:, None] * solution)
    return np.array([solution, change, error, round_off, *scrambled])
