"""One host's copy of a file, or of the parts in a folder, and what tells it from another."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rayrbc.core.contents import content_digest, file_stamp
from rayrbc.core.hosts import this_host
from rayrbc.core.locations import Location
from rayrbc.readers.formats import file_and_array
from rayrbc.readers.parts import files_of


class Copy(NamedTuple):
    """All that is told of it. Hosts that find the same stamp share one file system."""

    host: str
    size: int
    stamp: str
    digest: str = ""

    def __str__(self) -> str:
        return f"{self.size:,} bytes on {self.host}"


class StoredFiles:
    """Those that a place stands for on this host. `InputError` says so if there are none."""

    def __init__(self, place: Location) -> None:
        # A new `RemotePath` has forgotten the size and date that it once saw.
        place = Path(file_and_array(place)[0]) if isinstance(place, Path) else replace(place)
        self.keys = dict(files_of(place))

    def unread(self) -> Copy:
        """Without a digest, so it opens no file."""
        size = sum(file.stat().st_size for file in self.keys)
        return Copy(this_host(), size, self._joined(file_stamp))

    def copy(self) -> Copy:
        """With a digest of all its content."""
        return self.unread()._replace(digest=self._joined(content_digest))

    def _joined(self, describe: Callable[[Location], object]) -> str:
        described = [(describe(file), keys) for file, keys in self.keys.items()]
        return hashlib.sha256(ascii(described).encode()).hexdigest()[:32]
