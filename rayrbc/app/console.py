"""Printing. A closed pipe or a full log file must not end a run."""

import contextlib
import os
import shlex
import sys
from pathlib import Path
from typing import TextIO

from rayrbc.core.locations import Location


def say(line: str) -> None:
    _write(line, sys.stdout)


def warn(line: str) -> None:
    _write(f"warning: {line}", sys.stderr)


def complain(line: str) -> None:
    _write(f"error: {line}", sys.stderr)


def short(path: Location) -> str:
    """A path as seen from the current folder, if it lies below it."""
    if not isinstance(path, Path):
        return f"{path}{'?...' * bool(path.options)}"  # the options may hold a token
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def quoted(path: Location) -> str:
    """A path, ready to be pasted into a command."""
    return shlex.quote(short(path))


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(f"{line}\n".encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())  # or Python's last flush would fail too
