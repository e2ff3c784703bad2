"""MATLAB's .mat files, up to version 7.

One wrong byte can make SciPy's decoder crash its process. So a child process runs it, and hands
the arrays over as NumPy files.
"""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError
from rayrbc.readers.files import blamed_on, opened
from rayrbc.readers.limits import check_shape
from rayrbc.readers.npy import open_npy, open_npz
from rayrbc.readers.privacy import disclosed
from rayrbc.readers.stored import StoredArray

_NOT_NUMBERS = {"cell", "char", "function", "object", "opaque", "unknown"}
_CHILD = "import sys, rayrbc.readers.matlab as m; m.convert(*map(m.Path, sys.argv[1:]))"


def open_mat(path: Path) -> dict[str, StoredArray]:
    """The arrays of numbers by name. A struct's fields are named as in MATLAB: `Problem.A`."""
    with tempfile.TemporaryDirectory() as folder:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD, path, folder],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            capture_output=True,
            text=True,
        )
        if child.returncode:
            cause = child.stderr.strip().rpartition("\n")[2] if child.returncode == 1 else ""
            raise InputError(
                f"{path} cannot be read: {disclosed(cause) if cause else 'it crashes the decoder.'}"
            )
        answer = json.loads(child.stdout)
        if isinstance(answer, str):
            raise InputError(answer)
        return {
            name: _load(f"{path}:{name}", Path(folder, file), shape) for name, file, shape in answer
        }


def convert(path: Path, folder: Path) -> None:
    """The child's work. It prints each array's name, file and shape, or else an error."""
    try:
        answer: Any = [
            (name, _save(folder / str(number), array), array.shape)
            for number, (name, array) in enumerate(_decode(path))
        ]
    except InputError as error:
        answer = str(error)
    print(json.dumps(answer))


def _decode(path: Path) -> Iterator[tuple[str, Matrix]]:
    from scipy.io import loadmat, whosmat

    with opened(path) as stream, blamed_on(path):
        names = []
        for name, shape, kind in whosmat(stream):
            if kind not in _NOT_NUMBERS:
                maybe_sparse = kind in ("sparse", "logical")
                check_shape(f"{path}:{name}", shape, 0 if maybe_sparse else math.prod(shape))
                names.append(name)
        variables = loadmat(stream, variable_names=names, spmatrix=False)
        for name in names:
            yield from _arrays(name, variables[name])


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Matrix]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        if scipy.sparse.issparse(value) and value.format == "csc":
            value.check_format(full_check=True)
        yield name, value


def _save(stem: Path, array: Matrix) -> str:
    """The name of the file that now holds the array, or nothing if it is complex."""
    if array.dtype.kind == "c":
        return ""
    if scipy.sparse.issparse(array):
        scipy.sparse.save_npz(stem, array, compressed=False)
        return f"{stem.name}.npz"
    np.save(stem, array)
    return f"{stem.name}.npy"


def _load(where: str, file: Path, shape: list[int]) -> StoredArray:
    check_shape(where, tuple(shape))
    if file.is_dir() or len(shape) > 3 or 0 in shape:  # a fault only if this array is asked for
        return StoredArray.on_demand(tuple(shape), functools.partial(_refuse_complex, where))
    stored = open_npy(file) if file.suffix == ".npy" else open_npz(file)["matrix"]
    return StoredArray.of(stored.whole())


def _refuse_complex(where: str) -> Matrix:
    raise InputError(f"{where} must hold real numbers, not complex ones.")
