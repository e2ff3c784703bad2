"""Running a kernel's own source in Python, and estimating from counts how long that takes.

The source sees other globals than Numba does: its helpers are uncompiled too, its loops are
counted, and its integers are Python's, which do not wrap around.
"""

import dis
import math
import threading
from collections.abc import Callable
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any

import numba
import numpy as np

from rayrbc.linalg.code_cache import names_in

A_BYTECODE, A_LOOP = 8e-9, 1e-6  # rough seconds in Python
A_NUMPY_CALL, AN_ENTRY = 2e-6, 1.5e-9


class TooLong(Exception):
    pass


class _Allowance(threading.local):
    seconds = math.inf  # that the call in progress may still take


allowance = _Allowance()


def count(seconds: float) -> None:
    """Before the work is done, so that a long loop is not even begun."""
    allowance.seconds = left = allowance.seconds - seconds
    if left < 0:
        raise TooLong


def count_calls(calls: int, entries: float) -> None:
    """For so many calls of NumPy, which between them read so many entries."""
    count(A_NUMPY_CALL * calls + AN_ENTRY * entries)


def _range(a_turn: float, *ends: Any) -> range:
    count(A_LOOP + a_turn * len(turns := range(*ends)))
    return turns


def _enumerate(a_turn: float, items: Any) -> Any:
    return zip(_range(a_turn, len(items)), items, strict=True)


_stand_ins: dict[Any, Any] = {
    numba.prange: range,  # over a few parts
    numba.uint64: int,
    np: SimpleNamespace(**vars(np) | {"int64": int, "uint64": int}),
    math: np,  # which raises nothing outside a function's domain, and takes arrays too
}
_in_numpy: dict[Any, FunctionType] = {}
_made: dict[FunctionType, FunctionType] = {}
_making = threading.RLock()  # a function is listed before it has its globals, which may name it


def instead_of(*helpers: Any) -> Callable[[Any], None]:
    """Give uncompiled code a quicker form of a helper. It must count its work on arrays."""
    return lambda function: _in_numpy.update(dict.fromkeys(helpers, function))


def in_python(function: FunctionType) -> FunctionType:
    with _making:
        if function not in _made:
            code, known = function.__code__, function.__globals__
            steps = [one.opname for one in dis.get_instructions(code)]
            a_turn = A_BYTECODE * len(steps) / max(steps.count("FOR_ITER"), 1)
            names = {"range": partial(_range, a_turn), "enumerate": partial(_enumerate, a_turn)}
            _made[function] = FunctionType(code, names, closure=function.__closure__)
            names |= {name: _meaning(known[name]) for name in names_in(code) if name in known}
        return _made[function]


def _meaning(value: Any) -> Any:
    if not (callable(value) or value is np or value is math):
        return value
    if source := _in_numpy.get(value) or getattr(value, "py_func", None):
        return in_python(source)
    return _stand_ins.get(value, value)
