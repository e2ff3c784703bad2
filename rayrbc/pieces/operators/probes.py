"""Where, and how far apart, an operator is evaluated to learn its slopes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError

Map: TypeAlias = Callable[[Vector], Vector]
Backward: TypeAlias = Callable[[Vector, Any], Vector]  # a proximal map, under one step or one each

UNDEFINED = (ValueError, ArithmeticError, AssertionError)  # how a function refuses a point
SHRINKING, MOST_SHRINKS = 30.0, 4
MOST_TRIALS = 6  # of distances, each a thousand times the last
REGISTERS = 1e4  # a change of fewer roundings of the value has no digits to speak of
LAST_DIGITS = 1e-9  # of a probe's distance; such a move shows nothing but noise
ABOVE_NOISE = 30.0  # how far a change must exceed that


def anywhere(x: Vector) -> Vector:
    """The projection of a problem without constraints."""
    return x


@dataclass(frozen=True)
class Probe:
    """Finite differences about a `centre`, at points that `inside` keeps within the constraints."""

    evaluate: Map
    centre: Vector
    value: Vector
    distance: float
    inside: Map = anywhere
    least_move: float | None = None  # that tells something of the slopes, if it is known

    @classmethod
    def of_affine(cls, evaluate: Map, point: Vector) -> "Probe":
        """An affine operator allows a distance at which its offset costs no digits."""
        return cls(evaluate, point, _at_start(evaluate, point), _reach(point) * 1e30)

    @classmethod
    def near(cls, evaluate: Map, point: Vector, inside: Map = anywhere) -> "Probe":
        """Close enough to stay where the operator is defined, and far enough to see it change."""
        value = _at_start(evaluate, point)
        single = value.dtype == np.float32
        distance = (float(np.linalg.norm(point)) or 1.0) * (1e-3 if single else 1e-6)
        noise = np.linalg.norm(value) * (1e-5 if single else REGISTERS * np.finfo(float).eps)
        rng = np.random.default_rng(0)
        trial = rng.uniform(2, 4, point.size) * (2 * rng.integers(2, size=point.size) - 1)

        def sides(distance: float) -> list[Vector]:
            return [inside(point + distance * trial), inside(point - distance * trial)]

        def change(distance: float) -> float:
            return float(
                np.max([np.linalg.norm(evaluate(side) - value) for side in sides(distance)])
            )

        jitter = np.linalg.norm(evaluate(inside(point + LAST_DIGITS * distance * trial)) - value)
        least = np.fmax(noise * np.sqrt(point.size), ABOVE_NOISE * jitter)
        found = _telling(change, distance, float(least), bool(point.any()))
        if found is None:
            raise InputError(f"The operator returns NaN or infinity next to {_START}")
        # Between the two sides there is room in every direction that the constraints allow.
        if not np.array_equal(kept := sides(found), [point + found * trial, point - found * trial]):
            point = (kept[0] + kept[1]) / 2
            value = evaluate(point)
        return cls(evaluate, point, value, found, inside, 10 * min(found, distance))

    @property
    def flat_slope(self) -> float:
        """Where the operator does not change, its value has to set the scale."""
        return float(np.linalg.norm(self.value)) / _reach(self.centre) or 1.0

    def along(self, direction: Vector) -> tuple[Vector, Vector]:
        """The move that the constraints allow and the operator's change, per unit of distance."""
        point = self.inside(self.centre + self.distance * direction)
        move = direction if self.inside is anywhere else (point - self.centre) / self.distance
        change = (self.evaluate(point) - self.value) / self.distance
        if not np.isfinite(change).all():
            raise InputError(f"The operator returns NaN or infinity next to {_START}")
        return move, change


def jacobian(evaluate: Map, x: Vector, inside: Map) -> Vector:
    """By forward differences, each coordinate on its own scale. Zero where none could be taken."""
    value, columns = evaluate(x), np.zeros((x.size, x.size))
    fraction = 1e-3 if value.dtype == np.float32 else 1e-6
    noise = 1e-4 * fraction * np.abs(value)

    @functools.cache
    def difference(j: int, distance: float) -> tuple[float, Vector]:
        move = distance * (np.arange(x.size) == j)
        point = max(inside(x + move), inside(x - move), key=lambda side: abs(side[j] - x[j]))
        return point[j] - x[j], evaluate(point) - value

    def change(j: int, distance: float) -> float:
        changes = np.abs(difference(j, distance)[1])
        return float(np.max(changes * (changes > noise)))

    for j, column in enumerate(columns):
        first = fraction * (abs(x[j]) or 1.0)
        found = _telling(functools.partial(change, j), first, np.finfo(float).tiny, bool(x[j]))
        moved, changes = difference(j, found) if found else (0.0, value)
        if moved:
            column[:] = changes / moved
    return columns.T


def _telling(
    change: Callable[[float], float], distance: float, noise: float, may_shrink: bool
) -> float | None:
    """A distance whose change is finite, above the noise if possible, and in proportion to it."""
    found = None
    for _ in range(MOST_TRIALS):
        if np.isfinite(size := change(distance)):
            if size >= noise:
                return _in_proportion(change, distance, size) if may_shrink else distance
            found, distance = distance, distance * 1e3
        elif found:
            break
        else:
            distance /= 1e3
    return found


def _in_proportion(change: Callable[[float], float], first: float, size: float) -> float:
    """Far from zero, a small share of `x` may step over the whole curve."""
    distance = first
    for _ in range(MOST_SHRINKS):
        nearer = change(distance / SHRINKING)
        if size / 2 < SHRINKING * nearer < 2 * size:
            return distance
        distance, size = distance / SHRINKING, nearer
    return first  # a kink, or noise


_START = (
    "the starting point. Give a start= well inside its domain, or keep x there with a constraint "
    "such as prox.Box."
)
NOT_FINITE_AT_THE_START = f"The operator returns NaN or infinity at {_START}"


def _reach(point: Vector) -> float:
    return 1.0 + float(np.linalg.norm(point))


def _at_start(evaluate: Map, point: Vector) -> Vector:
    value = np.array(evaluate(point))
    if not np.isfinite(value).all():
        raise InputError(NOT_FINITE_AT_THE_START)
    return value
