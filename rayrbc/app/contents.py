"""Knowing files by their whole content."""

import contextlib
import functools
import hashlib
import os
import stat
from pathlib import Path


def content_digest(file: str | Path) -> str | None:
    """None for all but a regular file that can be read. It is read again only after a change."""
    with contextlib.suppress(OSError):
        found = os.stat(file)
        if stat.S_ISREG(found.st_mode):
            return _digest(os.fspath(file), (found.st_size, found.st_mtime_ns, found.st_ctime_ns))
    return None


def last_change(file: str | Path) -> float:
    """Its time. Moving an older file into this one's place counts too."""
    with contextlib.suppress(OSError):
        found = os.stat(file)
        return max(found.st_mtime, found.st_ctime)
    return 0.0


@functools.cache
def _digest(file: str, version: tuple[int, ...]) -> str:
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]
