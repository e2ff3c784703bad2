"""`exp`, `log1p` and the soft threshold without a call or a branch, so that loops vectorise.

The C library's, which NumPy too uses on most processors, take one number at a time. These are
right to a few units in the last place of the argument or of the result.
"""

import math
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace, read_only
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.linalg.uncompiled import instead_of

LARGEST_POWER = 600.0  # beyond it `exp` is level, which keeps products with it normal numbers
LONG = 500  # entries, which are worth a compiled call
_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_SHIFT = 2.0**52  # the last bits of a whole number plus this are that number
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


def exp_of(array: Array) -> Array:
    """Of each entry, on any device."""
    if not isinstance(array, np.ndarray):
        return namespace(array).exp(array)
    return _each(read_only(array), False) if _is_long(array) else np.exp(array)


def log1p_of(vector: Array) -> Any:
    if not isinstance(vector, np.ndarray):
        return namespace(vector).log1p(vector)
    return _each(read_only(vector), True) if _is_long(vector) else np.log1p(vector)


def _is_long(array: Vector) -> bool:
    return array.size >= LONG and array.ndim == 1 and not _each.is_spared(3 * array.size, 1)


def soft_threshold_of(array: Array, cut: Array) -> Array:
    """Each entry brought towards zero by up to `cut`, on any device."""
    xp = namespace(array)
    return array - xp.minimum(xp.maximum(array, -cut), cut)


@inlined
def soft_threshold(x: float, cut: float) -> float:
    return x - min(max(x, -cut), cut)


def shrunk_slope_of(slope: Vector, pull: Vector, cut: Vector) -> Any:
    """`pull - soft_threshold_of(pull - slope, cut)`, where a large pull cannot swamp the rest."""
    return np.clip(pull, slope - cut, slope + cut)


@inlined
def shrunk_slope(slope: float, pull: float, cut: float) -> float:
    return min(max(pull, slope - cut), slope + cut)


@compiled
def _each(x: Vector, logarithms: bool) -> Vector:
    out = np.empty(len(x))
    for i in range(len(x) if logarithms else 0):
        out[i] = log1p(x[i])
    for i in range(0 if logarithms else len(x)):
        out[i] = exp(x[i])
    return out


@inlined
def exp(x: float) -> Any:
    x = LARGEST_POWER if x > LARGEST_POWER else x
    x = -LARGEST_POWER if x < -LARGEST_POWER else x
    twos = np.rint(x * (1 / _LOG_2))
    r, c = x - twos * _LOG_2, _EXP_SERIES
    square = r * r
    even, odd = c[12], c[13]
    for k in range(10, -1, -2):
        even, odd = even * square + c[k], odd * square + c[k + 1]
    return (even + r * odd) * number_of(bits_of(twos + (_SHIFT + 1023)) << 52)


@inlined
def log1p(x: float) -> Any:
    bits = bits_of(1 + x)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    rest = x if twos == 0 else number_of(bits - (twos << 52)) - 1
    ratio, series = rest / (2 + rest), 0.0
    for k in range(9, -1, -1):
        series = series * (ratio * ratio) + _ATANH_SERIES[k]
    beyond = -np.inf if x == -1 else x if x > 0 else np.nan
    return np.int32(twos) * _LOG_2 + ratio * series if (x > -1) & (x < np.inf) else beyond


instead_of(exp)(lambda x: np.exp(np.minimum(np.maximum(x, -LARGEST_POWER), LARGEST_POWER)))
instead_of(log1p)(lambda x: np.log1p(x))


@inlined
def bits_of(x: float) -> Any:
    return np.float64(x).view(np.int64)


@inlined
def number_of(bits: int) -> Any:
    return np.int64(bits).view(np.float64)
