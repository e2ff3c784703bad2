"""A warm start, from arrays, a result, a file or a run's folder."""

import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Vector, as_vector, dense
from rayrbc.core.errors import InputError
from rayrbc.core.locations import is_uri, located
from rayrbc.core.result import Result

Start: TypeAlias = Vector | Mapping[str, Vector] | Result | str | os.PathLike[str] | None

SOLUTION = "solution.npz"
MOST_AXES = 8


def start_arrays(start: Any) -> dict[str, Vector]:
    """Flat copies, named as in a solution."""
    arrays = start.solution if isinstance(start, Result) else start
    if isinstance(start, str | os.PathLike):
        arrays = _fetched(start) if is_uri(start) else _read(Path(start).expanduser())
    if arrays is None:
        return {}
    named = arrays if isinstance(arrays, Mapping) else {"x": arrays}
    if not {"x", "y"} & set(named):
        raise InputError(f"start must hold an array named 'x', not only {list(named)}.")
    flat = {name: v.ravel() if isinstance(v, np.ndarray) else v for name, v in named.items()}
    return {name: as_vector(f"The start's {name}", values).copy() for name, values in flat.items()}


def _read(path: Path) -> dict[str, Any]:
    """All arrays of a file with an `x`. Else `x` is its only array, or the one that is named."""
    from rayrbc.readers.formats import identify

    if os.path.isdir(path) and not (path := path / SOLUTION).is_file():
        raise InputError(f"start={path.parent} is no finished run's folder: it has no {SOLUTION}.")
    source = identify(path)
    stored = source.arrays()
    if source.name or "x" not in stored:
        stored = {"x": source.choose(stored, lambda array: True, MOST_AXES)}
    return {name: dense(array.whole()) for name, array in stored.items() if all(array.shape)}


def _fetched(uri: object) -> dict[str, Any]:
    place = located(uri)
    if not (file := place if place.is_file() else place / SOLUTION).is_file():
        raise InputError(f"start={place} is neither a file nor a finished run's folder.")
    with tempfile.TemporaryDirectory() as scratch:
        with file.open("rb") as remote, (copy := Path(scratch, file.name)).open("wb") as local:
            shutil.copyfileobj(remote, local)
        return _read(copy)
