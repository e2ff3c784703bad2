"""Whether a kernel is worth compiling yet.

Numba takes seconds for a kernel with which a small problem then spends milliseconds. So one that
is not in the cache is spared: its caller takes the array path, or else its source runs in Python.
That ends once it has taken about as long as compiling would. The time is estimated from counts and
not from a clock, so two processes that do the same change over at the same call.
"""

import dis
import logging
import os
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from types import FunctionType
from typing import Any

import numpy as np

from rayrbc.core.errors import check_choice
from rayrbc.linalg.code_cache import globals_used, has_code
from rayrbc.linalg.uncompiled import A_NUMPY_CALL, AN_ENTRY, allowance, count, in_python

log = logging.getLogger("rayrbc")

VARIABLE = "RAYRBC_COMPILER"
LARGE = 4e6  # entries of the arrays in a call, which is then compiled at once
MOST_READ = 4e7  # entries in one use of an array path, whose temporaries take memory
LONGEST_CALL = 0.2  # seconds; few kernels are called only once
A_KERNEL, AN_INSTRUCTION = 0.2, 1.5e-3  # rough seconds to compile
A_CALL = 5e-5  # to reach the source through Numba's dispatcher


def always_use_numba() -> None:
    """In this process and those that it starts, so that their rounding never changes."""
    os.environ[VARIABLE] = "numba"


class Choice:
    """For the dispatchers of one function. Once it has chosen Numba, that is final."""

    def __init__(self, *dispatchers: Any) -> None:
        self.dispatchers = dispatchers  # under NUMBA_DISABLE_JIT they are plain functions
        self.source = getattr(dispatchers[0], "py_func", dispatchers[0])
        self.seconds = 0.0  # that have been spent without compiled code
        for one in dispatchers:  # Numba asks this hook only for types that it has no code for
            if hasattr(one, "_compile_for_args"):
                one._compile_for_args = partial(self._code_for, one._compile_for_args)

    def is_spared(self, entries: float, calls: float = 10) -> bool:
        """Whether to take an array path that reads so many entries in so many calls of NumPy."""
        if self._is_open:
            seconds = AN_ENTRY * entries + A_NUMPY_CALL * calls
            self._is_open = entries < MOST_READ and seconds < self._seconds_allowed()
            self.seconds += seconds
        return self._is_open

    @cached_property
    def _is_open(self) -> bool:
        check_choice(VARIABLE, wish := os.environ.get(VARIABLE) or "auto", ("auto", "numba"))
        return wish == "auto" and not any(map(has_code, self.dispatchers))

    @cached_property
    def _seconds_to_compile(self) -> float:
        return A_KERNEL + AN_INSTRUCTION * _instructions(self.source, set())

    def _seconds_allowed(self) -> float:
        return min(LONGEST_CALL, self._seconds_to_compile - self.seconds)

    def _code_for(self, by_numba: Any, *arguments: Any) -> Callable[..., Any]:
        """The function that Numba then calls with these arguments."""
        if self._is_open and sum(array.size for array in _arrays_in(arguments)) < LARGE:
            return partial(self._run, by_numba)
        self._is_open = False
        found: Callable[..., Any] = by_numba(*arguments)
        return found

    def _run(self, by_numba: Any, *arguments: Any) -> Any:
        """A call that is too long, or that raises where Numba might not, is undone and compiled."""
        before = [(one, one.copy()) for one in _arrays_in(arguments) if one.flags.writeable]
        allowance.seconds = allowed = self._seconds_allowed()
        try:
            count(A_CALL + AN_ENTRY * sum(one.size for one, _ in before))
            with np.errstate(all="ignore"):
                found = _plain(in_python(self.source)(*arguments))
            self.seconds += allowed - allowance.seconds
            return found
        except Exception as error:
            log.debug("Compiling %s, after %r.", self.source.__name__, error)
        for array, copy in before:
            array[...] = copy
        self._is_open = False
        return by_numba(*arguments)(*arguments)


def _instructions(function: FunctionType, seen: set[FunctionType]) -> int:
    """With those of its helpers."""
    seen.add(function)
    helpers = (getattr(value, "py_func", function) for value in globals_used(function))
    own = len(list(dis.get_instructions(function)))
    return own + sum(_instructions(helper, seen) for helper in helpers if helper not in seen)


def _arrays_in(value: Any) -> Iterator[Any]:
    for item in value:
        if isinstance(item, tuple):
            yield from _arrays_in(item)
        elif isinstance(item, np.ndarray):
            yield item


def _plain(value: Any) -> Any:
    """Numba returns Python's numbers."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value
