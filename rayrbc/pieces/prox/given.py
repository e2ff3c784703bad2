"""Taking in a map of the user's own, and calling it safely."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, sized
from rayrbc.core.errors import InputError
from rayrbc.pieces.prox.base import Prox
from rayrbc.pieces.prox.separable import Zero


class _Function(Prox):
    def __init__(self, function: Callable[[Array, float], Array]) -> None:
        self.function = function

    def __call__(self, x: Array, step: float) -> Array:
        return _guarded(self.function, x, step)


class _Operator(Prox):
    """PyProximal's kind: `operator.prox(x, step)` is the map, and `operator(x)` the value."""

    defined_by = ("kind", "settings")

    def __init__(self, operator: Any) -> None:
        self.operator, self.kind = operator, type(operator).__name__
        held = getattr(operator, "__dict__", {})
        self.settings = {name: _setting(held[name]) for name in held if name != "count"}

    def __call__(self, x: Array, step: float) -> Array:
        return _guarded(self.operator.prox, x, step)

    def value(self, x: Array) -> float:
        try:
            value = self.operator(x * 1.0) if callable(self.operator) else 0.0
        except NotImplementedError:  # a subclass with a map alone, like a function
            return 0.0
        return 0.0 if isinstance(value, bool | np.bool_) else float(value)  # a set says if x is in


def _is_operator(subject: Any) -> bool:
    return callable(getattr(subject, "prox", None))


def _setting(held: Any) -> Any:
    """Operators count their calls, also inside others, and a checkpoint must not go by that."""
    if isinstance(held, list | tuple):
        return list(map(_setting, held))
    return _Operator(held) if _is_operator(held) else held


def _guarded(function: Callable[[Array, float], Array], x: Array, step: float) -> Array:
    """The user's code may work in place, and may return the same array each time."""
    return sized(function(x * 1.0, step), x.shape[0], "The proximal map") * 1.0


def image(prox: Prox | None, x: Array, step: Any) -> Array:
    """The proximal point, safe from a class of the user's own. None leaves `x` where it is."""
    if prox is None:
        return x
    is_ours = type(prox).__module__.startswith("rayrbc.pieces.prox.")
    return prox(x, step) if is_ours else _guarded(prox, x, step)


def step_for(prox: Prox | None, steps: Any) -> Any:
    """A step for each coordinate if the map takes that, and else their median."""
    is_taken = not np.ndim(steps) or (prox and prox.coordinatewise(len(steps)))
    return steps if is_taken else float(np.median(steps))


def projection(prox: Prox | None) -> Callable[[Array], Array]:
    """The nearest point that meets the map's constraints: its limit for short steps."""
    return lambda x: image(prox, x, 1e-100)


def as_prox(prox: Prox | Callable[[Array, float], Array] | None, dimension: int) -> Prox:
    """A `Prox`, a function of `(x, step)`, a PyProximal operator or None, as a fitting `Prox`."""
    if prox is None:
        return Zero()
    if isinstance(prox, type):
        raise InputError(f"{prox.__name__} is a class. Call it to make a proximal map.")
    if not isinstance(prox, Prox):
        if _is_operator(prox):
            return _Operator(prox)
        if not callable(prox):
            raise InputError(f"A proximal map must be a Prox or a function, not {prox!r}.")
        return _Function(prox)
    if prox.dimension not in (None, dimension):
        name = type(prox).__name__
        raise InputError(f"{name} is for {prox.dimension} coordinates, but gets {dimension}.")
    return prox
