"""`Lanes`: a few doubles that are computed on side by side, with the usual operators.

LLVM's own vectoriser pays for each loop with a long prologue and a scalar tail, which is most of
the time on a short row, and much of the time that compiling takes. The functions here take plain
numbers too, so a formula is written once. A number beside `Lanes` stands for itself in every lane.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4

Lanes = Any  # Or a number, in a formula that serves both.
Column = Any  # The address of an array's first entry: no length, and no negative indices.

_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        lane = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(lane, LANES))


_DOUBLES = _LanesType(types.float64)


def _shaped(dtype: Any, *like: Any) -> Any:
    """`dtype`, in lanes if any of `like` is."""
    return _LanesType(dtype) if any(isinstance(kind, _LanesType) for kind in like) else dtype


def _lane_of(kind: Any) -> Any:
    return kind.dtype if isinstance(kind, _LanesType) else kind


def _common(*kinds: Any) -> Any:
    real = any(isinstance(_lane_of(kind), types.Float) for kind in kinds)
    return _shaped(types.float64 if real else types.int64, *kinds)


def repeat(builder: Any, value: Any, count: int) -> Any:
    """Emit the code for a vector of `count` copies of `value`."""
    blank = ir.VectorType(value.type, count)(None)
    first = builder.insert_element(blank, value, _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INDEX, count)(None))


def _cast(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    if source == target or not isinstance(target, _LanesType):
        return context.cast(builder, value, source, target)
    return repeat(builder, context.cast(builder, value, source, target.dtype), LANES)


def _on_common_type(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code that brings all arguments to one type, and calls `emit(builder, *arguments)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        common, pairs = _common(*signature.args), zip(values, signature.args, strict=True)
        return emit(builder, *(_cast(context, builder, *pair, common) for pair in pairs))

    return generate


def _is_real(value: Any) -> bool:
    return getattr(value.type, "element", value.type) == ir.DoubleType()


def _arithmetic(on_reals: str, on_integers: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        if _is_real(left):
            return getattr(builder, on_reals)(left, right, flags=["contract"])
        return getattr(builder, on_integers)(left, right)

    return emit


def _compare(symbol: str, builder: Any, left: Any, right: Any) -> Any:
    return (builder.fcmp_ordered if _is_real(left) else builder.icmp_signed)(symbol, left, right)


def _define(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    def typer(left: Any, right: Any) -> Any:
        common = _common(left, right)
        return (result or common) if isinstance(common, _LanesType) else None

    type_callable(function)(lambda _: typer)
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *pair)(_on_common_type(emit))


for _name, _on_reals, _on_integers in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("lshift", "", "shl"),
    ("rshift", "", "ashr"),
):
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _define(getattr(operator, _form), _arithmetic(_on_reals, _on_integers))
for _test, _symbol in ((operator.lt, "<"), (operator.le, "<="), (operator.eq, "==")):
    _define(_test, functools.partial(_compare, _symbol), _LanesType(types.boolean))


def _extreme(symbol: str, builder: Any, first: Any, second: Any) -> Any:
    return builder.select(_compare(symbol, builder, second, first), second, first)


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (_common(a, b)(a, b), _on_common_type(emit)))


def _llvm(name: str, builder: Any, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{LANES}f64" if isinstance(kind, ir.VectorType) else "f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = builder.module.declare_intrinsic(f"llvm.{name}.{suffix}", fnty=signature)
    return builder.call(function, values)


def _unary(name: str) -> Any:
    emit = _on_common_type(functools.partial(_llvm, name))
    return intrinsic(lambda _, a: (_common(a)(a), emit))


def _reinterpret(source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _, a: (_shaped(target, a)(_shaped(source, a)), emit))


def _across(combine: Callable[..., Any]) -> Any:
    """Combine all lanes into a number, half of them with the other half at each step."""

    def emit(builder: Any, lanes: Any) -> Any:
        while (half := lanes.type.count // 2) > 0:
            parts = (ir.VectorType(_INDEX, half)([*range(at, at + half)]) for at in (0, half))
            lanes = combine(builder, *(builder.shuffle_vector(lanes, lanes, k) for k in parts))
        return builder.extract_element(lanes, _INDEX(0))

    return intrinsic(lambda _, lanes: (lanes.dtype(lanes), _on_common_type(emit)))


# As Python's `min` and `max`, these return the first argument if either is NaN.
minimum, maximum = (_binary(functools.partial(_extreme, symbol)) for symbol in "<>")
least, greatest = (_across(functools.partial(_extreme, symbol)) for symbol in "<>")
total = _across(_arithmetic("fadd", "add"))
sqrt, fabs, rint, floor = map(_unary, ("sqrt", "fabs", "rint", "floor"))
copysign = _binary(functools.partial(_llvm, "copysign"))
# For values that are not negative, the bits of a double sort as the values do.
to_bits = _reinterpret(types.float64, types.int64)
from_bits = _reinterpret(types.int64, types.float64)


@intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    common = _shaped(_lane_of(_common(chosen, otherwise)), condition, chosen, otherwise)

    def emit(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_cast(context, builder, *p, common) for p in pairs))

    return common(condition, chosen, otherwise), emit


@intrinsic
def repeated(_: Any, number: Any) -> Any:
    """`number` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return repeat(builder, values[0], LANES)

    return _DOUBLES(types.float64), emit


@intrinsic
def column(_: Any, array: Any, start: Any) -> Any:
    """The `Column` that begins at `start` in a contiguous array, which must outlive it."""

    def emit(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:])

    return types.CPointer(array.dtype)(array, types.int64), emit


@intrinsic
def column_of_bits(_: Any, array: Any) -> Any:
    """An array of floats as a `Column` of the integers that their bits spell."""
    words = types.CPointer(types.Integer.from_bitwidth(array.dtype.bitwidth))

    def emit(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(words))

    return words(array), emit


def _address(context: Any, builder: Any, values: Sequence[Any]) -> Any:
    entry = builder.gep(values[0], [values[1]])
    return builder.bitcast(entry, context.get_value_type(_DOUBLES).as_pointer())


@intrinsic
def load(_: Any, source: Any, start: Any) -> Any:
    """The lanes from `start` on in a column of doubles."""

    def emit(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.load(_address(context, builder, values), align=1)

    return _DOUBLES(types.CPointer(types.float64), types.int64), emit


@intrinsic
def store(_: Any, target: Any, start: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        builder.store(values[2], _address(context, builder, values), align=1)
        return context.get_dummy_value()

    return types.none(types.CPointer(types.float64), types.int64, _DOUBLES), emit
