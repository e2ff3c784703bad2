"""Samples that are kept in parts: in a folder, a list or a pattern of files, here or at a URI."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from rayrbc.core.errors import InputError
from rayrbc.core.locations import (
    Location,
    RemotePath,
    children,
    fixed_part,
    has_wildcard,
    is_uri,
    located,
    matches,
)
from rayrbc.readers.arrow_part import DatasetPart, ParquetPart, is_arrow
from rayrbc.readers.files import NoRows, existing_file, is_path
from rayrbc.readers.formats import TABLES, Format, Source, format_of, identify
from rayrbc.readers.headings import folded
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.table_scan import TablePart
from rayrbc.readers.tables import Table
from rayrbc.readers.text_part import TextPart

_KINDS = {Format.PARQUET: "Parquet", Format.TABLE: "plain text", Format.LIBSVM: "LIBSVM"}
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
# These keep the files of earlier versions beside today's.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


class PartFiles:
    """The files that some paths stand for, in order, each with the keys in its folders' names."""

    def __init__(self, paths: Sequence[Any]) -> None:
        places = list(map(located, paths))
        self.where = f"{places[0]}" + f" with {len(places) - 1} more" * (len(places) > 1)
        places = [one.absolute() if isinstance(one, Path) else one for one in places]  # for workers
        self.keys: dict[Location, dict[str, str]] = {}
        for file, keys in (pair for place in places for pair in files_of(place)):
            if file in self.keys:
                raise InputError(f"{file} is given twice, so its rows would count twice.")
            self.keys[file] = keys
        formats = {file: found for file in self.keys if (found := _format_of_part(file))}
        self.files, self.format = list(formats), _common_format(self.where, formats)

    def __str__(self) -> str:
        return self.where

    def table(self, rules: RowRules) -> Table:
        parts = self._typed if self.format is Format.PARQUET else self._texts(rules)
        if not parts:
            raise InputError(f"{self} holds no rows.")
        for part in parts:  # some writers store a key in the files as well
            own, keys = set(map(folded, part.names or ())), self.keys[part.where]
            part.keys = {key: value for key, value in keys.items() if folded(key) not in own}
        return Table(self.where, parts, rules)

    @cached_property
    def _typed(self) -> list[TablePart]:
        return [part for part in map(ParquetPart, self.files) if part.likely_height]

    def _texts(self, rules: RowRules) -> list[TablePart]:
        """The first part shows what a header is. One that holds only that is passed over."""
        parts: list[TablePart] = []
        empty = []
        for file in self.files:
            try:
                parts.append(TextPart(file, rules.after(parts[0].names) if parts else rules))
            except NoRows as error:
                empty.append(error)
        names = set(map(folded, parts[0].names or ())) if parts else set()
        for odd in (error for error in empty if not {*map(folded, error.cells)} <= {"", *names}):
            raise odd
        return parts


def gathered(data: Any) -> Any:
    """The same data, ready to be read several times: parts are listed, and streams are taken in."""
    if is_arrow(data):
        return DatasetPart(data)
    if is_path(data):
        return PartFiles([data]) if is_in_parts(data) else data
    if type(data) not in (list, tuple) or not data:
        return data
    if all(map(is_path, data)) and not _is_a_pair(data):
        return PartFiles(data)
    has_features = len(data) == 2 and (is_path(data[0]) or is_arrow(data[0]))
    return (gathered(data[0]), data[1]) if has_features else data


def table_of(data: Any, rules: RowRules) -> Table | None:
    """Of data that were `gathered`, if they are a table."""
    if isinstance(data, DatasetPart):
        return Table(data.where, [data], rules)
    source = data if isinstance(data, PartFiles) else identify(data) if is_path(data) else None
    return source.table(rules) if source and source.format in TABLES else None


def is_in_parts(path: Any) -> bool:
    """Whether it is more than a file on this machine."""
    if is_uri(path) or isinstance(place := located(path), RemotePath) or os.path.isdir(place):
        return True
    names = str(place), str(place).rpartition(":")[0]  # as in `data.npz:X`
    return has_wildcard(place) and not any(map(os.path.exists, names))


