"""Finding a user's file, opening it through its compression, and blaming it when it is wrong."""

import difflib
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias, TypeGuard

from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location, RemotePath, is_uri, located
from rayrbc.readers.compression import SIGNATURES, unpacked
from rayrbc.readers.privacy import disclosed

PathLike: TypeAlias = str | os.PathLike[str]

COMPRESSION = 5  # by so much text usually shrinks
_LIBSVM_DATA_SETS = re.compile(
    r"([aw]\da|leu|news20|rcv1|real-sim|covtype|gisette|ijcnn1|mushrooms|phishing|duke"
    r"|colon-cancer|(heart|housing|australian|diabetes)_scale)([._].*)?"
)


class NoRows(InputError):
    """A file holds nothing but these `cells`, which is no fault in a part of a table."""

    def __init__(self, message: str, cells: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.cells = cells


def is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike | RemotePath)


def existing_file(path: object) -> Path:
    """The path with `~` expanded, or an error that helps to find the file."""
    if is_uri(path) or isinstance(path, RemotePath):
        located(path)  # some kinds have a reason of their own
        raise InputError("Only samples can be read from a URI. Download this file first.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {path!r}.")
    file = Path(os.path.expanduser(path))
    if os.path.isfile(file):
        return file
    if os.path.isdir(file):
        raise InputError(f"{file} is a folder, not a file.")
    if os.path.exists(file):
        raise InputError(f"{file} is not a regular file. Save its content to one first.")
    raise InputError(f"The file {file.absolute()} does not exist.{_advice(file)}")


@contextmanager
def opened(path: Location) -> Iterator[BinaryIO]:
    """The file's bytes, decompressed if need be."""
    with ExitStack() as stack:
        try:
            stream = stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"{path} cannot be opened: {error.strerror}.") from error
        if stream.peek(8).startswith(SIGNATURES):
            stream = stack.enter_context(unpacked(path, stream))
        yield stream


def is_compressed(path: Location) -> bool:
    """As a whole, or in a member if it is a zip archive."""
    with blamed_on(path), path.open("rb") as stream:
        if not (start := stream.read(8)).startswith(b"PK\x03\x04"):
            return start.startswith(SIGNATURES)
        with zipfile.ZipFile(stream) as archive:
            return any(member.compress_type for member in archive.infolist())


@contextmanager
def blamed_on(path: object) -> Iterator[None]:
    """Around a library's decoder, which may raise anything at a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = disclosed(str(error) or type(error).__name__)
        raise InputError(f"{path} is damaged or cut short: {cause}") from error


def line_error(path: Location, line: int, cause: str) -> InputError:
    """The error for a fault on a line, counted from 1."""
    return InputError(f"{path}, line {line}: {cause}")


def _advice(missing: Path) -> str:
    try:
        neighbours = os.listdir(missing.parent)
    except (OSError, ValueError):
        neighbours = []
    advice = ""
    if nearest := difflib.get_close_matches(missing.name, neighbours, n=1, cutoff=0.7):
        advice += f" Did you mean {nearest[0]!r}?"
    if _LIBSVM_DATA_SETS.fullmatch(missing.name):
        advice += (
            f" {missing.name} is in the LIBSVM collection of Chang and Lin: download it from"
            " https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/ and give its path."
        )
    return advice
