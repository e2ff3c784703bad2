"""A disk cache for compiled code that notices an edit to any helper or constant that it uses.

Numba's own looks at the function's file alone. Extending it takes Numba's internals; where they
have changed, code is compiled anew in each process.
"""

import functools
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = {"numba", "numpy", "llvmlite", *sys.stdlib_module_names}


def cached(dispatcher: Any) -> Any:
    """Give a Numba function the cache, if there is a place for it."""
    with suppress(ImportError, AttributeError, TypeError, RuntimeError, OSError):
        note_source(dispatcher.py_func)
        try:
            dispatcher._cache = _cache_class()(dispatcher.py_func)
        except RuntimeError:  # neither the installation nor the home can be written
            dispatcher._cache = _in_the_temporary_folder(dispatcher.py_func)
    return dispatcher


def _in_the_temporary_folder(function: FunctionType) -> Any:
    from numba.core import config

    folder = Path(tempfile.gettempdir(), f"rayrbc-compiled-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if (stat := folder.lstat()).st_uid != os.getuid() or stat.st_mode & 0o077:
        raise PermissionError(f"Others could put code into {folder}.")
    settings: Any = config
    before, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
    try:
        return _cache_class()(function)
    finally:
        settings.CACHE_DIR = before


def note_source(function: Any) -> None:
    """Read the function's file now, so that a later edit is not taken for the code that runs."""
    _source_digest(function.__module__)


@functools.cache
def _cache_class() -> Any:
    from numba.core.caching import FunctionCache

    own_key = FunctionCache._index_key

    class Cache(FunctionCache):
        def _index_key(self, signature: Any, codegen: Any) -> Any:
            return *own_key(self, signature, codegen), _digest(self._py_func)

        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                return super().load_overload(signature, context)
            except (AttributeError, ImportError):  # the index names a class that has since gone
                self.flush()
                return None

    return Cache


def _digest(function: FunctionType) -> str:
    return hashlib.sha256("\n".join(_ingredients(function, set())).encode()).hexdigest()


def _ingredients(subject: Any, seen: set[int]) -> Iterator[str]:
    """The constants that a function reaches, and the digests of its helpers' files."""
    subject = inspect.getattr_static(subject, "py_func", subject)
    if isinstance(subject, np.ndarray):
        yield repr(subject.tolist())
    elif isinstance(subject, bool | int | float | str | tuple):
        yield repr(subject)
    elif callable(subject) and id(subject) not in seen and not _is_from_library(subject):
        seen.add(id(subject))
        yield _source_digest(subject.__module__)
        if isinstance(function := inspect.unwrap(subject), FunctionType):
            for value in _globals_used(function):
                yield from _ingredients(value, seen)


def _globals_used(function: FunctionType) -> Iterator[Any]:
    names = sorted(_names(function.__code__))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] not in _LIBRARIES:
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _is_from_library(subject: Any) -> bool:
    return (getattr(subject, "__module__", None) or "numpy").partition(".")[0] in _LIBRARIES


@functools.cache
def _source_digest(module: str) -> str:
    try:
        source = Path(sys.modules[module].__file__ or "").read_bytes()
    except (KeyError, AttributeError, OSError):
        return module
    return hashlib.sha256(source).hexdigest()
