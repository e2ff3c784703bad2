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
_CHANGING = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "clear"}


def captured_by(function: FunctionType) -> list[Any]:
    """Its closure, globals, constants and defaults, but not the counters and caches it writes."""
    held = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            held[name] = cell.cell_contents
    if (function.__module__ or "").partition(".")[0] == "rayrbc":
        return list(held.values())  # our own code may change between releases
    codes = list(_nested(function.__code__))
    steps = [step for code in codes for step in dis.get_instructions(code)]
    for name in sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"}):
        value = function.__globals__.get(name)
        beside = isinstance(value, FunctionType) and value.__globals__ is function.__globals__
        if beside or isinstance(value, _DATA) or scipy.sparse.issparse(value):
            held.setdefault(name, value)
    written = set(_written(steps))
    if any(map(_writes_into_an_argument, held.values())):
        written |= {name for name, value in held.items() if isinstance(value, list | dict)}
    numbers = [one for code in codes for one in code.co_consts if isinstance(one, int | float)]
    names = [name for code in codes for name in code.co_names]
    data = [value for name, value in held.items() if name not in written]
    return [data, numbers, names, function.__defaults__, function.__kwdefaults__]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _written(steps: list[dis.Instruction]) -> Iterator[str]:
    """Names that are assigned into or changed by a method, and outer ones that are assigned."""
    targets = {_start(step) for step in steps if step.opname in ("STORE_SUBSCR", "STORE_SLICE")}
    for step, following in pairwise(steps):
        by_method = (
            following.opname in ("LOAD_ATTR", "LOAD_METHOD") and following.argval in _CHANGING
        )
        changed = step.opname.startswith("LOAD_") and (_start(step) in targets or by_method)
        if isinstance(step.argval, str) and (
            changed or step.opname in ("STORE_DEREF", "STORE_GLOBAL")
        ):
            yield step.argval


def _writes_into_an_argument(helper: object) -> bool:
    if not isinstance(helper, FunctionType):
        return False
    code = helper.__code__
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return any(name in arguments for name in _written(list(dis.get_instructions(code))))


def _start(step: dis.Instruction) -> tuple[int | None, int | None] | None:
    return step.positions and (step.positions.lineno, step.positions.col_offset)
