"""The one policy by which code is compiled."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit

from rayrbc.linalg.code_cache import cached, note_source
from rayrbc.linalg.compile_choice import Choice
from rayrbc.linalg.threads import run_on_threads

# Sums may be reordered, so that loops vectorise. Infinity and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_OPTIONS["no_cfunc_wrapper"] = True  # no function is passed as a value, so it would be wasted
# Counting references to the arguments of a small helper would cost more than its work.
_IN_LOOPS: dict[str, Any] = {"forceinline": True, "_nrt": False}


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile when that pays, and keep the code on disk until it or one of its helpers changes.

    Until then it runs in Python. A caller that has an array path asks its `is_spared` first. See
    `compile_choice.py`.
    """
    kernel = _dispatcher(function, **options)
    kernel.is_spared = Choice(kernel).is_spared
    return kernel


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    return cached(njit(**options, **_OPTIONS)(function))


def inlined(function: Callable[..., Any]) -> Any:
    """A helper for the inner loops of compiled code. It must not allocate."""
    note_source(function)
    return njit(**_IN_LOOPS, **_OPTIONS)(function)


def threaded(function: Any) -> Any:
    """Compile a function whose first argument is the number of parts in its `prange` loops.

    With one part, it costs what a `compiled` one does. The parts may also run one after another,
    so they must not wait for each other. Keep the loops' bodies in `compiled` helpers: the form
    for threads takes long to compile, and would also share out each array expression.
    """
    twin = FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ = f"{function.__qualname__}_on_threads"  # which names its files in the cache
    alone, shared = _dispatcher(function), _dispatcher(twin, parallel=True)

    @functools.wraps(function)
    def call(parts: int, *arguments: Any) -> Any:
        if parts == 1:
            return alone(1, *arguments)
        return run_on_threads(parts, shared, alone, (parts, *arguments))

    vars(call)["is_spared"] = Choice(alone, shared).is_spared
    return call


@inlined
def part_of(first: int, stop: int, part: int, parts: int) -> tuple[int, int]:
    """One of the nearly equal parts of a range."""
    at: Any = np.int64(part)  # `prange` counts without a sign, which would make floats of the rest
    return first + (stop - first) * at // parts, first + (stop - first) * (at + 1) // parts
