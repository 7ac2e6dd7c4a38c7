"""Finding the entries in a range, 64 at a time: a vector compare, then one step for each hit."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .floats import Array
from .jit import inlined, kernel

WORD = 64


@intrinsic
def _compare_word(_: Any, values: Any, start: Any, low: Any, high: Any) -> Any:
    """`in_range` for a whole word of a contiguous array. LLVM does not find this form itself."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(values)(context, builder, arguments[0]).data
        # Without their signs, floats compare as the integers that their bits spell.
        bits = values.dtype.bitwidth
        lane, word = ir.IntType(bits), ir.VectorType(ir.IntType(bits), WORD)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), word.as_pointer())
        magnitudes = builder.and_(
            builder.load(address, align=1), word([2 ** (bits - 1) - 1] * WORD)
        )
        first_lane = ir.VectorType(ir.IntType(32), WORD)(None)

        def repeated(limit: Any) -> Any:
            one = builder.insert_element(
                word(None), builder.bitcast(limit, lane), ir.IntType(32)(0)
            )
            return builder.shuffle_vector(one, one, first_lane)

        not_below = builder.icmp_signed(">=", magnitudes, repeated(arguments[2]))
        not_above = builder.icmp_signed("<=", magnitudes, repeated(arguments[3]))
        return builder.bitcast(builder.and_(not_below, not_above), ir.IntType(WORD))

    return types.int64(values, types.int64, values.dtype, values.dtype), emit


@intrinsic
def _zeros_at_ends(_: Any, mask: Any) -> Any:
    """How many zero bits lie below the lowest one, and how many above the highest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = [count(arguments[0], ir.IntType(1)(0)) for count in (builder.cttz, builder.ctlz)]
        return context.make_tuple(builder, signature.return_type, counts)

    return types.UniTuple(types.int64, 2)(types.int64), emit


@inlined
def in_range(values: Array, start: int, low: float, high: float) -> int:
    """A bit for each of the `WORD` values from `start` whose magnitude is in `[low, high]`.

    The limits must be numbers of the values' own dtype, since that is how they are compared.
    """
    if start + WORD <= len(values):
        return _compare_word(values, start, low, high)
    mask = 0
    for value in values[start:][::-1]:
        mask = mask << 1 | ((low <= abs(value)) & (abs(value) <= high))
    return mask


@inlined
def pop_first(mask: int) -> tuple[int, int]:
    """The position of the lowest bit, and the mask without it."""
    return _zeros_at_ends(mask)[0], mask & (mask - 1)


@inlined
def pop_last(mask: int) -> tuple[int, int]:
    """The position of the highest bit, and the mask without it."""
    position = WORD - 1 - _zeros_at_ends(mask)[1]
    return position, mask ^ (1 << position)


@kernel
def list_in_range(values: Array, low: float, high: float, ties: int, places: Array) -> int:
    """List the places of the magnitudes in `[low, high]`, in order, and count them.

    Once there are `ties` places, magnitudes equal to `low` may be left out.
    """
    count = 0
    for start in range(0, len(values), WORD):
        mask = in_range(values, start, low, high)
        if count >= ties:
            mask &= ~in_range(values, start, low, low)
        while mask:
            offset, mask = pop_first(mask)
            places[np.uint64(count)] = start + offset
            count += 1
    return count
