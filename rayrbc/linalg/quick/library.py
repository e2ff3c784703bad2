"""The functions of Python and NumPy that kernels may call.

A few `PRIMITIVES` make instructions. The rest are `REPLACED` by Python that is translated like a
kernel. As in compiled code, a division by zero raises nothing.
"""

import math
import operator
from typing import Any

import numba
import numpy as np

from rayrbc.linalg.comparisons import either, larger, smaller
from rayrbc.linalg.quick.values import (
    KIND_OF_DTYPE,
    TYPES,
    WORD,
    Array,
    Code,
    Number,
    Range,
    Unsupported,
    common_kind,
    items_of,
    kind_of,
    supported,
)


def _conversion(kind: type) -> Any:
    return lambda code, number: code.cast(number, kind)


def _real(name: str) -> Any:
    return lambda code, x: code.call(name, float, x)


def _int32(code: Code, number: Any) -> Any:
    return code.binary(
        operator.rshift, code.binary(operator.lshift, code.cast(number, int), 32), 32
    )


def _view(code: Code, number: Number, dtype: Any) -> Number:
    kind = KIND_OF_DTYPE[supported(dtype).kind]
    return Number(code.builder.bitcast(number.value, TYPES[kind]), kind)


def _abs(code: Code, x: Any) -> Any:
    if kind_of(x) is float:
        return code.call("llvm.fabs.f64", float, x)
    return code.select(code.binary(operator.lt, x, 0), _negative(code, x), x)


def _negative(code: Code, x: Any) -> Any:
    return code.binary(operator.sub, -0.0 if kind_of(x) is float else 0, x)


def _power(code: Code, base: Any, exponent: Any) -> Any:
    if type(exponent) is int and exponent == 2:
        return code.binary(operator.mul, base, base)
    if common_kind(base, exponent) is not float:
        raise Unsupported("Integers can only be squared.")
    return code.call("llvm.pow.f64", float, base, exponent)


def _quotient(code: Code, a: Any, b: Any) -> Number:
    """Rounded towards zero."""
    divide = {int: code.builder.sdiv, np.uint64: code.builder.udiv}[kind := common_kind(a, b)]
    return Number(divide(code.converted(a, kind), code.converted(b, kind)), kind)


def _range(code: Code, *given: Any) -> Range:
    if len(given) == 1:
        given = (Number(WORD(0), np.uint64) if kind_of(given[0]) is np.uint64 else 0), *given
    return Range(given[0], given[1], given[2] if len(given) > 2 else 1)


def _len(code: Code, sized: Any) -> Any:
    if isinstance(sized, Range) and sized.step == 1:
        length = code.binary(operator.sub, code.cast(sized.stop, int), sized.start)
        return code.select(code.binary(operator.gt, length, 0), length, 0)
    return sized.shape[0] if isinstance(sized, Array) else len(items_of(sized))


def _empty(code: Code, shape: Any, dtype: Any = float) -> Array:
    return code.allocated(shape if isinstance(shape, tuple) else (shape,), supported(dtype))


def _is_array(code: Code, value: Any) -> bool:
    return isinstance(value, Array)


# The functions above are called here without their first argument.
quotient: Any = _quotient
is_array: Any = _is_array


def _min(least: Any, *others: Any) -> Any:
    for other in others:
        least = either(other < least, other, least)
    return least


def _max(most: Any, *others: Any) -> Any:
    for other in others:
        most = either(other > most, other, most)
    return most


def _minimum(a: Any, b: Any) -> Any:
    return either((a <= b) | (a != a), a, b)


def _maximum(a: Any, b: Any) -> Any:
    return either((a >= b) | (a != a), a, b)


def _sign(x: Any) -> Any:
    return either(x > 0, 1, either(x < 0, -1, x))


def _round(x: Any) -> Any:
    return int(np.rint(x))


def _floor_divide(a: Any, b: Any) -> Any:
    if b == 0 or b == -1:  # the processor could trap
        return a * b
    whole = quotient(a, b)
    return whole - ((whole * b != a) & ((a < 0) != (b < 0)))


