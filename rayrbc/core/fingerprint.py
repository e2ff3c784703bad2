"""Digests by which a checkpoint knows whether it belongs to a run."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Iterator, Mapping
from operator import attrgetter
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.captured import captured_by


class Widened(NamedTuple):
    """It has the digest of the array as float64, without the memory of that."""

    array: np.ndarray


def fingerprint(subject: object, parts_of: Callable[[Any], list[Any]] | None = None) -> str:
    """A digest of the numbers and names that `subject` is made of."""
    digest = hashlib.sha256()
    for piece in _pieces(subject, parts_of or _parts, ()):
        digest.update(piece.encode() if isinstance(piece, str) else piece.data)
    return digest.hexdigest()


def _pieces(
    subject: object, parts_of: Callable[[Any], list[Any]], inside: tuple[int, ...]
) -> Iterator[str | np.ndarray]:
    if isinstance(subject, np.generic):
        subject = subject.item()
    if subject is None or isinstance(subject, str | bytes | int | float | slice | range):
        yield repr(subject)
    elif isinstance(subject, PurePath):
        yield subject.name  # a run may move to another folder or machine
    elif isinstance(subject, Widened):
        yield from _entries(subject.array, np.dtype(float))
    elif isinstance(subject, np.ndarray) and subject.dtype != object:
        yield from _entries(subject, subject.dtype)
    elif id(subject) not in inside and not isinstance(subject, types.ModuleType | type):
        for part in parts_of(subject):
            yield from _pieces(part, parts_of, (*inside, id(subject)))


def _entries(array: np.ndarray, dtype: np.dtype) -> Iterator[str | np.ndarray]:
    """In parts, since each may be a copy."""
    yield f"{array.shape} {dtype}"
    for part in np.array_split(np.atleast_1d(array), 1 + array.nbytes // 2**24):
        yield np.ascontiguousarray(part, dtype).reshape(-1).view(np.uint8)


def _parts(subject: Any) -> list[Any]:
    if scipy.sparse.issparse(subject):
        matrix = subject if subject.format in ("csr", "csc") else subject.tocsr()
        indices = (index.astype(np.int64, copy=False) for index in (matrix.indices, matrix.indptr))
        return [matrix.format, matrix.shape, matrix.data, *indices]
    if isinstance(subject, np.ndarray):
        return list(subject.flat)
    if isinstance(subject, types.FunctionType):
        return [subject.__name__, *captured_by(subject)]
    if (contents := contents_of(subject)) is not None:
        return [item for part in contents for item in (part, ",")]  # [1, 23] is not [12, 3]
    if hasattr(subject, "__array__") and not is_ours(subject):  # such as a DataFrame
        return [
            np.asarray(subject.get() if hasattr(subject, "__cuda_array_interface__") else subject)
        ]
    # Our own pieces list their inputs, apart from what they derive, which may round differently.
    listed = getattr(subject, "defined_by", None) if is_ours(subject) else None
    if listed is None:
        return [stored_name(type(subject)), *settings_of(subject, public_attributes(subject))]
    return [stored_name(type(subject)), [attrgetter(path)(subject) for path in listed]]


def stored_name(kind: type) -> str:
    """A class that is renamed keeps its digests by `stored_as`."""
    return str(vars(kind).get("stored_as", kind.__name__))


def contents_of(subject: Any) -> list[Any] | None:
    """What a container or a bound function holds, or None for anything else."""
    if isinstance(subject, Mapping):
        return list(subject.items())
    if isinstance(subject, list | tuple):
        return list(subject)
    if isinstance(subject, types.MethodType):
        return [subject.__name__, subject.__self__]
    if isinstance(subject, functools.partial):
        return [subject.func, subject.args, subject.keywords]
    return None


def is_ours(subject: object) -> bool:
    return type(subject).__module__.partition(".")[0] == "rayrbc"


def public_attributes(subject: object) -> dict[str, Any]:
    return {name: held for name, held in getattr(subject, "__dict__", {}).items() if name[0] != "_"}


def settings_of(subject: Any, attributes: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Without those at their defaults, so that a setting added later changes no digest."""
    fields = dataclasses.fields(subject) if dataclasses.is_dataclass(subject) else ()
    defaults = {field.name: field.default for field in fields}
    return [
        (name, attributes[name])
        for name in sorted(attributes)
        if not _is_default(attributes[name], defaults.get(name))
    ]


def _is_default(value: object, default: object) -> bool:
    return value is default or (isinstance(value, int | float | str) and value == default)
