"""Files on this machine or in object storage, and those that a pattern stands for."""

import fnmatch
import functools
import io
import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote

from rayrbc.core.errors import InputError
from rayrbc.core.hosts import is_on_a_node

_URI = re.compile(r"(s3|gs|gcs|abfss?|hdfs|viewfs|file)://([^/?]*)(.*?)(\?\w+=.*)?", re.DOTALL)
_WILDCARD = re.compile(r"[*?[]")
_BUFFERED_BYTES = 1 << 20  # each refill is a request


class FileStatus(NamedTuple):
    """As much of `os.stat_result` as object storage knows."""

    kind: str
    st_size: int
    st_mtime: float

    @classmethod
    def of(cls, info: Any) -> "FileStatus":
        return cls(info.type.name, info.size or 0, (info.mtime_ns or 0) / 1e9)


@dataclass(frozen=True, order=True)
class RemotePath:
    """A path in one of pyarrow's file systems, with those methods of `Path` that reading needs."""

    root: str  # such as `s3://bucket`
    parts: tuple[str, ...]
    options: str = ""  # such as `?region=eu-west-1`; they may hold a token, so are never shown
    defined_by = ("name",)  # to a checkpoint, as a file on this machine is

    def __str__(self) -> str:
        return "/".join([self.root, *self.parts])

    def __truediv__(self, name: str) -> "RemotePath":
        return replace(self, parts=(*self.parts, name))

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def suffixes(self) -> list[str]:
        return PurePosixPath(self.name).suffixes

    def stat(self) -> FileStatus:
        if "_status" not in vars(self):
            with self.in_its_system() as (system, path):
                vars(self)["_status"] = FileStatus.of(system.get_file_info(path))
        status: FileStatus = vars(self)["_status"]
        return status

    def exists(self) -> bool:
        return self.stat().kind != "NotFound"

    def is_file(self) -> bool:
        return self.stat().kind == "File"

    def is_dir(self) -> bool:
        return self.stat().kind == "Directory"

    def iterdir(self) -> Iterator["RemotePath"]:
        from pyarrow.fs import FileSelector

        with self.in_its_system() as (system, path):
            listed = system.get_file_info(FileSelector(path))
        for info in listed:
            vars(child := self / info.base_name)["_status"] = FileStatus.of(info)
            yield child

    def open(self, mode: str = "rb") -> io.BufferedReader:
        return io.BufferedReader(self.native(), _BUFFERED_BYTES)

    def native(self) -> Any:
        """The open file, as pyarrow's own readers take it."""
        with self.in_its_system() as (system, path):
            return system.open_input_file(path)

    @contextmanager
    def in_its_system(self) -> Iterator[tuple[Any, str]]:
        try:
            system, top = _file_system(f"{self.root}/{self.options}")
            yield system, posixpath.join(top, *self.parts)
        except (OSError, ValueError, NotImplementedError) as error:
            raise InputError(f"{self} cannot be reached: {error}") from error


Location: TypeAlias = Path | RemotePath


def is_uri(text: object) -> bool:
    return isinstance(text, str) and bool(_URI.fullmatch(text) or is_on_a_node(text))


def has_wildcard(path: object) -> bool:
    return bool(_WILDCARD.search(str(path)))


def located(path: Any) -> Location:
    """Of a path or a URI. The names in a URI of object storage are taken as they are written."""
    if isinstance(path, RemotePath):
        return path
    if is_on_a_node(path):
        raise InputError(
            f"{path} stays on its node, so it can only be a client's file, in problem.data of "
            "federated_logistic or federated_least_squares."
        )
    if not (uri := _URI.fullmatch(path) if isinstance(path, str) else None):
        return Path(os.path.expanduser(path))
    scheme, host, inner, options = uri.groups("")
    if scheme == "file" and host in ("", "localhost"):
        return Path(unquote(inner))
    if re.match(r"[^/]*:[^?]*@", host + inner):
        raise InputError(
            f"A {scheme}:// URI must not hold a password, since settings are saved with each run. "
            "Give it in the environment, as with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    return RemotePath(f"{scheme}://{host}", tuple(filter(None, inner.split("/"))), options)


def matches(pattern: Location) -> list[Location]:
    """Itself if it exists, or else what it matches, in order. `**` stands for any folders."""
    if _exists(pattern):
        return [pattern]
    if not has_wildcard(pattern):
        return []
    base = fixed_part(pattern)
    found = _matching(base, pattern.parts[len(base.parts) :])
    return sorted(set(found), key=lambda match: match.parts)


def fixed_part(pattern: Location) -> Location:
    """The folder above its first wildcard. One that is really called `runs[2]` has none."""
    base: Location = replace(pattern, parts=()) if isinstance(pattern, RemotePath) else Path()
    for name in pattern.parts:
        if has_wildcard(name) and not _exists(base / name):
            break
        base /= name
    return base


def children(folder: Location) -> list[Location]:
    try:
        return sorted(folder.iterdir(), key=lambda child: child.name)
    except OSError as error:
        raise InputError(f"{folder} cannot be opened: {error.strerror}.") from error


def files_under(path: Location) -> list[Location]:
    """Itself if it is a file, or else those at any depth in it."""
    if not path.is_dir():
        return [path] if path.is_file() else []
    if isinstance(path, Path):  # without following links, which may lead in a circle
        return [file for file in sorted(path.rglob("*")) if file.is_file()]
    return [file for child in children(path) for file in files_under(child)]


def _exists(path: Location) -> bool:
    return path.exists() if isinstance(path, RemotePath) else os.path.exists(path)


def _matching(base: Location, names: tuple[str, ...]) -> Iterator[Location]:
    if not names:
        yield base
    elif _exists(base) and base.is_dir():
        name, rest = names[0], names[1:]
        if name == "**" and rest:
            yield from _matching(base, rest)
            rest = names
        for child in children(base):
            is_hidden = child.name.startswith(".") > name.startswith(".")
            if child.name == name or (fnmatch.fnmatchcase(child.name, name) and not is_hidden):
                yield from _matching(child, rest)


@functools.cache
def _file_system(uri: str) -> tuple[Any, str]:
    from pyarrow.fs import FileSystem

    system, top = FileSystem.from_uri(uri)
    return system, top or "/" * (system.type_name == "hdfs")
