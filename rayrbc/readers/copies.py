"""One host's copy of a file, or of the parts in a folder, and what tells it from another."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from rayrbc.core.contents import content_digest
from rayrbc.core.hosts import this_host
from rayrbc.core.locations import Location
from rayrbc.readers.files import blamed_on
from rayrbc.readers.formats import file_and_array
from rayrbc.readers.parts import files_of

SAMPLES = 16  # stretches of a file, from its start to its end


class Copy(NamedTuple):
    """All that is told of it."""

    host: str
    size: int
    stamp: str
    digest: str

    def __str__(self) -> str:
        return f"{self.size:,} bytes on {self.host}"


class StoredFiles:
    """Those that a place stands for on this host. `InputError` says so if there are none."""

    def __init__(self, place: Location) -> None:
        place = Path(file_and_array(place)[0]) if isinstance(place, Path) else place
        self.keys = dict(files_of(place))
        self.size = sum(file.stat().st_size for file in self.keys)

    def stamp(self) -> str:
        """It opens no file. Hosts that find the same stamp share one file system."""
        return _joined(map(file_stamp, self.keys))

    def copy(self) -> Copy:
        """With a digest of all its content."""
        return self._copy(map(content_digest, self.keys))

    def sample(self, most_bytes: int) -> Copy:
        """With a digest of about so many bytes, spread over it."""
        return self._copy(_sampled(file, most_bytes // len(self.keys)) for file in self.keys)

    def _copy(self, digests: Iterable[object]) -> Copy:
        digest = _joined(zip(digests, self.keys.values(), strict=True))
        return Copy(this_host(), self.size, self.stamp(), digest)


def file_stamp(file: Location) -> tuple[float, ...]:
    """It changes whenever the file is written or replaced."""
    if isinstance(found := file.stat(), os.stat_result):
        return found.st_size, found.st_ino, found.st_mtime_ns, found.st_ctime_ns
    return found.st_size, found.st_mtime


def _sampled(file: Location, most_bytes: int) -> object:
    size, length, digest = file.stat().st_size, most_bytes // SAMPLES + 1, hashlib.sha256()
    if size <= most_bytes:
        return content_digest(file)
    with blamed_on(file), file.open("rb") as stream:
        for at in range(SAMPLES):
            stream.seek((size - length) * at // (SAMPLES - 1))
            digest.update(stream.read(length))
    return size, digest.hexdigest()


def _joined(values: Iterable[object]) -> str:
    return hashlib.sha256(ascii(list(values)).encode()).hexdigest()[:32]
