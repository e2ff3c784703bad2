"""Several floats at once, for compiled code.

The compiler vectorises only loops much longer than a line of a point-spread function, so these
loops are vectorised by hand.
"""

import operator
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on some processors
        return False


# Lanes beyond a register's would mostly divide zeros, at the end of each short line.
SIMD_WIDTH = 8 if _has_wide_registers() else 4
HAS_QUICK_MASKS = SIMD_WIDTH == 8  # before AVX-512, a store of some lanes is slow
_NAME = f"v{SIMD_WIDTH}f64"
_FLOATS = ir.VectorType(ir.DoubleType(), SIMD_WIDTH)
_COUNTS = ir.VectorType(ir.IntType(64), SIMD_WIDTH)
_ALIGNMENT = ir.IntType(32)(8)


class _Vector(types.Type):
    pass


_vector = _Vector("SimdVector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


@intrinsic
def _load(_: Any, array: Any, first: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, mask = _place(context, builder, array, *values)
        arguments = [place, _ALIGNMENT, mask, _FLOATS(None)]
        return _call(builder, f"llvm.masked.load.{_NAME}.p0", _FLOATS, arguments)

    return _vector(array, types.int64, types.int64), emit


@intrinsic
def _store(_: Any, array: Any, first: Any, count: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, mask = _place(context, builder, array, *values[:3])
        arguments = [values[3], place, _ALIGNMENT, mask]
        _call(builder, f"llvm.masked.store.{_NAME}.p0", ir.VoidType(), arguments)

    return types.none(array, types.int64, types.int64, _vector), emit


@intrinsic
def _gather(_: Any, array: Any, indices: Any, first: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        places = context.make_array(indices)(context, builder, values[1]).data
        lanes, wide = _FLOATS(None), ir.IntType(64)
        for lane in range(SIMD_WIDTH):  # plain loads beat the gather instruction on many processors
            index = builder.load(builder.gep(places, [builder.add(values[2], wide(lane))]))
            value = builder.load(builder.gep(data, [builder.zext(index, wide)]))
            lanes = builder.insert_element(lanes, value, wide(lane))
        return lanes

    return _vector(array, indices, types.int64), emit


@intrinsic
def _filled(_: Any, value: Any) -> Any:
    return _vector(types.float64), lambda c, builder, s, values: _repeat(builder, _FLOATS, *values)


@intrinsic
def _total(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name, double = f"llvm.vector.reduce.fadd.{_NAME}", ir.DoubleType()
        return _call(builder, name, double, [double(0), *values])

    return types.float64(_vector), emit


@intrinsic
def _where_positive(_: Any, test: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = _FLOATS(None)
        return builder.select(builder.fcmp_ordered(">", values[0], zero), values[1], zero)

    return _vector(_vector, _vector), emit


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, _ = _place(context, builder, array, values[0], values[1], values[1])
        for_reading, into_all_caches, as_data = map(ir.IntType(32), (0, 3, 1))
        arguments = [place, for_reading, into_all_caches, as_data]
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)

    return types.none(array, types.int64), emit


prefetch: Any = _prefetch  # (array, index): a hint, which is harmless out of bounds
load: Any = _load  # (array, first, count): at most `count` entries; the other lanes are zero
gather: Any = _gather  # (array, indices, first): needs `SIMD_WIDTH` indices from `first` on
store: Any = _store  # (array, first, count, lanes)
filled: Any = _filled  # (value)
total: Any = _total  # (lanes)
where_positive: Any = _where_positive  # (test, lanes): zero in the other lanes


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _vector(left, right), lambda c, builder, s, two: getattr(builder, instruction)(*two)

    @overload(operation, jit_options={"forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]
        if left == right == _vector:
            return lambda left, right: apply(left, right)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _place(context: Any, builder: Any, kind: Any, array: Any, first: Any, count: Any) -> Any:
    """The address of `array[first]`, and a mask of the first `count` lanes."""
    address = builder.gep(context.make_array(kind)(context, builder, array).data, [first])
    mask = builder.icmp_signed(
        "<", _COUNTS(list(range(SIMD_WIDTH))), _repeat(builder, _COUNTS, count)
    )
    return builder.bitcast(address, _FLOATS.as_pointer()), mask


def _repeat(builder: Any, kind: Any, value: Any) -> Any:
    one = builder.insert_element(kind(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), SIMD_WIDTH)(None))


def _call(builder: Any, name: str, returns: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