def members(place: Location, are_parts: bool = False) -> list[Location]:
    """What a folder holds or a pattern matches, without markers such as `_SUCCESS`."""
    if (found := matches(place)) == [place] and place.is_dir():
        held = children(place)
        _refuse_versions(place, {child.name for child in held})
        return [child for child in held if _is_data_name(child.name, are_parts)]
    if isinstance(place, Path) and (found == [place] or not (found or "*" in str(place))):
        return [existing_file(place)]
    below = len(fixed_part(place).parts)
    found = [one for one in found if all(_is_data_name(n, are_parts) for n in one.parts[below:])]
    if not found:
        raise InputError(f"No file {'matches' if has_wildcard(place) else 'exists at'} {place}.")
    matched = {one.parts for one in found}  # `**/*` matches folders, and again what is in them
    return [one for one in found if one.parts[:-1] not in matched]


def stored_bytes(place: Location) -> int:
    """Of a file or its parts, without opening any. 0 if they are not within reach."""
    with contextlib.suppress(InputError):
        return sum(file.stat().st_size for file, _ in files_of(place))
    return 0


def _is_a_pair(paths: Sequence[Any]) -> bool:
    """Two files are features and targets, unless the second may be more rows like the first's."""
    if len(paths) != 2 or is_in_parts(paths[1]):
        return False
    if isinstance(paths, tuple) or paths[0] == paths[1]:
        return True
    try:
        first, second = None if is_in_parts(paths[0]) else identify(paths[0]), identify(paths[1])
        if second.format not in _KINDS or (first and first.format not in _KINDS):
            return True
        if second.format is Format.LIBSVM:
            return first is not None and first.format in TABLES
        return _has_one_column(second)
    except NoRows:
        return False


def _has_one_column(source: Source) -> bool:
    """Or it is a vector that was saved as a row."""
    if source.format is Format.TABLE:
        return TextPart.is_a_vector(source.path)
    return ParquetPart(source.path).width == 1


def files_of(place: Location) -> Iterator[tuple[Location, dict[str, str]]]:
    """Each with the keys in the names of its folders."""
    below, pending = len(fixed_part(place).parts), [place]
    while pending:
        if _is_a_file(one := pending.pop()):
            keys = (name.partition("=") for name in one.parts[below:-1] if "=" in name)
            yield one, {unquote(k): unquote(v) * (v != _NULL_KEY) for k, _, v in keys}
        else:
            pending += reversed(members(one, are_parts=True))


def _is_a_file(place: Location) -> bool:
    return place.is_file() if isinstance(place, RemotePath) else os.path.isfile(place)


def _refuse_versions(folder: Location, names: set[str]) -> None:
    for log, system in _LOGS.items():
        top, _, pattern = log.partition("/")
        if top in names and (not pattern or matches(folder / top / pattern)):
            raise InputError(
                f"{folder} is a table of {system}, whose files may hold deleted rows. Export it "
                "as Parquet, or in Python give the Arrow data that its own library reads."
            )


def _is_data_name(name: str, is_a_part: bool) -> bool:
    """As Hadoop's tools have it. But `_other.csv` may well be a client's file."""
    is_marker = name.startswith("_") and "=" not in name and (is_a_part or "." not in name)
    return not (is_marker or name.startswith(".") or name.endswith((".crc", "$folder$")))


def _format_of_part(file: Location) -> Format | None:
    """None if it is empty. A Parquet file never is, unless its writer failed."""
    if file.name.endswith(".parquet"):
        return Format.PARQUET
    try:
        return format_of(file)
    except NoRows:
        return None


def _common_format(where: str, formats: dict[Location, Format]) -> Format:
    if not formats:
        raise InputError(f"{where} holds no files with samples.")
    examples = {found: file for file, found in reversed(formats.items())}
    for found, file in examples.items():
        if found not in _KINDS:
            raise InputError(
                f"{file} is no Parquet, CSV or LIBSVM file. Only those can be read as parts, or "
                "from a URI."
            )
    if Format.PARQUET in examples and len(examples) > 1:
        other = next(found for found in examples if found is not Format.PARQUET)
        raise InputError(
            f"{examples[other]} is {_KINDS[other]}, but {examples[Format.PARQUET]} is Parquet. "
            "Give a pattern that matches only the parts, such as *.parquet."
        )
    # A LIBSVM part whose rows are all empty looks like a column of numbers.
    return Format.LIBSVM if Format.LIBSVM in examples else next(iter(examples))
