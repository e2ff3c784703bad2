"""Choices between numbers in a compiled loop, or entry by entry between arrays on any device.

With these, one formula serves both Numba and `fused`.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from rayrbc.core.arrays import Array, namespace


def larger(one: Array, other: Array) -> Array:
    return _library(one, other).maximum(one, other)


def smaller(one: Array, other: Array) -> Array:
    return _library(one, other).minimum(one, other)


def either(is_first: Array, first: Array, second: Array) -> Array:
    if isinstance(is_first, bool | np.bool_):
        return first if is_first else second
    return namespace(is_first).where(is_first, first, second)


def _library(one: Array, other: Array) -> Any:
    return namespace(other if isinstance(one, float) else one)


overload(larger)(lambda one, other: lambda one, other: np.maximum(one, other))
overload(smaller)(lambda one, other: lambda one, other: np.minimum(one, other))
overload(either)(
    lambda is_first, first, second: lambda is_first, first, second: first if is_first else second
)
