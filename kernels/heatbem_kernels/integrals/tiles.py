"""Small matrix products, one *tile* of the result at a time, with its sums in registers.

On most processors BLAS first copies both factors, which takes longer than such a product. Nor can it read a factor in
single precision. Each function that calls this one, however indirectly, takes longer to compile: it is for hot loops.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..jit import jit_leaf
from ..numerics.arrays import Array

_ROWS, _VECTORS = 4, 3  # twelve vectors of sums, and their factors, fill sixteen registers


def _rows_of_vectors(precision: Any) -> list[tuple[int, int]]:
    """Return the ways to fill a tile's row, by rising width: how many vectors, and their lanes."""
    full = 256 // precision.bitwidth
    return [(1, 1), (2, 2), *[(2, 4)] * (full > 4), *((count + 1, full) for count in range(_VECTORS))]


class _Matrix:
    """A matrix within the code that is being generated."""

    def __init__(self, context: Any, builder: Any, precision: Any, kind: Any, place: Any):
        array, begin, self.stride, *self.step = cgutils.unpack_tuple(builder, place)
        values = context.make_array(kind[0])(context, builder, array).data
        self.builder, self.first = builder, builder.gep(values, [begin])
        self.precision = context.get_value_type(precision)

    def at(self, row: Any, column: Any, lanes: int) -> Any:
        column = self.builder.mul(column, *self.step) if self.step else column
        entry = self.builder.gep(self.first, [self.builder.add(self.builder.mul(row, self.stride), column)])
        return self.builder.bitcast(entry, ir.VectorType(self.first.type.pointee, lanes).as_pointer())

    def vector(self, row: Any, column: Any, lanes: int) -> Any:
        stored = self.builder.load(self.at(row, column, lanes), align=4)
        return self.builder.fpext(stored, ir.VectorType(self.precision, lanes))


def _write_tile(builder: Any, rows: int, vectors: int, lanes: int, n: Any, k: Any, a: Any, b: Any, c: Any) -> None:
    """Generate the code that multiplies one tile in registers.

    A row's last vector ends with the row. It may overlap the one before, and both then have the same sums.
    """
    whole, first_lane = k.type, ir.VectorType(ir.IntType(32), lanes)([0] * lanes)
    columns = [*map(whole, range(0, (vectors - 1) * lanes, lanes)), builder.sub(n, whole(lanes))]
    places = [(whole(row), column, lanes) for row in range(rows) for column in columns]
    sums = [cgutils.alloca_once_value(builder, c.vector(*place)) for place in places]
    with cgutils.for_range(builder, k) as loop:
        of_b = [b.vector(loop.index, column, lanes) for column in columns]
        for row in range(rows):
            of_a = a.vector(whole(row), loop.index, 1)
            of_a = builder.shuffle_vector(of_a, of_a, first_lane)
            for own, factor in zip(sums[row * vectors :], of_b, strict=False):
                product = builder.fmul(of_a, factor, flags=["contract"])
                builder.store(builder.fadd(builder.load(own), product, flags=["contract"]), own)
    for place, own in zip(places, sums, strict=True):
        builder.store(builder.load(own), c.at(*place), align=4)


@intrinsic
def _tile(context: Any, sizes: Any, a: Any, b: Any, c: Any) -> Any:
    """Multiply one tile, whose `sizes` are the rows, the entry of `_rows_of_vectors`, n and k.

    A matrix is its array, its beginning, and its strides.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        m, choice, n, k = cgutils.unpack_tuple(builder, arguments[0])
        given, precision = zip(signature.args[1:], arguments[1:], strict=True), signature.args[3][0].dtype
        matrices = [_Matrix(context, builder, precision, *own) for own in given]
        end, ways = builder.append_basic_block(), _rows_of_vectors(precision)
        switch = builder.switch(builder.add(builder.mul(choice, m.type(_ROWS)), m), end)
        for number, (index, row) in enumerate(np.ndindex(len(ways), _ROWS), 1):
            switch.add_case(number, block := builder.append_basic_block())
            builder.position_at_end(block)
            _write_tile(builder, row + 1, *ways[index], n, k, *matrices)
            builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    return types.void(sizes, a, b, c), generate


@jit_leaf
def tiled(
    turned: int, m: int, n: int, k: int,
    a: Array, a_begin: int, a_stride: int, b: Array, b_begin: int, b_stride: int,
    c: Array, c_begin: int, c_stride: int,
) -> None:  # fmt: skip
    """Multiply as `gemm` does, in the precision of C. B may have less, and is never turned."""
    down, across, j = 1 if turned else a_stride, a_stride if turned else 1, 0
    lanes = 256 // np.finfo(c.dtype).bits
    widest, narrow = _VECTORS * lanes, 2 + (lanes > 4)  # so many ways to fill a row have no full vector
    while j < n:
        width = n - j if n - j <= widest else widest if n - j >= widest + lanes else widest - lanes
        choice = width // 2 if width < 4 else 2 if width < lanes else narrow + (width - 1) // lanes
        for i in range(0, m, _ROWS):
            of_a, of_c = (a, a_begin + i * down, down, across), (c, c_begin + i * c_stride + j, c_stride)
            _tile((min(m - i, _ROWS), choice, width, k), of_a, (b, b_begin + j, b_stride), of_c)  # type: ignore[call-arg]
        j += width


@jit_leaf
def transpose(values: Array, rows: int, columns: int, out: Array) -> None:
    for row in range(rows):
        for column in range(columns):
            out[np.uint64(column * rows + row)] = values[np.uint64(row * columns + column)]
