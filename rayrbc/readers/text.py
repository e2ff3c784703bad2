"""The one place where bytes become text: compression, encodings and line ends."""

import codecs
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.locations import Location
from rayrbc.readers.files import PathLike, blamed_on, existing_file, line_error, opened
from rayrbc.readers.limits import check_memory, memory_bytes

CHUNK_CHARACTERS = 1 << 18
_PARSING_BYTES_PER_CHARACTER = 32

# What word processors and web pages leave in numbers.
_TYPOGRAPHY = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}


def _as_windows_1252(error: Any) -> tuple[str, int]:
    """Numbers are the same in every code page, so this can only misspell a name."""
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error("rayrbc.cp1252", _as_windows_1252)


@dataclass(frozen=True)
class Chunk:
    """Whole lines, each ending in a line feed, and the number of the first."""

    line: int
    text: str

    @cached_property
    def utf8(self) -> bytes:
        return self.text.encode()

    @cached_property
    def height(self) -> int:
        """The number of lines, several times as quickly as `count` finds it."""
        return int(np.count_nonzero(np.frombuffer(self.utf8, np.uint8) == ord("\n")))

    def lines(self) -> Iterator[str]:
        """Each with its line feed."""
        return (match[0] for match in re.finditer(".*\n", self.text))


def read_text(path: PathLike) -> str:
    """A whole text file. Every line ends in a line feed, whatever it was saved with."""
    file = existing_file(path)
    parts, size = [], 0
    for chunk in text_chunks(file):
        parts.append(chunk.text)
        size += len(chunk.text)
        check_memory(file, "parsing this text", size * _PARSING_BYTES_PER_CHARACTER)
    return "".join(parts)


def text_chunks(path: Location, scale: int = 1) -> Iterator[Chunk]:
    """A text file piece by piece, so that a parser never holds all of it.

    Pieces are `scale` times as long as usual.
    """
    longest_line = memory_bytes() // _PARSING_BYTES_PER_CHARACTER
    with opened(path) as stream, blamed_on(path):
        encoding = json.detect_encoding(stream.read(4))  # which of UTF-8, UTF-16 and UTF-32
        stream.seek(0)
        errors = "rayrbc.cp1252" if encoding.startswith("utf-8") else "strict"
        with io.TextIOWrapper(stream, encoding, errors) as decoded:
            line = 1
            while text := decoded.read(scale * CHUNK_CHARACTERS):
                _refuse_binary(path, Chunk(line, text))
                text += decoded.readline(longest_line)
                needed = len(text) * _PARSING_BYTES_PER_CHARACTER
                check_memory(f"{path}, from line {line}", "parsing so long a line", needed)
                text = _plain(text).removesuffix("\x1a")  # DOS marks the end of a file so
                yield (chunk := Chunk(line, text if text.endswith("\n") else text + "\n"))
                line += chunk.height


def _refuse_binary(path: Location, chunk: Chunk) -> None:
    if (at := chunk.text.find("\0")) >= 0:
        line = chunk.line + chunk.text.count("\n", 0, at)
        cause = "The file is damaged, or in no known format. If it is text, save it as UTF-8."
        raise line_error(path, line, f"a zero byte. {cause}")


def _plain(text: str) -> str:
    if text.isascii():
        return text
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    return text
