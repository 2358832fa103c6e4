"""The instructions behind `lanes`, as Numba's intrinsics."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bandfuse.kernels.lanes import LANES

_BITS = [bit for bit in (8, 4, 2, 1) if bit < LANES]
_FLOATS, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_typed: Callable[[Callable[..., Any]], Any] = intrinsic


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _shuffled(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, LANES)(picks))


def _repeated(builder: Any, number: Any) -> Any:
    one = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, _INDEX(0))
    return _shuffled(builder, one, one, [0] * LANES)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    return _repeated(builder, context.cast(builder, value, kind, types.float32))


class _Run:
    """The code that reaches `LANES` elements of a float32 or uint16 array from an index on."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any, down: int = 0) -> None:
        model = context.data_model_manager[kinds[0]]
        data, shape, strides = (
            model.get(builder, values[0], field) for field in ("data", "shape", "strides")
        )
        shape = cgutils.unpack_tuple(builder, shape)
        strides = cgutils.unpack_tuple(builder, strides) if kinds[0].layout != "C" else ()
        parts = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
        index = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
        index[0] = builder.add(index[0], index[0].type(down))
        self._builder, self._is_float = builder, kinds[0].dtype == types.float32
        self._kind = _FLOATS if self._is_float else ir.VectorType(ir.IntType(16), LANES)
        self._name = f"v{LANES}{'f32' if self._is_float else 'i16'}.p0"
        first = cgutils.get_item_pointer2(
            context, builder, data, shape, strides, kinds[0].layout, index
        )
        self._pointer = builder.bitcast(first, self._kind.as_pointer())
        self._place = self._pointer, index[-1], shape[-1]

    def load(self, checked: bool) -> Any:
        builder = self._builder
        if checked:
            value = _call_shared(builder, _load_checked, self._name, self._kind, *self._place)
        else:
            value = builder.load(self._pointer, align=1)
        return value if self._is_float else builder.uitofp(value, _FLOATS)

    def store(self, value: Any, checked: bool) -> None:
        builder = self._builder
        value = value if self._is_float else builder.fptoui(value, self._kind)
        if checked:
            _call_shared(builder, _store_checked, self._name, ir.VoidType(), *self._place, value)
        else:
            builder.store(value, self._pointer, align=1)


def _call_shared(builder: Any, emit: Any, suffix: str, result: Any, *values: Any) -> Any:
    """Code that is written once in a module, and that LLVM copies. Python would take longer."""
    name = f"{emit.__name__}.{suffix}"
    if name not in builder.module.globals:
        kind = ir.FunctionType(result, [value.type for value in values])
        function = ir.Function(builder.module, kind, name)
        function.linkage = "internal"
        function.attributes.add("alwaysinline")
        emit(ir.IRBuilder(function.append_basic_block()), suffix, *function.args)
    return _call(builder, name, result, *values)


def _load_checked(builder: Any, suffix: str, pointer: Any, start: Any, width: Any) -> None:
    kind = builder.function.ftype.return_type
    with _if_inside(builder, start, width):
        builder.ret(builder.load(pointer, align=1))
    rest = pointer, _INDEX(1), _mask(builder, start, width), kind(None)
    builder.ret(_call(builder, f"llvm.masked.load.{suffix}", kind, *rest))


def _store_checked(
    builder: Any, suffix: str, pointer: Any, start: Any, width: Any, value: Any
) -> None:
    with _if_inside(builder, start, width):
        builder.store(value, pointer, align=1)
        builder.ret_void()
    rest = value, pointer, _INDEX(1), _mask(builder, start, width)
    _call(builder, f"llvm.masked.store.{suffix}", ir.VoidType(), *rest)
    builder.ret_void()


def _if_inside(builder: Any, start: Any, width: Any) -> Any:
    starts, none = builder.sub(width, width.type(LANES - 1)), width.type(0)
    starts = builder.select(builder.icmp_signed(">", starts, none), starts, none)
    return builder.if_then(builder.icmp_unsigned("<", start, starts), likely=True)


def _mask(builder: Any, start: Any, width: Any) -> Any:
    start, width = (_repeated(builder, builder.trunc(value, _INDEX)) for value in (start, width))
    return builder.icmp_unsigned("<", builder.add(start, start.type(list(range(LANES)))), width)


