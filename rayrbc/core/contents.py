"""Knowing files by their whole content."""

import contextlib
import functools
import hashlib
import os

from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location, RemotePath


def content_digest(file: str | Location) -> str | None:
    """None for all but a regular file that can be read. It is read again only after a change."""
    if isinstance(file, RemotePath):
        return _tag(file)
    with contextlib.suppress(OSError):
        if os.path.isfile(file):
            return _digest(os.fspath(file), file_stamp(file))
    return None


def file_stamp(file: str | Location) -> tuple[float, ...]:
    """It changes whenever the file is written or replaced."""
    if isinstance(file, RemotePath):
        return file.stat().st_size, file.stat().st_mtime
    found = os.stat(file)
    return found.st_size, found.st_ino, found.st_mtime_ns, found.st_ctime_ns


def last_change(file: str | Location) -> float:
    """Its time. Moving an older file into this one's place counts too."""
    if isinstance(file, RemotePath):
        return file.stat().st_mtime
    with contextlib.suppress(OSError):
        found = os.stat(file)
        return max(found.st_mtime, found.st_ctime)
    return 0.0


def _tag(file: RemotePath) -> str | None:
    """Object storage has its own digest, which spares a download. Else the date stands in."""
    with contextlib.suppress(InputError, OSError), file.native() as stream:
        return ascii((file.stat().st_size, stream.metadata().get("ETag") or file.stat().st_mtime))
    return None


@functools.cache
def _digest(file: str, version: tuple[float, ...]) -> str:
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]