def _remainder(a: Any, b: Any) -> Any:
    return either(b == 0, b, a - a // b * b)


def _divmod(a: Any, b: Any) -> Any:
    return a // b, a % b


def _full(shape: Any, value: Any, dtype: Any = float) -> Any:
    out = np.empty(shape, dtype)
    out[:] = value
    return out


def _zeros(shape: Any, dtype: Any = float) -> Any:
    return _full(shape, 0, dtype)


def _ones(shape: Any, dtype: Any = float) -> Any:
    return _full(shape, 1, dtype)


def _empty_like(array: Any) -> Any:
    return np.empty(array.shape, array.dtype)


def _zeros_like(array: Any) -> Any:
    return _full(array.shape, 0, array.dtype)


def _copy(array: Any) -> Any:
    return _full(array.shape, array, array.dtype)


def _arange(count: Any) -> Any:
    out = np.empty(count, np.int64)
    for i in range(count):
        out[i] = i
    return out


def _searchsorted(array: Any, value: Any) -> Any:
    low, high = 0, len(array)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if array[middle] < value else (low, middle)
    return low


def _sum(array: Any) -> Any:
    total = 0 + _zeros(1, array.dtype)[0]
    for entry in array:
        total += entry
    return total


def _largest(array: Any) -> Any:
    most = array[0]
    for entry in array:
        most = _maximum(most, entry)
    return most


def _size(array: Any) -> Any:
    size = 1
    for length in array.shape:
        size *= length
    return size


def _at(operand: Any, i: Any) -> Any:
    return operand[i] if is_array(operand) else operand


def assign(array: Any, source: Any) -> None:
    """`array[:] = source`."""
    for i in range(len(array)):
        array[i] = _at(source, i)


def entry_by_entry(operation: Any, left: Any, right: Any) -> Any:
    """Arithmetic on a vector of floats."""
    out = np.empty(len(left if is_array(left) else right))
    for i in range(len(out)):
        out[i] = operation(_at(left, i), _at(right, i))
    return out


def from_the_start(index: Any, length: Any) -> Any:
    return either(index < 0, index + length, index)


def span(start: Any, stop: Any, length: Any) -> Any:
    """The first index and the length of a slice."""
    start = 0 if start is None else min(max(from_the_start(start, length), 0), length)
    stop = length if stop is None else min(from_the_start(stop, length), length)
    return start, max(stop - start, 0)


PRIMITIVES: dict[Any, Any] = {
    **dict.fromkeys((int, np.int64), _conversion(int)),
    **dict.fromkeys((np.uint64, numba.uint64), _conversion(np.uint64)),
    **dict.fromkeys((float, np.float64), _conversion(float)),
    **dict.fromkeys((math.sqrt, np.sqrt), _real("llvm.sqrt.f64")),
    **dict.fromkeys((range, numba.prange), _range),
    math.exp: _real("exp"),
    math.log: _real("log"),
    math.log1p: _real("log1p"),
    np.rint: _real("llvm.rint.f64"),
    np.int32: _int32,
    np.empty: _empty,
    abs: _abs,
    len: _len,
    either: Code.select,
    operator.neg: _negative,
    operator.not_: lambda code, x: code.binary(operator.xor, code.cast(x, bool), True),
    operator.pow: _power,
    **{function: function for function in (_view, _quotient, _is_array)},
}
REPLACED: dict[Any, Any] = {
    **dict.fromkeys((np.minimum, smaller), _minimum),
    **dict.fromkeys((np.maximum, larger), _maximum),
    min: _min,
    max: _max,
    round: _round,
    divmod: _divmod,
    operator.floordiv: _floor_divide,
    operator.mod: _remainder,
    np.sign: _sign,
    np.full: _full,
    np.zeros: _zeros,
    np.ones: _ones,
    np.empty_like: _empty_like,
    np.zeros_like: _zeros_like,
    np.arange: _arange,
    np.searchsorted: _searchsorted,
    np.size: _size,
}
METHODS: dict[str, Any] = {"copy": _copy, "sum": _sum, "max": _largest, "view": _view}
