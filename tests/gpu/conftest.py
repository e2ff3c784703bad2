"""Puts the stand-in in CuPy's place, for one test at a time."""

import gc
import importlib
import sys
from pathlib import Path

import pytest

STAND_IN = Path(__file__).parent / "stand_in"
_loaded = {}  # kept, since array_api_compat remembers the array's class


def _take_out():
    def is_of_cupy(name):
        return name.startswith(("cupy", "array_api_compat.cupy"))

    return {name: sys.modules.pop(name) for name in list(sys.modules) if is_of_cupy(name)}


@pytest.fixture
def meter(monkeypatch):
    """The stand-in's `counts` and `calls`."""
    gc.collect()
    gc.freeze()  # or each later collection would walk all that was ever imported or compiled
    real = _take_out()
    sys.modules.update(_loaded)
    monkeypatch.syspath_prepend(STAND_IN)
    yield importlib.import_module("cupy._meter")
    _loaded.update(_take_out())
    sys.modules.update(real)
