"""The one place where bytes become text: compression, encodings and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rayrbc.readers.files import PathLike, blamed_on, existing_file, line_error, opened
from rayrbc.readers.limits import check_memory, memory_bytes

CHUNK_CHARACTERS = 1 << 18
_PARSING_BYTES_PER_CHARACTER = 32

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages leave in numbers.
_TYPOGRAPHY = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


class Chunk(NamedTuple):
    """Whole lines, each ending in a line feed, and the number of the first."""

    line: int
    text: str


def read_text(path: PathLike) -> str:
    """A whole text file. Every line ends in a line feed, whatever it was saved with."""
    file = existing_file(path)
    parts, size = [], 0
    for chunk in text_chunks(file):
        parts.append(chunk.text)
        size += len(chunk.text)
        check_memory(file, "parsing this text", size * _PARSING_BYTES_PER_CHARACTER)
    return "".join(parts)


def text_chunks(path: Path) -> Iterator[Chunk]:
    """A text file piece by piece, so that a parser never holds all of it."""
    longest_line = memory_bytes() // _PARSING_BYTES_PER_CHARACTER
    with opened(path) as stream, blamed_on(path):
        encoding = _encoding(stream.read(64))
        stream.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        with io.TextIOWrapper(stream, encoding, errors) as decoded:
            line = 1
            while text := decoded.read(CHUNK_CHARACTERS):
                _refuse_binary(path, Chunk(line, text))
                text += decoded.readline(longest_line)
                needed = len(text) * _PARSING_BYTES_PER_CHARACTER
                check_memory(f"{path}, from line {line}", "parsing so long a line", needed)
                text = _plain(text).removesuffix("\x1a")  # DOS marks the end of a file so
                yield Chunk(line, text if text.endswith("\n") else text + "\n")
                line += text.count("\n")


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if min(even, odd) == 0 and max(even, odd) > max(len(start) // 4, 1):
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8"


def _refuse_binary(path: Path, chunk: Chunk) -> None:
    if (at := chunk.text.find("\0")) >= 0:
        line = chunk.line + chunk.text.count("\n", 0, at)
        raise line_error(path, line, "a zero byte. The file is damaged, or in no known format.")


def _plain(text: str) -> str:
    if text.isascii():
        return text
    # Numbers are the same in every code page, so this guess can only misspell a name.
    text = _NOT_UTF8.sub(
        lambda match: match[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    )
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    return text
