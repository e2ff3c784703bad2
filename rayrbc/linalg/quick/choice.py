"""Which compiler's code a call runs.

Numba's serves if it is in the cache, or if the arrays are large. Otherwise the quick code does,
until it has run for about as long as Numba would take to compile. That time is estimated from
counts and not from a clock, so two processes that do the same change over at the same call.
"""

import logging
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.errors import check_choice
from rayrbc.linalg.code_cache import folder_with

log = logging.getLogger("rayrbc")

VARIABLE = "RAYRBC_COMPILER"
LARGE = 100e6  # bytes of arguments, on which even one call without threads could take long
# Rough seconds. Only their ratios matter.
A_TURN, A_WORD = 2e-9, 1e-6  # of quick code: a loop's turn, and passing a number
AN_INSTRUCTION, A_KERNEL = 1e-3, 0.2  # of Numba's compiling


def always_use_numba() -> None:
    """In this process and those that it starts, so that their rounding never changes."""
    os.environ[VARIABLE] = "numba"


def with_quick_code(dispatcher: Any) -> Any:
    """Numba asks this hook of its own only for types that it has no code for in memory."""
    if hasattr(dispatcher, "_compile_for_args"):
        dispatcher._compile_for_args = _Choice(dispatcher)
    return dispatcher


class _Choice:
    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher, self.by_numba = dispatcher, dispatcher._compile_for_args
        self.codes: dict[Any, Any] = {}  # by the arguments' description
        self.seconds = 0.0  # that they have run

    def __call__(self, *arguments: Any) -> Callable[..., Any]:
        """The function that Numba then calls with these arguments."""
        check_choice(VARIABLE, wish := os.environ.get(VARIABLE) or "auto", ("auto", "numba"))
        if wish == "auto" and _bytes_in(arguments) < LARGE:
            try:
                if quick := self._quick(arguments):
                    return quick
            except Exception as error:  # Numba then compiles it, or gives a better message
                log.debug("No quick code for %s: %r", self.dispatcher.__name__, error)
        found: Callable[..., Any] = self.by_numba(*arguments)
        return found

    def _quick(self, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
        if not self.codes and self._is_cached(arguments):
            return None  # without importing the quick compiler
        from rayrbc.linalg.quick.machine_code import MachineCode, described

        words: list[Any] = []
        if (description := described(arguments, words)) not in self.codes:
            if self.codes and self._is_cached(arguments):
                return None
            self.codes[description] = MachineCode(self.dispatcher.py_func, description)
        code = self.codes[description]
        has_time = self.seconds < A_KERNEL + AN_INSTRUCTION * code.instructions
        return partial(self._run, code, words) if has_time else None

    def _run(self, code: Any, words: list[Any], *arguments: Any) -> Any:
        result, turns = code(words)
        self.seconds += A_TURN * turns + A_WORD * len(words)
        return result

    def _is_cached(self, arguments: tuple[Any, ...]) -> bool:
        types = tuple(map(self.dispatcher.typeof_pyval, arguments))
        return bool(folder_with(self.dispatcher, types))


def _bytes_in(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_bytes_in, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0
