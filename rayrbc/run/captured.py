"""The data that a user's function depends on, as far as its code shows."""

import dis
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import scipy.sparse

_DATA = (np.ndarray, np.generic, int, float, str, list, tuple, dict)
_LOADS = ("LOAD_DEREF", "LOAD_GLOBAL")
_CHANGING = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "clear"}


def captured_by(function: FunctionType) -> list[Any]:
    """Its closure, globals, constants and defaults, but not the counters and caches it writes."""
    codes = list(_nested(function.__code__))
    written = {name for code in codes for name in _written(code)}
    held = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            held[name] = cell.cell_contents
    if (function.__module__ or "").partition(".")[0] == "rayrbc":
        return list(held.values())  # our own code may change between releases
    names = sorted({name for code in codes for name in code.co_names})
    for name in names:
        value = function.__globals__.get(name)
        beside = isinstance(value, FunctionType) and value.__globals__ is function.__globals__
        if beside or isinstance(value, _DATA) or scipy.sparse.issparse(value):
            held.setdefault(name, value)
    numbers = {
        repr(one) for code in codes for one in code.co_consts if isinstance(one, int | float)
    }
    data = [value for name, value in held.items() if name not in written]
    return [data, sorted(numbers), names, function.__defaults__, function.__kwdefaults__]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _written(code: CodeType) -> Iterator[str]:
    """Outer names that are assigned, assigned into, or changed by a method such as `append`."""
    steps = list(dis.get_instructions(code))
    targets = {_start(step) for step in steps if step.opname in ("STORE_SUBSCR", "STORE_SLICE")}
    for step, following in pairwise(steps):
        changed = _start(step) in targets or str(following.argval) in _CHANGING
        if step.opname in ("STORE_DEREF", "STORE_GLOBAL") or (step.opname in _LOADS and changed):
            yield step.argval


def _start(step: dis.Instruction) -> tuple[int | None, int | None] | None:
    return step.positions and (step.positions.lineno, step.positions.col_offset)
