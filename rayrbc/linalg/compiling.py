"""The one policy by which code is compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

from rayrbc.linalg.code_cache import cached, note_source

# Sums may be reordered, so that loops vectorise. Infinity and NaN keep their meaning.
ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# Counting references to the arguments of a small helper would cost more than its work.
_IN_LOOPS: dict[str, Any] = {"forceinline": True, "_nrt": False}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the code on disk until it or one of its helpers changes."""
    return cached(njit(**ARITHMETIC)(function))


def inlined(function: Callable[..., Any]) -> Any:
    """A helper for the inner loops of compiled code. It must not allocate."""
    note_source(function)
    return njit(**_IN_LOOPS, **ARITHMETIC)(function)
