"""An assembled operator is a program: a list of small matrix products within one array of working memory.

All geometry and all bookkeeping are spent on writing it. Applying the operator is then one compiled loop,
and storing it takes two arrays.
"""

from typing import NamedTuple

import numpy as np

from ..integrals.blas import gemm
from ..integrals.tiles import tiled
from ..jit import jit
from ..numerics.arrays import Array
from ..numerics.elementary import clear, decay

# Each adds an (m, k) matrix A times a (k, n) matrix B to C. The name says which one is a constant.
CONSTANT_A, CONSTANT_B, TRANSPOSED_B, NO_CONSTANT = range(4)
SINGLE_B = 4
"""As CONSTANT_B, with B kept in single precision."""
CLEAR = 5
"""Sets n values from c on to zero."""
GAUSSIANS = 6
"""Sets C (k, a_stride, m, n) to k mixtures of Gaussians and their derivatives, from m points a to n points b.

If a_stride is negative, C is (k, m, -a_stride, n), and the derivatives are by the points a. The constants from
c_stride on are the number of Gaussians, their evenly spaced rates, and the mixtures.
"""
_CHUNK = 256  # pairs of points


class Instructions(NamedTuple):
    """The columns of a program's table. a, b and c are addresses, and the strides are between rows."""

    what: Array | int
    m: Array | int
    n: Array | int
    k: Array | int
    a: Array | int
    a_stride: Array | int
    b: Array | int
    c: Array | int
    c_stride: Array | int

    def table(self) -> Array:
        """Return the table (instruction, 9), with the columns broadcast together."""
        table = np.empty((*np.broadcast(*self).shape, len(self)), np.int64)
        for index, column in enumerate(self):
            table[..., index] = column
        return table.reshape(-1, len(self))


class Program(NamedTuple):
    table: Array  # (instruction, 9)
    constants: Array
    singles: Array = np.empty(0, np.float32)

    def run(self, memory: Array) -> None:
        _run(*self, memory)


class Memory:
    """Hands out addresses."""

    def __init__(self) -> None:
        self.size = 0

    def reserve(self, count: int) -> int:
        self.size += int(count)
        return self.size - int(count)


class Writer:
    """Collects one program."""

    def __init__(self) -> None:
        self.tables, self.pieces, self.addresses = [np.empty((0, 9), np.int32)], list[tuple[int, Array]](), Memory()

    def constant(self, values: Array) -> int:
        self.pieces.append((self.addresses.reserve(values.size), values))
        return self.pieces[-1][0]

    def add(self, instructions: Instructions | Array) -> None:
        self.tables.append(narrowed(instructions.table() if isinstance(instructions, Instructions) else instructions))

    def program(self) -> Program:
        """Return the program. Constants that were only given addresses are left to be filled in."""
        constants = np.empty(self.addresses.size)
        for address, values in self.pieces:
            constants[address : address + values.size] = values.ravel()
        return Program(np.concatenate(self.tables), constants)


def narrowed(table: Array) -> Array:
    """Return the table in 32 bits, unless an address needs more."""
    return table.astype(np.int32, copy=False) if table.max(initial=0) < 2**31 else table


@jit
def _run(table: Array, constants: Array, singles: Array, memory: Array) -> None:
    zero = np.int64(0)
    for row in range(len(table)):
        what, m, n, k = table[row, 0], np.int64(table[row, 1]), np.int64(table[row, 2]), np.int64(table[row, 3])
        a, a_stride, b = np.int64(table[row, 4]), np.int64(table[row, 5]), np.int64(table[row, 6])
        c, c_stride = np.int64(table[row, 7]), np.int64(table[row, 8])
        if what == SINGLE_B:
            tiled(zero, m, n, k, memory, a, a_stride, singles, b, n, memory, c, c_stride)
        elif what == TRANSPOSED_B:
            gemm(zero + 2, m, n, k, memory, a, a_stride, constants, b, k, memory, c, c_stride)
        elif what <= NO_CONSTANT:
            left, right = constants if what == CONSTANT_A else memory, constants if what == CONSTANT_B else memory
            tiled(zero, m, n, k, left, a, a_stride, right, b, n, memory, c, c_stride)
        elif what == CLEAR:
            clear(memory[c:], n)
        else:
            sources, targets = constants[a : a + 3 * m].reshape(m, 3), constants[b : b + 3 * n].reshape(n, 3)
            _gaussians(sources, targets, constants[c_stride:], k, a_stride, memory[c:])


@jit
def _gaussians(sources: Array, targets: Array, terms: Array, mixtures: int, derivatives: int, out: Array) -> None:
    """Carry out the instruction GAUSSIANS, a few sources at a time, which keeps the work in the cache."""
    rates, width, kinds = np.int64(terms[0]), len(targets), abs(derivatives)
    rows, chunk = mixtures * min(kinds, 2), max(_CHUNK // width, 1)
    weights = np.empty(rows * rates)  # for the values, and for the gradients over the offsets
    for term in range(rows):
        for q in range(rates):
            slope = 2 * terms[1 + q] * np.sign(derivatives) if term >= mixtures else 1.0
            weights[term * rates + q] = terms[1 + rates + term % mixtures * rates + q] * slope
    places, squares, zero = targets.T.copy(), np.empty(chunk * width), np.int64(0)
    plain, mixed = np.empty(rates * chunk * width), np.empty(rows * chunk * width)
    lowest, spacing = terms[1], terms[2] - terms[1]
    for first in range(0, len(sources), chunk):
        count = min(chunk, len(sources) - first) * width
        for j in range(count // width):
            x, y, z, into = sources[first + j, 0], sources[first + j, 1], sources[first + j, 2], np.uint64(j * width)
            for i in range(np.uint64(width)):
                square = (x - places[0, i]) ** 2 + (y - places[1, i]) ** 2 + (z - places[2, i]) ** 2
                plain[into + i], squares[into + i] = lowest * square, spacing * square
        decay(plain, count)
        decay(squares, count)
        for q in range(1, rates):
            row, before = plain[q * count :], plain[(q - 1) * count :]
            for i in range(count):
                row[i] = before[i] * squares[i] if before[i] > 1e-30 else 0.0  # denormal numbers are slow
        clear(mixed, rows * count)
        tiled(zero, rows, count, rates, weights, zero, rates, plain, zero, count, mixed, zero, count)
        for term in range(mixtures):
            for e in range(kinds):
                for j in range(count // width):
                    place = (term * kinds + e) * len(sources) + first + j
                    place = place if derivatives > 0 else (term * len(sources) + first + j) * kinds + e
                    into, origin = np.uint64(place * width), np.uint64((term + mixtures * (e > 0)) * count + j * width)
                    own, theirs = sources[first + j, e - 1], places[e - 1]
                    for i in range(np.uint64(width)):
                        out[into + i] = mixed[origin + i] * (own - theirs[i]) if e else mixed[origin + i]
