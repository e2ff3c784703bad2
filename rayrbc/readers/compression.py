"""Unpacking gzip, bzip2 and xz, within a limit on how much a small file may hold."""

import bz2
import functools
import gzip
import io
import lzma
from typing import Any

from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location
from rayrbc.readers import limits

_FORMATS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
SIGNATURES = tuple(_FORMATS)
_STEP = 1 << 20  # bytes


def unpacked(path: Location, packed: io.BufferedReader) -> io.BufferedReader:
    """The content of `packed`, which is the open file `path` and starts with a signature."""
    return io.BufferedReader(_Guarded(path, packed))


class _Metered(io.RawIOBase):
    """`excess` is the most by which a stretch that ends here has outgrown `MAX_COMPRESSION`."""

    def __init__(self, packed: io.BufferedReader) -> None:
        start = packed.peek(8)
        module = next(module for mark, module in _FORMATS.items() if start.startswith(mark))
        self._packed, self._content = packed, module.open(packed)
        self.excess = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return int(self._content.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        before = self._packed.tell()
        count: int = self._content.readinto(memoryview(buffer)[:_STEP])
        allowed = limits.MAX_COMPRESSION * (self._packed.tell() - before)
        self.excess = max(self.excess + count - allowed, 0)
        return count


class _Guarded(_Metered):
    """Looks ahead at the first sign of excess, since parsing costs far more than unpacking."""

    def __init__(self, path: Location, packed: io.BufferedReader) -> None:
        super().__init__(packed)
        self._check = functools.partial(_check_whole, path, path.stat().st_mtime)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._check()
        return super().seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        if self.excess > limits.FREELY_UNPACKED_BYTES // 32:
            self._check()
        return super().readinto(buffer)


@functools.lru_cache(maxsize=16)
def _check_whole(path: Location, version: float) -> None:
    with path.open("rb") as packed, _Metered(packed) as content:
        while content.read(_STEP):
            if content.excess > limits.FREELY_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the limit of {limits.MAX_COMPRESSION} times its "
                    f"size plus {limits.FREELY_UNPACKED_BYTES / 1e6:g} MB. If it is meant to be "
                    "so large, unpack it first."
                )
