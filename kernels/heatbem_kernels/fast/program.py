"""An assembled operator is a program: a list of small matrix products within one array of working memory.

All geometry and all bookkeeping are spent on writing it. Applying the operator is then one compiled loop,
and storing it takes two arrays.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..integrals.blas import gemm
from ..integrals.elementary import clear, decay
from ..jit import jit

# Each adds an (m, k) matrix A times a (k, n) matrix B to C. The name says which one is a constant.
CONSTANT_A, CONSTANT_B, TRANSPOSED_B, NO_CONSTANT = range(4)
SINGLE_B = 4
"""As CONSTANT_B, with B kept in single precision."""
CLEAR = 5
"""Sets n values from c on to zero."""
GAUSSIANS = 6
"""Sets C (k, a_stride, m, n) to k mixtures of Gaussians and their derivatives, from m points a to n points b.

The constants from c_stride on are the number of Gaussians, their rates, and the mixtures.
"""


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
        """(instruction, 9), with the columns broadcast together."""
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
        """Constants that were only given addresses are left to be filled in."""
        constants = np.empty(self.addresses.size)
        for address, values in self.pieces:
            constants[address : address + values.size] = values.ravel()
        return Program(np.concatenate(self.tables), constants)


def narrowed(table: Array) -> Array:
    """In 32 bits, unless an address needs more."""
    return table.astype(np.int32, copy=False) if table.max(initial=0) < 2**31 else table


@jit
def _run(table: Array, constants: Array, singles: Array, memory: Array) -> None:
    plain, doubled, low, high = np.empty(0), np.empty(0), np.int64(0), np.int64(0)
    for row in range(len(table)):
        what, m, n, k = table[row, 0], np.int64(table[row, 1]), np.int64(table[row, 2]), np.int64(table[row, 3])
        a, a_stride, b = np.int64(table[row, 4]), np.int64(table[row, 5]), np.int64(table[row, 6])
        c, c_stride = np.int64(table[row, 7]), np.int64(table[row, 8])
        if what == SINGLE_B:
            if not low <= b <= high - k * n:  # the last matrix, or a part of it, often serves again
                doubled, low, high = doubled if len(doubled) >= k * n else np.empty(k * n), b, b + k * n
                for i in range(np.uint64(k * n)):
                    doubled[i] = singles[np.uint64(b) + i]
            gemm(np.int64(0), m, n, k, memory, a, a_stride, doubled, b - low, n, memory, c, c_stride)
        elif what == CONSTANT_B:
            gemm(np.int64(0), m, n, k, memory, a, a_stride, constants, b, n, memory, c, c_stride)
        elif what == CONSTANT_A:
            gemm(np.int64(0), m, n, k, constants, a, a_stride, memory, b, n, memory, c, c_stride)
        elif what == TRANSPOSED_B:
            gemm(np.int64(2), m, n, k, memory, a, a_stride, constants, b, k, memory, c, c_stride)
        elif what == NO_CONSTANT:
            gemm(np.int64(0), m, n, k, memory, a, a_stride, memory, b, n, memory, c, c_stride)
        elif what == CLEAR:
            clear(memory[c:], n)
        else:
            sources, targets = constants[a : a + 3 * m].reshape(m, 3), constants[b : b + 3 * n].reshape(n, 3)
            count, size = np.int64(constants[c_stride]), a_stride * m * n
            if len(plain) < count * size:
                plain = np.empty(2 * count * size)
            _gaussians(sources, targets, constants[c_stride + 1 : c_stride + 1 + count], a_stride, plain)
            clear(memory[c:], k * size)
            gemm(
                np.int64(0), k, size, count, constants, c_stride + 1 + count, count, plain, 0 * c, size, memory, c, size
            )


@jit
def _gaussians(sources: Array, targets: Array, rates: Array, derivatives: int, out: Array) -> None:
    """Fill `out` with (q, derivative, source, target): the Gaussians and, if asked for, their gradients."""
    width, count = len(targets), len(sources) * len(targets)
    offsets, squares = np.empty((3, count)), np.empty(count)
    for axis in range(3):
        for j in range(len(sources)):
            for i in range(width):
                offsets[axis, np.uint64(j * width + i)] = sources[j, axis] - targets[i, axis]
    for i in range(count):
        squares[i] = offsets[0, i] ** 2 + offsets[1, i] ** 2 + offsets[2, i] ** 2
    for q in range(len(rates)):
        values, rate = out[q * derivatives * count :], rates[q]
        for i in range(count):
            values[i] = rate * squares[i]
        decay(values, count)
        for e in range(1, derivatives):
            gradient, offset = values[e * count :], offsets[e - 1]
            for i in range(count):
                gradient[i] = 2 * rate * offset[i] * values[i]
