"""MATLAB's .mat files, up to version 7."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rayrbc.errors import InputError
from rayrbc.readers.files import blamed_on, opened
from rayrbc.readers.limits import check_shape
from rayrbc.readers.stored import Stored

_NOT_NUMBERS = {"cell", "char", "function", "object", "opaque", "unknown"}


def open_mat(path: Path) -> dict[str, Stored]:
    """The real arrays by name. A struct's fields are named as in MATLAB: `Problem.A`."""
    with opened(path) as stream, blamed_on(path):
        names = []
        for name, shape, kind in scipy.io.whosmat(stream):
            if kind not in _NOT_NUMBERS:
                maybe_sparse = kind in ("sparse", "logical")
                check_shape(f"{path}:{name}", shape, 0 if maybe_sparse else math.prod(shape))
                names.append(name)
        variables = scipy.io.loadmat(stream, variable_names=names, spmatrix=False)
        return dict(found for name in names for found in _arrays(path, name, variables[name]))


def _arrays(path: Path, name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(path, f"{name}.{field}", value[field].item())
    elif value.dtype.kind == "c":

        def refuse(rows: range) -> None:
            raise InputError(f"{path}:{name} must hold real numbers, not complex ones.")

        yield name, Stored(value.shape, refuse)
    elif scipy.sparse.issparse(value):
        check_shape(f"{path}:{name}", value.shape)
        if value.format == "csc":
            value.check_format(full_check=True)  # compiled code trusts the indices
        yield name, Stored.of(scipy.sparse.csr_array(value, dtype=float))
    elif value.dtype.kind in "biuf":
        yield name, Stored.of(np.ascontiguousarray(value, dtype=float))
