"""Telling a file's format from its content, and finding the wanted array in it."""

import enum
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rayrbc.core.errors import InputError, suggestion
from rayrbc.core.locations import Location
from rayrbc.readers.arrow_part import ParquetPart
from rayrbc.readers.files import NoRows, PathLike, blamed_on, existing_file, opened
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.libsvm import read_libsvm
from rayrbc.readers.matlab import open_mat
from rayrbc.readers.matrix_market import MatrixMarket
from rayrbc.readers.npy import open_npy, open_npz
from rayrbc.readers.stored import StoredArray
from rayrbc.readers.tables import Table
from rayrbc.readers.text import text_chunks
from rayrbc.readers.text_part import TextPart


class Format(enum.Enum):
    NPY = enum.auto()
    NPZ = enum.auto()
    MATLAB = enum.auto()
    IMAGE = enum.auto()
    MATRIX_MARKET = enum.auto()
    LIBSVM = enum.auto()
    TABLE = enum.auto()
    PARQUET = enum.auto()


TABLES = Format.TABLE, Format.PARQUET


_SIGNATURES = {
    rb"\x93NUMPY": Format.NPY,
    rb"PK(\x03\x04|\x05\x06)": Format.NPZ,
    rb"PAR1(\x15|.*\0)": Format.PARQUET,
    rb"MATLAB 5\.0 MAT": Format.MATLAB,
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|GIF8[79]a|BM.{4}\0{4}|RIFF.{4}WEBP": Format.IMAGE,
    rb"SIMPLE  = ": Format.IMAGE,
    rb"P[2356]\s+[#\d]": Format.IMAGE,
}
_REFUSED = {
    rb"MATLAB 7\.3 MAT": "a MATLAB 7.3 file. Save it again with save(..., '-v7')",
    rb"# Created by Octave": "in Octave's text format. Save it again with save('-v7', ...)",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded. Save the array with numpy.save",
    rb"\x89HDF": "an HDF5 file. Save the array with numpy.save",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    rb".{257}ustar": "a tar archive. Unpack it first",
    rb"(?i)\s*<(!doctype html|html)": "a web page. Download the data again, as a raw file",
    rb"version \S+git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
}
_LIBSVM_LINE = re.compile(r"^[ \t]*(?:[-+.,\w]+[ \t]+)?(?:qid|QID|-?\d+):[-+.\w]*\s", re.MULTILINE)
_NAMED_ARRAY = re.compile(r"(.+\.(?:npz|mat)):([^/\\]+)", re.IGNORECASE | re.DOTALL)


class Source(NamedTuple):
    """A file, its format, and the array in it that `data.mat:A` asked for."""

    path: Path
    format: Format
    name: str | None
    header: bool | None = None  # whether a table's first row is one, if the user said so

    def __str__(self) -> str:
        return f"{self.path}:{self.name}" if self.name else str(self.path)

    def table(self, rules: RowRules) -> Table:
        is_text = self.format is Format.TABLE
        part = TextPart(self.path, rules) if is_text else ParquetPart(self.path)
        return Table(self.path, [part], rules)

    def arrays(self) -> dict[str, StoredArray]:
        """What the file holds, by name; the name is empty where the format has none."""
        match self.format:
            case Format.NPZ:
                return open_npz(self.path)
            case Format.MATLAB:
                return open_mat(self.path)
            case Format.NPY:
                return {"": open_npy(self.path)}
            case Format.MATRIX_MARKET:
                return {"": MatrixMarket(self.path).stored()}
            case Format.LIBSVM:
                return {"": StoredArray.of(read_libsvm([self.path])[0])}
            case Format.TABLE | Format.PARQUET:
                return {"": StoredArray.of(self.table(RowRules(self.header)).matrix())}
        raise InputError(f"{self.path} is an image, not an array of numbers.")

    def choose(
        self, arrays: dict[str, StoredArray], fits: Callable[[StoredArray], bool], axes: int = 2
    ) -> StoredArray:
        """The array that was named, else the only one, else the only one that `fits`."""
        if not arrays:
            raise InputError(f"{self.path} holds no array of numbers.")
        if self.name and self.name not in arrays:
            hint = suggestion(self.name, arrays)
            raise InputError(f"{self.path} holds no array {self.name!r}. {hint}")
        names = [self.name] if self.name else list(arrays)
        if len(names) > 1:
            names = [name for name in names if fits(arrays[name])]
        if len(names) != 1:
            listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            example = f"{self.path}:{(names or list(arrays))[0]}"
            raise InputError(f"{self.path} holds {listed}. Name one, as in {example}")
        chosen = arrays[names[0]]
        if len(chosen.shape) > axes or 0 in chosen.shape:
            raise InputError(f"{self} has shape {chosen.shape}, so is no matrix and no vector.")
        return chosen


def identify(path: PathLike, header: bool | None = None) -> Source:
    path, name = file_and_array(path)
    file = existing_file(path)
    return Source(file, format_of(file), name, header)


def file_and_array(path: PathLike) -> tuple[PathLike, str | None]:
    """The two parts of `data.mat:A`. Other paths name no array."""
    named = _NAMED_ARRAY.fullmatch(os.fspath(path)) if isinstance(path, os.PathLike | str) else None
    if named and not os.path.exists(os.path.expanduser(path)):
        return named[1], named[2]
    return path, None


def is_matrix(array: StoredArray) -> bool:
    return len(array.shape) == 2 and min(array.shape) > 1


def is_vector(array: StoredArray) -> bool:
    return len(array.shape) == 2 and min(array.shape) == 1 < max(array.shape)


def format_of(path: Location) -> Format:
    with opened(path) as stream, blamed_on(path):
        start = stream.read(512)
    for signature, format_ in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return format_
    for signature, what in _REFUSED.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{path} is {what}.")
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if ".mat" in suffixes and b"\0\0" in start:  # version 4 has no signature
        return Format.MATLAB

    text = next((chunk.text for chunk in text_chunks(path) if chunk.text.strip()), None)
    if text is None:
        raise NoRows(f"{path} is empty.")
    # Without its banner, a list of entries would pass for a table of three columns.
    if re.match(r"(?i)\s*%+MatrixMarket", text) or ".mtx" in suffixes:
        return Format.MATRIX_MARKET
    if suffixes & {".svm", ".libsvm", ".svmlight"}:
        return Format.LIBSVM
    if suffixes & {".csv", ".tsv"}:
        return Format.TABLE
    return Format.LIBSVM if _LIBSVM_LINE.search(text) else Format.TABLE
