"""Messages as plain arrays and an outline in JSON, so that a checkpoint needs no pickle."""

import json
import sys
from dataclasses import is_dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from rayrbc.core.arrays import Device
from rayrbc.core.errors import InputError
from rayrbc.engines.state import State

CONTAINERS = {"tuple": tuple, "list": list}
SPANS = {"slice": slice, "range": range}


def as_arrays(value: Any, device: Device) -> State:
    """What cannot be stored is refused only by `from_arrays`, so that the run keeps its results."""
    arrays: State = {}

    def outline(one: Any) -> Any:
        kind = type(one)
        if one is None or kind in (bool, int, float, str):
            return one
        if kind in SPANS.values():
            return [kind.__name__, outline((one.start, one.stop, one.step))]
        if kind in CONTAINERS.values():
            return [kind.__name__, [outline(entry) for entry in one]]
        if kind is dict:
            return ["dict", outline(list(one.items()))]
        if isinstance(one, np.ndarray | np.generic) and not one.dtype.hasobject:
            arrays[key := str(len(arrays))] = np.array(one)
            return ["array" if isinstance(one, np.ndarray) else "number", key]
        if not device.on_host and hasattr(one, "device"):
            arrays[key := str(len(arrays))] = np.array(device.get(one))
            return ["on the device", key]
        fields = _fields(one) if _is_a_record(kind) else None
        return [f"{kind.__module__}:{kind.__qualname__}", outline(fields)]

    text = json.dumps(outline(value))
    return arrays | {"outline": np.frombuffer(text.encode(), np.uint8)}


def from_arrays(arrays: State, device: Device) -> Any:
    def rebuilt(outline: Any) -> Any:
        if not isinstance(outline, list):
            return outline
        kind, inner = outline
        if kind in SPANS:
            return SPANS[kind](*rebuilt(inner))
        if kind in CONTAINERS:
            return CONTAINERS[kind](map(rebuilt, inner))
        if kind == "dict":
            return dict(rebuilt(inner))
        if kind in ("array", "number", "on the device"):
            array = arrays[inner].copy()
            return (
                array if kind == "array" else array[()] if kind == "number" else device.put(array)
            )
        return _record(kind, rebuilt(inner))

    return rebuilt(json.loads(arrays["outline"].tobytes()))


def _is_a_record(kind: Any) -> bool:
    """A named tuple, a dataclass, or a class that says that it is nothing but its attributes."""
    if not isinstance(kind, type):
        return False
    is_named = issubclass(kind, tuple) and hasattr(kind, "_fields")
    return is_named or is_dataclass(kind) or hasattr(kind, "from_entries")


def _fields(record: Any) -> dict[str, Any]:
    if isinstance(record, tuple):
        return dict(zip(record._fields, record, strict=True))  # type: ignore[attr-defined]
    if is_dataclass(record):
        return {name: getattr(record, name) for name in record.__dataclass_fields__}
    return dict(vars(record))


def _record(name: str, fields: dict[str, Any] | None) -> Any:
    """Nothing is imported, since the name comes from a file."""
    module, _, path = name.partition(":")
    try:
        kind = attrgetter(path)(sys.modules[module])
    except (KeyError, AttributeError):
        kind = None
    if fields is None or not _is_a_record(kind):
        raise InputError(
            f"The checkpoint has updates in flight whose message holds a {module}.{path}, which "
            "cannot be rebuilt. Send arrays and numbers, in tuples, lists, dictionaries, or named "
            "tuples and dataclasses from the top level of a module."
        )
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    if hasattr(kind, "from_entries"):
        return kind.from_entries(fields)
    record = object.__new__(kind)
    for field, entry in fields.items():
        object.__setattr__(record, field, entry)  # it may be frozen
    return record
