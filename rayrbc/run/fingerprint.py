"""A digest of a problem, by which a checkpoint knows whether it belongs to it."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath

import numpy as np
import scipy.sparse

RELEASED_NAMES = {"Handshake": "Survey", "GridView": "GridLedger", "public": "ledger"}
HINTS = ("work", "default_passes", "notes")  # attributes that do not define a problem


def fingerprint(subject: object) -> str:
    """A digest of the numbers, names and public attributes that `subject` is made of."""
    digest = hashlib.sha256()
    for piece in _pieces(subject, ()):
        digest.update(piece.encode() if isinstance(piece, str) else piece.data)
    return digest.hexdigest()


def _pieces(subject: object, inside: tuple[int, ...]) -> Iterator[str | np.ndarray]:
    if isinstance(subject, np.generic):
        subject = subject.item()
    if subject is None or isinstance(subject, str | bytes | int | float | slice | range):
        yield repr(subject)
    elif isinstance(subject, PurePath):
        yield subject.name  # a run may move to another folder or machine
    elif isinstance(subject, np.ndarray) and subject.dtype != object:
        yield f"{subject.shape} {subject.dtype}"
        for part in np.array_split(np.atleast_1d(subject), 1 + subject.nbytes // 2**24):
            yield np.ascontiguousarray(part)  # in parts, since this may copy
    elif id(subject) not in inside and not isinstance(subject, types.ModuleType | type):
        for child in _children(subject):
            yield from _pieces(child, (*inside, id(subject)))


def _children(subject: object) -> list[object]:
    if scipy.sparse.issparse(subject):
        return [getattr(subject, name, None) for name in ("shape", "data", "indices", "indptr")]
    if isinstance(subject, Mapping):
        return list(subject.items())
    if isinstance(subject, list | tuple):
        return list(subject)
    if isinstance(subject, types.MethodType):
        return [subject.__name__, subject.__self__]
    if isinstance(subject, functools.partial):
        return [subject.func, subject.args, subject.keywords]
    if isinstance(subject, types.FunctionType):
        return [subject.__name__, *_held_by(subject)]
    # Defaults are left out, so that a setting added in a later release changes no digest.
    fields = dataclasses.fields(subject) if dataclasses.is_dataclass(subject) else ()
    defaults = {field.name: field.default for field in fields}
    attributes = [
        (RELEASED_NAMES.get(name, name), value)
        for name, value in sorted(getattr(subject, "__dict__", {}).items())
        if name[0] != "_" and name not in HINTS and not _is_default(value, defaults.get(name))
    ]
    return [RELEASED_NAMES.get(kind := type(subject).__name__, kind), *sorted(attributes)]


def _held_by(function: types.FunctionType) -> list[object]:
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    # Lists and dictionaries in a closure are usually counters and caches, not data.
    held = [value for value in closure if not isinstance(value, list | dict)]
    if (function.__module__ or "").partition(".")[0] == "rayrbc":
        return held  # our own code may change between releases
    code = function.__code__
    named = (function.__globals__.get(name) for name in code.co_names)
    data = [v for v in named if isinstance(v, np.ndarray | float) or scipy.sparse.issparse(v)]
    numbers = [constant for constant in code.co_consts if isinstance(constant, int | float)]
    return [*held, *data, *numbers, code.co_names, function.__defaults__]


def _is_default(value: object, default: object) -> bool:
    return value is default or (isinstance(value, int | float | str) and value == default)
