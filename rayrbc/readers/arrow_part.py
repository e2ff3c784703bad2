"""Columns that have types: Parquet files, and the tables of Arrow, Polars and Ray."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, is_frame
from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location, RemotePath
from rayrbc.readers.cells import bare, is_missing, is_number, number
from rayrbc.readers.delimited import CellBlock
from rayrbc.readers.files import blamed_on
from rayrbc.readers.layout import MOST_LINES
from rayrbc.readers.levels import LEAVE_OUT, listed
from rayrbc.readers.table_scan import CATEGORIES, NUMBERS, TEXT, Request, TablePart

CELLS_A_BLOCK, LEAST_ROWS = 2**19, 256
_BUFFERED_BYTES = 1 << 20  # of each column that is being read
_PREFETCHED = 1 << 27  # bytes of a row group, which object storage then sends in a few requests
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")  # of pandas and Dask


class ArrowPart(TablePart):
    """A line is a row, counted from 1. Only the columns that are requested are read."""

    no_value = "the value is missing."

    def __init__(self, where: object, schema: Any, height: int) -> None:
        self.where, self.likely_height, self.notes = where, height, []
        if doubled := [name for name, count in Counter(schema.names).items() if count > 1]:
            raise InputError(f"{where} has several columns named {doubled[0]!r}.")
        fields = [field for field in schema if not _UNNAMED_INDEX.fullmatch(field.name)]
        if len(fields) < len(schema):
            self.notes.append(f"{where}: the index has no name, so it is skipped as row names.")
        # pandas stores a named index last, where it would pass for the target.
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self._fields = sorted(fields, key=lambda field: field.name not in index)
        self.names, self.width = [field.name.strip() for field in self._fields], len(fields)

    @abstractmethod
    def _batches(self, names: list[str], size: int, first_line: int) -> Iterator[tuple[int, Any]]:
        """Record batches of at most `size` rows, each with its first line."""

    def kind(self, column: int) -> str:
        from pyarrow import types

        name, held = self._fields[column].name, self._fields[column].type
        plain = held.value_type if types.is_dictionary(held) else held
        if types.is_null(plain):
            return ""
        if not (_is_text(plain) or _is_numeric(plain)):
            raise InputError(
                f"{self.where}, column {name!r}: {held} is neither a real number nor text. "
                f"Convert it, or {LEAVE_OUT}"
            )
        if types.is_dictionary(held) and not types.is_boolean(plain):
            return CATEGORIES
        return TEXT if _is_text(plain) else NUMBERS

    def start_with_numbers(self, columns: Sequence[int]) -> list[bool]:
        if not columns:
            return []
        names = [self._fields[at].name for at in columns]
        with blamed_on(self.where), closing(self._filled(names, MOST_LINES, 0)) as batches:
            first: list[Any] = next((batch.columns for _, batch in batches), [])
            starts = [[c for c in map(bare, _cells(own)[0]) if not is_missing(c)] for own in first]
        numeric = [bool(cells) and all(map(is_number, cells)) for cells in starts]
        found = zip(names, columns, numeric, strict=False)
        if texts := [name for name, at, is_so in found if is_so and self.kind(at) == TEXT]:
            self.notes.append(f"{self.where}: the text in {listed(texts)} is read as numbers.")
        return numeric or [False] * len(columns)

    def blocks(self, request: Request) -> Iterator[CellBlock]:
        names = [self._fields[at].name for at in (*request.numbers, *request.texts)]
        size = max(CELLS_A_BLOCK // max(len(names), 1), LEAST_ROWS)
        with blamed_on(self.where):
            for line, batch in self._filled(names, size, request.first_line):
                columns, count = batch.columns, len(request.numbers)
                numbers = np.empty((batch.num_rows, count), order="F")
                for at, column in enumerate(request.numbers):
                    numbers[:, at] = self._numbers(columns[at], column, line, request)
                texts = list(map(_cells, columns[count:]))
                yield CellBlock(numbers, texts, line + np.arange(batch.num_rows))

    def own_place(self, line: int, column: int) -> str:
        return f"{self.where}, row {line}, column {self._fields[column].name!r}"

    def _filled(self, names: list[str], size: int, first_line: int) -> Any:
        return (pair for pair in self._batches(names, size, first_line) if pair[1].num_rows)

    def _numbers(self, array: Any, column: int, line: int, request: Request) -> Any:
        """What is missing is NaN, if that is allowed."""
        try:
            values = _floats(array)
            if np.isfinite(values).all():
                return values
        except ValueError:  # text that only Python can read, if anything
            cells, places = _cells(array)
            values = np.array([number(bare(cell)) for cell in cells])[places]
        are_odd = np.isnan(values) if not request.are_samples else ~np.isfinite(values)
        if len(rows := np.flatnonzero(are_odd)):
            cells, places = _cells(array)
            are_gaps = np.array([request.allows_gaps and is_missing(bare(cell)) for cell in cells])
            for row in rows[~are_gaps[places[rows]]].tolist():
                cell = bare(cells[places[row]])
                raise self.fault(line + row, column, cell, may_drop=request.are_samples)
        return values


class ParquetPart(ArrowPart):
    """It is read through `pyarrow.parquet`, since `pyarrow.dataset` holds whole row groups."""

    def __init__(self, path: Location) -> None:
        self._path = path if isinstance(path, RemotePath) else path.absolute()
        self.where, self._prefetches = path, False
        with self._opened() as file:
            super().__init__(path, file.schema_arrow, file.metadata.num_rows)
            sizes = (
                file.metadata.row_group(at).total_byte_size for at in range(file.num_row_groups)
            )
            self._prefetches = isinstance(path, RemotePath) and max(sizes, default=0) <= _PREFETCHED

    def _batches(self, names: list[str], size: int, first_line: int) -> Iterator[tuple[int, Any]]:
        with self._opened() as file:
            line = 1
            for group in range(file.num_row_groups):
                end = line + file.metadata.row_group(group).num_rows
                if end > max(line, first_line):
                    for batch in file.iter_batches(size, [group], names, use_threads=False):
                        yield line, batch.select(names)
                        line += batch.num_rows
                    if line != end:
                        raise ValueError("a row group has not as many rows as it announces")
                line = end

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import pyarrow.parquet

        path = self._path
        with (
            blamed_on(self.where),
            path.native() if isinstance(path, RemotePath) else pyarrow.OSFile(str(path)) as stream,
        ):
            yield pyarrow.parquet.ParquetFile(
                stream,
                buffer_size=_BUFFERED_BYTES,
                pre_buffer=self._prefetches,
                page_checksum_verification=True,
            )


class DatasetPart(ArrowPart):
    """Any object for which `is_arrow` holds. One that is computed on demand is computed once."""

    def __init__(self, data: Any) -> None:
        import pyarrow.dataset

        where = f"The {_library(data).title().replace('Pyarrow', 'Arrow')} table"
        self.is_in_files = isinstance(data, pyarrow.dataset.FileSystemDataset)
        if not isinstance(data, pyarrow.dataset.Dataset):
            data = pyarrow.dataset.dataset(_as_table(data))
        self._data = data
        with blamed_on(where):
            super().__init__(where, data.schema, data.count_rows())

    def _batches(self, names: list[str], size: int, first_line: int) -> Iterator[tuple[int, Any]]:
        line = 1
        for batch in self._data.to_batches(names, batch_size=size, fragment_readahead=1):
            yield line, batch
            line += batch.num_rows


def is_arrow(data: Any) -> bool:
    """Whether it is a table that Arrow can take over, told without importing any library."""
    if is_frame(data):
        return False
    if hasattr(type(data), "__arrow_c_stream__"):  # a single column has that too
        return hasattr(type(data), "schema") or hasattr(data, "columns")
    marks = {"pyarrow": "to_batches", "polars": "collect", "ray": "to_arrow_refs"}
    return hasattr(data, marks.get(_library(data), ""))


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0].strip("_")


def _as_table(data: Any) -> Any:
    import pyarrow

    if _library(data) == "ray":
        data = type(data).copy(data, _deep_copy=True)
        data.context.execution_options.preserve_order = True
        tables = list(data.iter_batches(batch_size=None, batch_format="pyarrow"))
        return _joined([table for table in tables if table.num_rows])
    if not hasattr(data, "__arrow_c_stream__"):
        data = data.collect() if hasattr(data, "collect") else data.to_reader()
    return pyarrow.RecordBatchReader.from_stream(data).read_all()


def _joined(tables: list[Any]) -> Any:
    """The blocks of a Ray Dataset, whose types may differ as those of files do."""
    import pyarrow

    if not tables:
        raise InputError("The Ray table holds no rows.")
    try:
        return pyarrow.concat_tables(tables, promote_options="permissive")
    except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError) as error:
        raise InputError(f"The blocks of the Ray table disagree: {error}") from error


def _is_text(held: Any) -> bool:
    return str(held) in ("string", "large_string", "string_view")


def _is_numeric(held: Any) -> bool:
    from pyarrow import types

    kinds = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return any(is_kind(held) for is_kind in kinds)


def _plain(array: Any) -> Any:
    """As float64 or as text. A decimal's digits give the nearest float, which a cast may miss."""
    import pyarrow.compute

    if pyarrow.types.is_dictionary(array.type):
        return _plain(array.dictionary).take(array.indices)
    if _is_numeric(array.type) and not pyarrow.types.is_decimal(array.type):
        return array.cast(pyarrow.float64(), safe=False)
    return array.cast(pyarrow.large_string())


def _floats(array: Any) -> Any:
    """Arrow's own `to_numpy` would import pandas, which is slow."""
    import pyarrow

    array = _plain(array).cast(pyarrow.float64())
    batch = pyarrow.RecordBatch.from_arrays([array], [""])
    return batch.to_tensor(null_to_nan=True).to_numpy().ravel()


def _cells(array: Any) -> tuple[list[str], Indices]:
    """The different cells as a CSV file would have them, and each row's place among those."""
    encoded = _plain(array).dictionary_encode(null_encoding="encode")
    cells = encoded.dictionary.to_pylist()
    spelled = [repr(c).removesuffix(".0") if isinstance(c, float) else c or "" for c in cells]
    return spelled, np.from_dlpack(encoded.indices).astype(np.int64)
