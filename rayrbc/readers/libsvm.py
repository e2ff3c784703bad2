"""The LIBSVM format: on each line a label, then index:value pairs."""

import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location
from rayrbc.readers.files import line_error
from rayrbc.readers.limits import MAX_DIMENSION, MAX_LIBSVM_INDEX, check_memory, check_shape
from rayrbc.readers.stored import Entries
from rayrbc.readers.text import Chunk, text_chunks
from rayrbc.readers.tokens import Tokens

logger = logging.getLogger(__name__)

_COMMENT = re.compile(r"#.*")
_QUERY = re.compile(r"(?:qid|QID):\d+(?=\s)")
_COLON = ord(":")


class _Rows(NamedTuple):
    labels: Vector
    lengths: Indices
    indices: Indices
    values: Vector


class LibsvmFile:
    """One pass over a file, or over several as one. The layout is known once it has ended."""

    def __init__(self, *paths: Location) -> None:
        self.paths, self.height = paths, 0
        self.lowest, self.highest = (MAX_DIMENSION, paths[0], 0), (-1, paths[0], 0)  # with its line
        self.labels: list[Vector] = []  # of the `entries` so far

    def parts(self, first: tuple[int, int] = (0, 0)) -> Iterator[_Rows]:
        """Each sets the `position` from which a later pass can take it up as `first`."""
        for path, chunk in self._chunks(first):
            tokens = Tokens(path, _without_extras(chunk), separator=":")
            rows, index_tokens = _parse(tokens)
            self.height += len(rows.labels)
            if len(index_tokens):
                low, high = (
                    (int(rows.indices[at]), path, tokens.line(index_tokens[at]))
                    for at in (rows.indices.argmin(), rows.indices.argmax())
                )
                self.lowest = low if low[0] < self.lowest[0] else self.lowest
                self.highest = high if high[0] >= self.highest[0] else self.highest
            yield rows

    def entries(self) -> Iterator[Entries]:
        """The nonzeros, with their indices as written."""
        for labels, lengths, indices, values in self.parts():
            self.labels.append(labels.copy())
            rows: Any = np.arange(self.height - len(lengths), self.height, dtype=np.int32)
            yield Entries(rows.repeat(lengths), indices, values).nonzeros()

    def layout(
        self, features: int | None = None, zero_based: bool | None = None
    ) -> tuple[tuple[int, int], bool]:
        """The shape, and whether the indices count from 0."""
        if not self.height or (self.highest[0] < 0 and not features):
            raise InputError(f"{self.paths[0]} holds no index:value pairs.")
        zero_based = _counts_from_zero(zero_based, *self.lowest)
        self.check_width(width := _width(features, zero_based, *self.highest))
        return (self.height, width), zero_based

    def counted(self, counts: Indices, indices: Indices) -> Indices:
        """With these indices added to the count of each. It grows with the highest so far."""
        if (needed := self.highest[0] + 1) > len(counts):
            self.check_width(needed)
            counts = np.pad(counts, (0, needed + needed // 8 - len(counts)))
        np.add.at(counts, indices, 1)
        return counts

    def _chunks(self, first: tuple[int, int]) -> Iterator[tuple[Location, Chunk]]:
        for at, path in enumerate(self.paths[first[0] :], first[0]):
            for chunk in text_chunks(path):
                self.position = at, chunk.line
                if self.position >= first:
                    yield path, chunk

    def check_width(self, width: int) -> None:
        check_shape("{}, line {}".format(*self.highest[1:]), (self.height, width))


def read_libsvm(
    paths: Sequence[Location], features: int | None = None, zero_based: bool | None = None
) -> tuple[Matrix, Vector, bool]:
    """The features as CSR, the labels, and whether the indices were counted from 0."""
    file, parts, size = LibsvmFile(*paths), [], 0
    for rows in file.parts():
        parts.append(rows)
        size += sum(array.nbytes for array in rows)
        check_memory(paths[0], "reading these samples", 2 * size)
    shape, zero_based = file.layout(features, zero_based)
    labels, lengths, indices, values = map(np.concatenate, zip(*parts, strict=True))
    indices -= not zero_based
    # SciPy keeps 32-bit indices only if the row starts come as such too.
    starts = np.zeros(len(labels) + 1, np.int32 if len(values) <= MAX_DIMENSION else np.int64)
    np.cumsum(lengths, out=starts[1:])
    matrix = scipy.sparse.csr_array((values, indices, starts), shape=shape)
    matrix.sort_indices()
    matrix.eliminate_zeros()
    return matrix, labels, zero_based


def _without_extras(chunk: Chunk) -> Chunk:
    text = _COMMENT.sub("", chunk.text) if "#" in chunk.text else chunk.text
    return Chunk(chunk.line, _QUERY.sub("", text) if "q" in text or "Q" in text else text)


def _parse(tokens: Tokens) -> tuple[_Rows, Indices]:
    """The rows of a chunk, and which of its tokens are indices."""
    label_words, counts = tokens.rows()
    index_tokens = _index_tokens(tokens, label_words)
    numbers = tokens.numbers()
    tokens.refuse(np.flatnonzero(~np.isfinite(numbers)), "{} is not a finite number.")
    indices = numbers[index_tokens]
    whole = (indices >= 0) & (indices == np.floor(indices))
    tokens.refuse(index_tokens[~whole], "the index {} is not a whole number of at least 0.")
    tokens.refuse(
        index_tokens[indices > MAX_LIBSVM_INDEX],
        f"the index {{}} is above the limit of {MAX_LIBSVM_INDEX} features.",
    )
    rows = _Rows(
        numbers[label_words], counts // 2, indices.astype(np.int32), numbers[index_tokens + 1]
    )
    tokens.refuse(index_tokens[_repeats(rows)], "the index {} appears twice.")
    return rows, index_tokens


def _index_tokens(tokens: Tokens, label_words: Indices) -> Indices:
    """Check that each token is a label, an index or a value, and only one of these."""
    is_index = tokens.bytes[tokens.ends] == _COLON
    is_value = tokens.bytes[tokens.starts - 1] == _COLON
    tokens.refuse(
        label_words[is_index[label_words]], "the line starts with the index {}, not with a label."
    )
    wrong = is_index == is_value
    wrong[label_words] = is_value[label_words]
    tokens.refuse(np.flatnonzero(wrong), "{!r} is not part of one index:value pair.")
    index_tokens = np.flatnonzero(is_index)
    value_starts = np.append(tokens.starts, 0)[index_tokens + 1]
    tokens.refuse(
        index_tokens[value_starts != tokens.ends[index_tokens] + 1], "the index {} has no value."
    )
    colons = np.flatnonzero(tokens.bytes == _COLON)
    if len(colons) != len(index_tokens):
        stray = np.setdiff1d(colons, tokens.ends)[0]
        raise tokens.error_at(stray, "a colon has no index before it.")
    return index_tokens


def _repeats(rows: _Rows) -> Indices:
    """The entries whose index came earlier in the same row."""
    keys = np.repeat(np.arange(len(rows.labels)) << 32, rows.lengths) + rows.indices
    if (keys[1:] > keys[:-1]).all():
        return np.empty(0, np.int64)
    order = np.argsort(keys, kind="stable")
    return order[1:][np.diff(keys[order]) == 0]


def _counts_from_zero(told: bool | None, lowest: int, path: Location, line: int) -> bool:
    if told is None and lowest == 0:
        logger.warning("%s has the index 0 on line %d, so its indices count from 0.", path, line)
        return True
    if lowest == 0 and not told:
        raise line_error(
            path, line, "the index 0, where indices count from 1. Number all files alike."
        )
    return bool(told)


def _width(features: int | None, zero_based: bool, highest: int, path: Location, line: int) -> int:
    if features is None:
        return highest + zero_based
    if highest + zero_based > features:
        raise line_error(path, line, f"the index {highest} is beyond the {features} features.")
    return features
