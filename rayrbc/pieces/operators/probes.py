"""Where, and how far apart, an operator is evaluated to learn its slopes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError

Map: TypeAlias = Callable[[Vector], Vector]

MOST_TRIALS = 6  # of distances, each a thousand times the last
REGISTERS = 1e4  # a change of fewer roundings of the value has no digits to speak of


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
        trial = rng.uniform(2, 4, point.size) * rng.choice([-1, 1], point.size)
        found = None
        for _ in range(MOST_TRIALS):
            sides = [point + distance * trial, point - distance * trial]
            kept = [inside(side) for side in sides]
            changes = np.array([np.linalg.norm(evaluate(side) - value) for side in kept])
            if np.isfinite(changes).all():
                # Between the two sides there is room in every direction that the constraints allow.
                centre = point if np.array_equal(sides, kept) else (kept[0] + kept[1]) / 2
                found = centre, distance
                if changes.max() >= noise * np.sqrt(point.size):
                    break
                distance *= 1e3
            elif found:
                break
            else:
                distance /= 1e3
        if not found:
            raise InputError(f"The operator returns NaN or infinity next to {_START}")
        centre, distance = found
        return cls(
            evaluate, centre, value if centre is point else evaluate(centre), distance, inside
        )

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
    for j, column in enumerate(columns):
        distance = fraction * (abs(x[j]) or 1.0)
        for _ in range(MOST_TRIALS):
            move = distance * (np.arange(x.size) == j)
            point = max(inside(x + move), inside(x - move), key=lambda side: abs(side[j] - x[j]))
            change = evaluate(point) - value
            if point[j] == x[j] or not np.isfinite(change).all():
                break
            column[:] = change / (point[j] - x[j])
            if np.any(np.abs(change) > noise):
                break
            distance *= 1e3
    return columns.T


_START = (
    "the starting point. Give a start= well inside its domain, or keep x there with a constraint "
    "such as prox.Box."
)


def _reach(point: Vector) -> float:
    return 1.0 + float(np.linalg.norm(point))


def _at_start(evaluate: Map, point: Vector) -> Vector:
    value = np.array(evaluate(point))
    if not np.isfinite(value).all():
        raise InputError(f"The operator returns NaN or infinity at {_START}")
    return value
