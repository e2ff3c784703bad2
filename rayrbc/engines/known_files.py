"""A run knows the files that workers open by their content, so no other can stand in for one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from rayrbc.core.errors import InputError
from rayrbc.readers.copies import Copy, StoredFiles


@dataclass
class KnownFiles:
    """`digests` are a checkpoint's, or else those of what the workers first read."""

    digests: list[str] = field(default_factory=list)
    has_compared: bool = False  # with this host's own copies

    def check(self, files: Sequence[object], read: Sequence[Copy]) -> None:
        """Of the copies that the workers have just read, one for each file."""
        for file, copy, digest in zip(files, read, self.digests, strict=False):
            if copy.digest != digest:
                raise InputError(
                    f"{file} on {copy.host} is not the file that this run began with. Put that "
                    "one back and resume, or start a new run."
                )
        if not self.has_compared:
            for file, copy in zip(files, read, strict=True):
                _compare_with_own(file, copy)
        self.digests[:], self.has_compared = [copy.digest for copy in read], True


def differing(file: object, copies: Sequence[Copy]) -> InputError:
    return InputError(
        f"{file} differs between hosts ({'; '.join(map(str, copies))}). Make the copies equal or, "
        "if each host has its own data, name each as node://HOST/PATH."
    )


def is_here(file: object) -> bool:
    return _own(file) is not None


def _own(file: object) -> StoredFiles | None:
    with suppress(InputError):
        return StoredFiles(file) if isinstance(file, Path) else None
    return None


def _compare_with_own(file: object, read: Copy) -> None:
    """This host's file is read only if the worker has a separate copy of the same size."""
    if not (own := _own(file)) or (copy := own.unread()).stamp == read.stamp:
        return
    if copy.size != read.size or own.copy().digest != read.digest:
        raise differing(file, [copy, read])
