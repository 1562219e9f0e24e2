"""Short loops over the lanes of all frequencies, in whole vectors.

The compiler's own vector loops first test whether their arrays overlap, and then take four vectors at a time. That
takes longer than the twenty numbers of such a loop, and so does a call. So these loops are written into their callers,
which must be @jit functions.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_BITS = 256  # of a vector
_written_in: Any = intrinsic  # its callers leave out the first argument


def _write_loop(builder: Any, lanes: int, out: Any, base: Any, factor: Any, values: Any, count: Any) -> None:
    """Generate out = base + factor · values, on pointers to at least one vector of so many lanes.

    The last vector may overlap the one before. It is computed first, so `base` may be `out`.
    """
    kind, step = ir.VectorType(factor.type, lanes), count.type(lanes)
    first_lane = builder.insert_element(kind(None), factor, ir.IntType(32)(0))
    factors = builder.shuffle_vector(first_lane, first_lane, ir.VectorType(ir.IntType(32), lanes)(None))

    def at(first: Any, index: Any) -> Any:
        return builder.bitcast(builder.gep(first, [index]), kind.as_pointer())

    def sums(index: Any) -> Any:
        product = builder.fmul(factors, builder.load(at(values, index), align=4), flags=["contract"])
        return builder.fadd(builder.load(at(base, index), align=4), product, flags=["contract"])

    of_last = sums(last := builder.sub(count, step))
    with cgutils.for_range_slice(builder, count.type(0), last, step) as (index, _):
        builder.store(sums(index), at(out, index), align=4)
    builder.store(of_last, at(out, last), align=4)


def _generator(out: int, base: int, factor: int, values: int) -> Any:
    """Return the code generator of an intrinsic that has these operands at these positions, and then the count."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pointer(position: int) -> Any:
            array, begin = cgutils.unpack_tuple(builder, arguments[position])
            return builder.gep(context.make_array(signature.args[position][0])(context, builder, array).data, [begin])

        lanes, count = _BITS // signature.args[factor].bitwidth, arguments[-1]
        operands = pointer(out), pointer(base), arguments[factor], pointer(values), count
        with builder.if_else(builder.icmp_signed(">=", count, count.type(lanes))) as (is_long, is_short):
            with is_long:
                _write_loop(builder, lanes, *operands)
            with is_short:
                _write_loop(builder, 1, *operands)
        return context.get_dummy_value()

    return generate


@_written_in
def combine(context: Any, out: Any, base: Any, factor: Any, values: Any, count: Any) -> Any:
    """Set out = base + factor · values, for one or more numbers. Each array comes with the index at which it begins."""
    return types.void(out, base, out[0].dtype, values, types.intp), _generator(0, 1, 2, 3)


@_written_in
def add_scaled(context: Any, out: Any, factor: Any, values: Any, count: Any) -> Any:
    """Do the same with `out` for the base."""
    return types.void(out, out[0].dtype, values, types.intp), _generator(0, 0, 1, 2)