def _is_reachable(array: Any, index: Any) -> bool:
    return array.dtype in (types.float32, types.uint16) and len(index) == array.ndim


def _loader(checked: bool) -> Any:
    def function(_: Any, array: Any, index: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _Run(context, builder, signature.args, values).load(checked)

        return (_LANES(array, index), code) if _is_reachable(array, index) else None

    return _typed(function)


def _storer(checked: bool) -> Any:
    def function(_: Any, array: Any, index: Any, value: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
            _Run(context, builder, signature.args, values).store(values[2], checked)

        return (types.void(array, index, _LANES), code) if _is_reachable(array, index) else None

    return _typed(function)


load, store = _loader(checked=True), _storer(checked=True)
peek, poke = _loader(checked=False), _storer(checked=False)


@_typed
def turn_square(_: Any, image: Any, corner: Any, out: Any, place: Any, add: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, target = (
            [_Run(context, builder, signature.args[part], values[part], k) for k in range(LANES)]
            for part in (slice(0, 2), slice(2, 4))
        )
        columns = _turned(builder, [run.load(False) for run in source])
        with builder.if_else(values[4]) as (adding, setting):
            with adding:
                for run, column in zip(target, columns, strict=True):
                    run.store(builder.fadd(run.load(False), column), False)
            with setting:
                for run, column in zip(target, columns, strict=True):
                    run.store(column, False)

    return types.void(image, corner, out, place, types.boolean), code


def _turned(builder: Any, rows: list[Any]) -> list[Any]:
    """Each round swaps one bit of the row's number with that bit of the lane's."""
    for bit in _BITS:
        rows = [
            _shuffled(
                builder,
                rows[row & ~bit],
                rows[row | bit],
                [(lane & ~bit | row & bit) + LANES * bool(lane & bit) for lane in range(LANES)],
            )
            for row in range(LANES)
        ]
    return rows


def _unary(emit: Callable[[Any, Any], Any], result: Any = _LANES) -> Any:
    def function(_: Any, value: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, _as_lanes(context, builder, values[0], value))

        return result(value), code

    return _typed(function)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def function(_: Any, first: Any, second: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            both = zip(values, signature.args, strict=True)
            return emit(builder, *(_as_lanes(context, builder, *one) for one in both))

        return _LANES(first, second), code

    return _typed(function)


def _summed(builder: Any, value: Any) -> Any:
    for half in _BITS:
        other = _shuffled(builder, value, value, [lane ^ half for lane in range(LANES)])
        value = builder.fadd(value, other, flags=["contract"])
    return builder.extract_element(value, _INDEX(0))


def _inverse_root(builder: Any, value: Any) -> Any:
    """Halving the exponent gives a first guess, and Newton's method one more."""
    bits = builder.bitcast(value, ir.VectorType(_INDEX, LANES))
    halved = builder.sub(bits.type(0x5F375A86), builder.lshr(bits, bits.type(1)))
    guess = builder.bitcast(halved, _FLOATS)
    times = partial(builder.fmul, flags=["contract"])
    excess = times(times(times(value, _FLOATS(0.5)), guess), guess)
    return times(guess, builder.fsub(_FLOATS(1.5), excess, flags=["contract"]))


splat = _unary(lambda builder, value: value)
root = _unary(lambda builder, value: _call(builder, f"llvm.sqrt.v{LANES}f32", _FLOATS, value))
inverse_root = _unary(_inverse_root)
total = _unary(_summed, types.float32)
above = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _FLOATS))
greater = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
lesser = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))


def _define(instruction: str, *operators: Any) -> None:
    """Products may fuse with sums, but nothing is reordered: pixels must repeat exactly."""

    def result(first: Any, second: Any) -> Any:
        return _LANES if _LANES in (first, second) else None

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = (
            _as_lanes(context, builder, *one) for one in zip(values, signature.args, strict=True)
        )
        return getattr(builder, instruction)(*both, flags=["contract"])

    for one in operators:
        type_callable(one)(lambda _: result)
        for other in _LanesType, types.Number, types.Boolean:
            lower_builtin(one, _LanesType, other)(code)
            lower_builtin(one, other, _LanesType)(code)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
