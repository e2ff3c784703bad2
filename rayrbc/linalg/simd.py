"""Several floats at once, for compiled code.

The compiler vectorises only loops much longer than a line of a point-spread function, so these
loops are vectorised by hand. Without that, a pass of deblurring or tomography takes twice as long.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic, models, overload, register_model

from rayrbc.linalg.uncompiled import instead_of


def _has_wide_registers() -> bool:
    settings: Any = config
    if settings.CPU_FEATURES is not None:  # the code is for other processors too
        return bool("+avx512f" in settings.CPU_FEATURES or settings.CPU_NAME == "x86-64-v4")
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


def _instruction(returns: Any) -> Callable[[Callable[..., Any]], Any]:
    """For a function of LLVM's builder and values, in which an array is its first address."""

    def define(emit: Callable[..., Any]) -> Any:
        def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            return emit(builder, *given)

        @intrinsic
        @functools.wraps(emit)
        def typed(_: Any, *kinds: Any) -> Any:
            widened = (types.int64 if isinstance(kind, types.Integer) else kind for kind in kinds)
            return returns(*widened), lowered

        return typed

    return define


@_instruction(_vector)
def load(builder: Any, array: Any, first: Any, count: Any) -> Any:
    """At most `count` entries. The other lanes are zero."""
    place, mask = _place(builder, array, first, count)
    arguments = [place, _ALIGNMENT, mask, _FLOATS(None)]
    return _call(builder, f"llvm.masked.load.{_NAME}.p0", _FLOATS, arguments)


@_instruction(types.none)
def store(builder: Any, array: Any, first: Any, count: Any, lanes: Any) -> None:
    place, mask = _place(builder, array, first, count)
    _call(builder, f"llvm.masked.store.{_NAME}.p0", ir.VoidType(), [lanes, place, _ALIGNMENT, mask])


@_instruction(_vector)
def gather(builder: Any, array: Any, indices: Any, first: Any) -> Any:
    """It needs `SIMD_WIDTH` indices from `first` on."""
    lanes, wide = _FLOATS(None), ir.IntType(64)
    for lane in range(SIMD_WIDTH):  # plain loads beat the gather instruction on many processors
        index = builder.load(builder.gep(indices, [builder.add(first, wide(lane))]))
        value = builder.load(builder.gep(array, [builder.zext(index, wide)]))
        lanes = builder.insert_element(lanes, value, wide(lane))
    return lanes


@_instruction(_vector)
def filled(builder: Any, value: Any) -> Any:
    return _repeat(builder, _FLOATS, value)


@_instruction(types.float64)
def total(builder: Any, lanes: Any) -> Any:
    double = ir.DoubleType()
    return _call(builder, f"llvm.vector.reduce.fadd.{_NAME}", double, [double(0), lanes])


@_instruction(_vector)
def where_positive(builder: Any, test: Any, lanes: Any) -> Any:
    """Zero in the other lanes."""
    zero = _FLOATS(None)
    return builder.select(builder.fcmp_ordered(">", test, zero), lanes, zero)


@_instruction(types.none)
def prefetch(builder: Any, array: Any, index: Any) -> None:
    """A hint, which is harmless out of bounds."""
    place = builder.bitcast(builder.gep(array, [index]), _FLOATS.as_pointer())
    for_reading, into_all_caches, as_data = map(ir.IntType(32), (0, 3, 1))
    arguments = [place, for_reading, into_all_caches, as_data]
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)


@instead_of(prefetch)
def _(array: Any, index: Any) -> None:
    pass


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


def _place(builder: Any, array: Any, first: Any, count: Any) -> Any:
    """The address of `array[first]`, and a mask of the first `count` lanes."""
    address = builder.gep(array, [first])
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
