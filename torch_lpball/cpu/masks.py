"""Finding the entries in a range, 64 at a time: a vector compare, then one step for each hit."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .floats import Array
from .jit import inlined, kernel
from .lanes import column, repeat

WORD = 64
_BYTE = 8
# For each value of a byte, the positions of its bits, lowest first.
_POSITIONS = np.array(
    [sorted(range(_BYTE), key=lambda k: -(byte >> k & 1)) for byte in range(1 << _BYTE)], np.uint32
)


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
        low, high = (repeat(builder, builder.bitcast(limit, lane), WORD) for limit in arguments[2:])
        not_below = builder.icmp_signed(">=", magnitudes, low)
        not_above = builder.icmp_signed("<=", magnitudes, high)
        return builder.bitcast(builder.and_(not_below, not_above), ir.IntType(WORD))

    return types.int64(values, types.int64, values.dtype, values.dtype), emit


@intrinsic
def _zeros_at_ends(_: Any, mask: Any) -> Any:
    """How many zero bits lie below the lowest one, and how many above the highest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = [count(arguments[0], ir.IntType(1)(0)) for count in (builder.cttz, builder.ctlz)]
        return context.make_tuple(builder, signature.return_type, counts)

    return types.UniTuple(types.int64, 2)(types.int64), emit


@intrinsic
def _count_bits(_: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


@intrinsic
def _add_to_eight(_: Any, offsets: Any, start: Any, places: Any) -> Any:
    """Store `start` plus each of eight `offsets` in `places`, all at once."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        eight = ir.VectorType(ir.IntType(32), _BYTE)
        source, target = (builder.bitcast(arguments[k], eight.as_pointer()) for k in (0, 2))
        sums = builder.add(builder.load(source, align=1), repeat(builder, arguments[1], _BYTE))
        builder.store(sums, target, align=1)
        return context.get_dummy_value()

    addresses = types.CPointer(types.uint32)
    return types.none(addresses, types.uint32, addresses), emit


@inlined
def in_range(values: Array, start: int, low: float, high: float) -> int:
    """A bit for each of the `WORD` values from `start` whose magnitude is in `[low, high]`.

    The limits must be numbers of the values' own dtype, since that is how they are compared.
    """
    if start + WORD <= len(values):
        return _compare_word(values, start, low, high)
    mask = 0
    for offset in range(len(values) - start):
        magnitude = abs(column(values, start)[offset])
        mask |= ((low <= magnitude) & (magnitude <= high)) << offset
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

    Once there are `ties` places, magnitudes equal to `low` may be left out. `places` is a
    contiguous array of uint32, and what it holds beyond the count is undefined.
    """
    count = 0
    for start in range(0, len(values), WORD):
        mask = in_range(values, start, low, high)
        if count >= ties:
            mask &= ~in_range(values, start, low, low)
        if _count_bits(mask) > 3 and count + WORD <= len(places):
            for first in range(0, WORD, _BYTE):  # With no branch to mispredict.
                byte = (mask >> first) & 0xFF
                _add_to_eight(
                    column(_POSITIONS, _BYTE * byte), start + first, column(places, count)
                )
                count += _count_bits(byte)
            continue
        while mask:
            offset, mask = pop_first(mask)
            column(places, count)[0] = start + offset
            count += 1
    return count
