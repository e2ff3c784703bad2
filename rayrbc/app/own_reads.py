"""The files that the user's code reads in this process: data, and modules that it loads by name."""

import contextlib
import functools
import importlib.util
import os
import sys
from pathlib import Path
from types import FrameType
from typing import Any

from rayrbc.core.contents import content_digest
from rayrbc.core.installed import is_among_packages

_RAYRBC = os.path.join(Path(__file__).parents[1], "")
_APP = os.path.join(Path(__file__).parent, "")
_OF_THE_SYSTEM = ("/proc/", "/sys/", "/dev/")
_COMPILED_CODE = (".nbi", ".nbc", ".cubin")  # Numba's and CuPy's caches, which any run may extend

_read: dict[str, str | None] = {}
_written: set[str] = set()


@functools.cache
def watch() -> None:
    """Call it before that code is imported."""
    sys.addaudithook(_on_event)


def forget() -> None:
    """What happened before a command began is no part of it."""
    _read.clear()
    _written.clear()


def so_far() -> dict[str, str]:
    """Each file with the digest of what was read. One that the code also writes is no input."""
    return {
        file: digest
        for file, digest in _read.copy().items()
        if digest and file not in _written and os.path.isfile(file)
    }


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or isinstance(arguments[0], int):
        return
    if not _is_below_own_code(sys._getframe().f_back):
        return
    file, flags = os.path.abspath(os.fsdecode(arguments[0])), arguments[2]
    with contextlib.suppress(ValueError):
        file = importlib.util.source_from_cache(file) if file.endswith(".pyc") else file
    if flags & (os.O_WRONLY | os.O_RDWR):
        _written.add(file)
    elif not (_is_of_a_library(file) or file.startswith(_OF_THE_SYSTEM)):
        _read[file] = content_digest(file)


def _is_below_own_code(frame: FrameType | None) -> bool:
    """Whether the user's code stands between this frame and the command."""
    while frame and not (file := frame.f_code.co_filename).startswith(_APP):
        if file.endswith(".py") and not _is_of_a_library(file):
            return True
        frame = frame.f_back
    return False


def _is_of_a_library(file: str) -> bool:
    return file.startswith(_RAYRBC) or file.endswith(_COMPILED_CODE) or is_among_packages(file)
