"""Nonlinear conjugate gradients over `x ≥ 0`, for an objective of `x` and `Ax`.

A step takes two products with the matrix, and never raises the objective.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.core.saved import keys
from rayrbc.pieces.divergences import LEAST_CONSTANT

OVERSHOOT = 1.5  # a move is this much longer than the best one is expected to be
MOST_FALL = 0.9  # of an entry in one step; else one faint count, left dark, would block the move
SEARCHES = 30
FLAT = 0.5  # of the slope at the start of a move; a point with less needs no further look


class SmoothObjective(Protocol):
    """`means` stands for `Ax + offset`, and `change` for `A·move`."""

    floor: float  # an entry of `x` that is small beside the usual ones
    apply: Callable[[Array], Array]

    def means(self, x: Array) -> Array: ...

    def derivatives(self, x: Array, means: Array) -> tuple[Array, Array]:
        """The gradient, and a diagonal preconditioner."""

    def line(
        self, x: Array, means: Array, move: Array, change: Array
    ) -> Callable[[float], tuple[float, float]]:
        """The first and second derivative at a length along `move`."""

    def numbers(self, *sums: Array) -> list[float]:
        """Several sums as plain numbers, for the price of one."""


class ProjectedGradients:
    """The point `x` and its `means`, with what the next step needs of the last one."""

    saved = keys("x", "means", "direction", "last_gradient", "scalars")

    def __init__(self, objective: SmoothObjective, start: Array) -> None:
        self.objective, self.xp = objective, namespace(start)
        self.x, self.means = start, objective.means(start)
        self.direction, self.last_gradient = self.xp.zeros_like(start), self.xp.zeros_like(start)
        self.last_fall, self.reach = 0.0, 1.0
        self._derivatives: tuple[Array, Array] | None = None

    @property
    def scalars(self) -> Vector:
        return np.array([self.last_fall, self.reach])

    @scalars.setter
    def scalars(self, values: Vector) -> None:
        self.last_fall, self.reach = values.tolist()
        self._derivatives = None

    def derivatives(self) -> tuple[Array, Array]:
        if self._derivatives is None:
            self._derivatives = self.objective.derivatives(self.x, self.means)
        return self._derivatives

    def refresh(self) -> None:
        """Shed the rounding errors that the steps gather in `means`."""
        self.means, self._derivatives = self.objective.means(self.x), None

    def step(self) -> None:
        with np.errstate(all="ignore"):
            move, slope = self._move()
            change = self.objective.apply(move)
            best = self._search(move, change, slope) if slope < 0 else 0.0
        if not best:
            self.last_fall, self.reach = 0.0, 1.0
            return
        self.x = self.xp.maximum(self.x + min(best, 1.0) * move, 0.0)
        self.means = self.means + min(best, 1.0) * change
        self.direction = move / self.reach
        self.reach *= min(OVERSHOOT * best, 3.0)

    def _move(self) -> tuple[Array, float]:
        """Polak and Ribière's direction, cut off above zero, and the slope along it."""
        objective, xp, reach = self.objective, self.xp, self.reach
        (gradient, curvatures), self._derivatives = self.derivatives(), None
        room = xp.minimum(MOST_FALL * self.x + 1e-10 * objective.floor, self.x)
        plain = xp.minimum(gradient / (curvatures + LEAST_CONSTANT), room / reach)
        fall, shared = objective.numbers(plain @ gradient, plain @ self.last_gradient)
        memory = max(fall - shared, 0.0) / self.last_fall if self.last_fall else 0.0
        self.last_fall, self.last_gradient = fall, gradient
        move = xp.maximum(reach * (memory * self.direction - plain), -room)
        [slope] = objective.numbers(gradient @ move)
        return (move, slope) if slope < -0.1 * reach * fall else (-reach * plain, -reach * fall)

    def _search(self, move: Array, change: Array, first_slope: float) -> float:
        """The best length, roughly. Slopes decide, since values differ only by rounding at last."""
        along = self.objective.line(self.x, self.means, move, change)
        low, high, length = 0.0, math.inf, 1 / OVERSHOOT
        for _ in range(SEARCHES):
            slope, bend = along(length)
            newton = length - slope / bend if bend > 0 else math.inf
            low, high = (length, high) if slope < 0 else (low, length)
            if low == 1:
                return newton
            # Close to a mean of zero, the slope may leap between two looks.
            if abs(slope) <= -FLAT * first_slope and low <= newton <= min(high, 0.95):
                return newton
            if low and high < math.inf and (slope >= FLAT * first_slope or 1.5 * low >= high):
                return low
            length = min(newton if low < newton < high else (low + high) / 2, 1.0)
        return low
