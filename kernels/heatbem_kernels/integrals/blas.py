"""BLAS's matrix product for compiled code, on pieces of flat arrays. numba's np.dot can neither add nor stride."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ..jit import jit_leaf
from ..numerics.arrays import Array

# By name and not by address, so that code which calls it can be cached.
llvmlite.binding.add_symbol("heatbem_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


@intrinsic
def _dgemm(context: Any, letters: Any, sizes: Any, addresses: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def by_reference(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)

        letters, sizes, addresses = (cgutils.unpack_tuple(builder, argument) for argument in arguments)
        turns = [by_reference(builder.trunc(letter, ir.IntType(8))) for letter in letters]
        m, n, k, lda, ldb, ldc = (by_reference(builder.trunc(size, ir.IntType(32))) for size in sizes)
        a, b, c = (builder.inttoptr(address, cgutils.voidptr_t) for address in addresses)
        one = by_reference(ir.Constant(ir.DoubleType(), 1.0))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 13)
        function = cgutils.get_or_insert_function(builder.module, kind, "heatbem_dgemm")
        builder.call(function, [*turns, m, n, k, one, a, lda, b, ldb, one, c, ldc])
        return context.get_dummy_value()

    return types.void(*(types.UniTuple(types.int64, count) for count in (2, 6, 3))), generate


@jit_leaf
def gemm(
    turned: int, m: int, n: int, k: int,
    a: Array, a_begin: int, a_stride: int, b: Array, b_begin: int, b_stride: int,
    c: Array, c_begin: int, c_stride: int,
) -> None:  # fmt: skip
    """Compute C (m, n) += A (m, k) B (k, n), all by rows. A is stored transposed if `turned` is 1, and B if it is 2."""
    # Fortran's order is by columns, so the factors change places.
    letters = (84 if turned == 2 else 78, 84 if turned == 1 else 78)
    addresses = (
        types.int64(b.ctypes.data) + 8 * b_begin,
        types.int64(a.ctypes.data) + 8 * a_begin,
        types.int64(c.ctypes.data) + 8 * c_begin,
    )
    _dgemm(letters, (n, m, k, b_stride, a_stride, c_stride), addresses)  # type: ignore[call-arg]
