"""A disk cache for compiled code, which the processes and users of a node share.

Unlike Numba's own, it notices an edit to any helper or constant that a function uses, reads a
folder that it may not write to, and lets only one process compile a function while others wait.
That takes Numba's internals; where they have changed, code is compiled anew in each process.
"""

import functools
import hashlib
import inspect
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from rayrbc.linalg import compile_notice

# For another process's compiler. The slowest function takes about 10 s on an idle core.
PATIENCE_SECONDS = 60.0
_CUT_SHORT = (EOFError, pickle.UnpicklingError)  # a cache's file, as when the machine crashed
_LIBRARIES = {"numba", "numpy", "llvmlite", *sys.stdlib_module_names}

functions: list[Any] = []  # all that `cached` was given
_waits_for_others = True


def cached(dispatcher: Any) -> Any:
    """Give a Numba function the cache, if there is a place for it."""
    functions.append(dispatcher)
    with suppress(ImportError, AttributeError, TypeError, RuntimeError, OSError):
        note_source(dispatcher.py_func)
        _compile_once(dispatcher)
        try:
            dispatcher._cache = _cache_class()(dispatcher.py_func)
        except RuntimeError:  # neither the installation nor the home can be written
            dispatcher._cache = _cache_class()(dispatcher.py_func, _temporary_folder())
    return dispatcher


def folder_with(dispatcher: Any, signature: tuple[Any, ...]) -> Path | None:
    """Where the cache has the function's code for these types, if it has."""
    with suppress(AttributeError):  # it has no cache
        return dispatcher._cache.folder_with(signature, dispatcher.targetctx.codegen())
    return None


def has_code(dispatcher: Any) -> bool:
    """Whether the cache has the function's code for any types."""
    with suppress(OSError, AttributeError, ImportError):
        return any(folder_with(dispatcher, types) for types in dispatcher._cache.signatures())
    return False


def target_processor() -> str:
    """Code in the cache serves only the processor that it was compiled for."""
    from numba.core.registry import cpu_target

    return str(cpu_target.target_context.codegen().magic_tuple()[1])


def _compile_once(dispatcher: Any) -> None:
    """Have one process compile what is missing, and the others then find it in the cache.

    There is no deadlock, since all take their locks in one order: first Numba's own, so that one
    thread of a process holds them all, and then each function's before those of its helpers.
    """
    from numba.core.compiler_lock import global_compiler_lock

    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock:
            if signature in dispatcher.overloads or folder_with(dispatcher, signature):
                return load_or_compile(signature)
            compile_notice.give()
            with _locked(getattr(dispatcher._cache, "lock_file", None)):
                return load_or_compile(signature)

    dispatcher.compile = in_turn


@contextmanager
def _locked(file: Path | None) -> Iterator[None]:
    """The lock only saves work, so a process that cannot have it goes on without.

    The system frees the lock of a holder that is killed. A frozen one may hold several, so a
    process that has once waited in vain does not wait again.
    """
    global _waits_for_others
    import filelock

    with ExitStack() as held:
        if file:
            seconds = PATIENCE_SECONDS if _waits_for_others else 0
            try:
                held.enter_context(filelock.FileLock(file, timeout=seconds))
            except (OSError, NotImplementedError):  # a timeout, or a file system without locks
                _waits_for_others = False
        yield


def _temporary_folder() -> str:
    folder = Path(tempfile.gettempdir(), f"rayrbc-compiled-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if (stat := folder.lstat()).st_uid != os.getuid() or stat.st_mode & 0o077:
        raise PermissionError(f"Others could put code into {folder}.")
    return str(folder)


def note_source(function: Any) -> None:
    """Read the function's file now, so that a later edit is not taken for the code that runs."""
    _source_digest(function.__module__)


@functools.cache
def _cache_class() -> Any:
    from numba.core import caching, config

    own_key = caching.FunctionCache._index_key
    settings: Any = config

    class Files(caching.IndexDataCacheFile):
        def _data_name(self, number: int) -> str:
            """Numba reuses its numbers, so a reader could find the old code under a new entry."""
            return str(super()._data_name(uuid.uuid4().int >> 64))

        def _load_index(self) -> Any:
            with suppress(*_CUT_SHORT):
                return super()._load_index()
            return {}

        def _load_data(self, name: str) -> Any:
            with suppress(*_CUT_SHORT):
                return super()._load_data(name)
            return None

        def folder_with(self, key: Any) -> Path | None:
            with suppress(KeyError, OSError, AttributeError, ImportError):
                file = Path(self._data_path(self._load_index()[key]))
                return file.parent if file.exists() else None
            return None

    class Cache(caching.FunctionCache):
        def __init__(self, function: FunctionType, folder: str | None = None) -> None:
            """New code goes to `folder`, or else where Numba would put it."""
            usual = settings.CACHE_DIR
            settings.CACHE_DIR = folder or usual
            try:
                super().__init__(function)
            finally:
                settings.CACHE_DIR = usual
            base, stamp = self._impl.filename_base, self._cache_file._source_stamp
            if isinstance(stamp, tuple):  # older Numbas go by the file's time, which images round
                stamp = _source_digest(function.__module__)
            self.lock_file = Path(self.cache_path, f"{base}.lock")
            self._cache_file = Files(self.cache_path, base, stamp)
            # Numba passes over a folder that it cannot write to, such as one in an image.
            named = caching.UserProvidedCacheLocator if settings.CACHE_DIR else None
            first = (named or caching.InTreeCacheLocator)(function, inspect.getfile(function))
            self._first_choice = Files(first.get_cache_path(), base, stamp)

        def _index_key(self, signature: Any, codegen: Any) -> Any:
            return *own_key(self, signature, codegen), _digest(self._py_func)

        def folder_with(self, signature: Any, codegen: Any) -> Path | None:
            key = self._index_key(signature, codegen)
            return self._cache_file.folder_with(key) or self._first_choice.folder_with(key)

        def signatures(self) -> set[Any]:
            places = self._cache_file, self._first_choice
            return {key[0] for files in places for key in files._load_index()}

        def _load_overload(self, signature: Any, context: Any) -> Any:
            key = self._index_key(signature, context.codegen())
            try:
                data = self._cache_file.load(key)
                if not data and self._first_choice.folder_with(key):
                    data = self._first_choice.load(key)
                return data and self._impl.rebuild(context, data)
            except (AttributeError, ImportError):  # the index names a class that has since gone
                self.flush()
                return None

        def save_overload(self, signature: Any, code: Any) -> None:
            with suppress(OSError):  # a full disk need not end the run
                super().save_overload(signature, code)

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
            for value in globals_used(function):
                yield from _ingredients(value, seen)


def globals_used(function: FunctionType) -> Iterator[Any]:
    names = sorted(names_in(function.__code__))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] not in _LIBRARIES:
            yield from (vars(value)[name] for name in names if name in vars(value))


def names_in(code: CodeType) -> set[str]:
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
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
