"""Bringing values from a GPU to the host. What is on the host already stays as it is."""

import copy
from typing import Any

import numpy as np

from rayrbc.core.arrays import CUPY, Array, is_on_a_gpu
from rayrbc.linalg.sharded import each, mapped, total


def fetched(*values: Any) -> Any:
    """Floats and arrays of floats, which may be in tuples, in one copy."""
    there: list[Array] = []
    mapped(lambda one: there.append(one) if is_on_a_gpu(one) else None, values)
    if not there:
        return values
    flat = CUPY.concat([one.reshape(-1) for one in there]).get()
    pieces = iter(np.split(flat, np.cumsum([one.size for one in there])))
    return mapped(
        lambda one: next(pieces).reshape(one.shape)[()] if is_on_a_gpu(one) else one, values
    )


def totals(*values: Any) -> Any:
    """The sums of sharded values, in one copy from each shard and one exchange."""
    return total(each(fetched, *values))


def on_host(value: Any) -> Any:
    """An array, or an object whose attributes are arrays. It may be sharded."""
    return each(_on_host, value)


def count_of(mask: Array) -> int:
    """The true entries of a mask, which may be sharded."""
    return int(total(each(_count, mask)))


def _on_host(value: Any) -> Any:
    if is_on_a_gpu(value):
        return value.get()
    there = {name: one for name, one in getattr(value, "__dict__", {}).items() if is_on_a_gpu(one)}
    if there:
        vars(value := copy.copy(value)).update({name: one.get() for name, one in there.items()})
    return value


def _count(mask: Array) -> int:
    """CuPy takes seconds to compile its first reduction of booleans."""
    return int(mask.astype(float).sum() if is_on_a_gpu(mask) else np.count_nonzero(mask))
