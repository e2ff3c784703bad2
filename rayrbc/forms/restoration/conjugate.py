"""Projected conjugate gradients, scaled as expectation-maximisation is: two products a step."""

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.restoration.objective import Objective
from rayrbc.pieces.divergences import LEAST_CONSTANT

FLOOR = 0.01  # of the mean; it lets a pixel leave zero
OVERSHOOT = 1.5  # a move is this much longer than the best one is expected to be
MOST_FALL = 0.9  # of a pixel in one step; else one faint count, left dark, would block the move
SEARCHES = 30
FLAT = 0.5  # of the slope at the start of a move; a point with less needs no further look


class ConjugateDescent:
    """The point `x` and its `image`, with what the next step needs of the last one."""

    saved = keys("x", "image", "direction", "last_gradient", "scalars")

    def __init__(self, objective: Objective, start: Array) -> None:
        self.objective, xp = objective, objective.xp
        [seen] = objective.numbers(xp.sum(objective.anchors))
        self.floor = FLOOR * (objective.total or 1.0) / (seen or 1.0)
        self.x, self.image = start, objective.image(start)
        self.direction, self.last_gradient = xp.zeros_like(start), xp.zeros_like(start)
        self.last_fall, self.reach = 0.0, 1.0
        self._derivatives: tuple[Array, Array] | None = None

    @property
    def scalars(self) -> Vector:
        return np.array([self.last_fall, self.reach])

    @scalars.setter
    def scalars(self, values: Vector) -> None:
        self.last_fall, self.reach = values.tolist()

    def derivatives(self) -> tuple[Array, Array]:
        if self._derivatives is None:
            self._derivatives = self.objective.derivatives(self.x, self.image, self.floor)
        return self._derivatives

    def forget_derivatives(self) -> None:
        self._derivatives = None

    def step(self) -> None:
        """It never raises the objective."""
        with np.errstate(all="ignore"):
            move, slope = self._move()
            change = self.objective.apply(move)
            best = self._search(move, change, slope) if slope < 0 else 0.0
        if not best:
            self.last_fall, self.reach = 0.0, 1.0
            return
        self.x = self.objective.xp.maximum(self.x + min(best, 1.0) * move, 0.0)
        self.image = self.image + min(best, 1.0) * change
        self.direction = move / self.reach
        self.reach *= min(OVERSHOOT * best, 3.0)

    def _move(self) -> tuple[Array, float]:
        """Polak and Ribière's direction, cut off above zero, and the slope along it."""
        objective, (gradient, curvatures) = self.objective, self.derivatives()
        self.forget_derivatives()
        xp, reach = objective.xp, self.reach
        room = xp.minimum(MOST_FALL * self.x + 1e-10 * self.floor, self.x)
        plain = xp.minimum(gradient / (curvatures + LEAST_CONSTANT), room / reach)
        fall, shared = objective.numbers(plain @ gradient, plain @ self.last_gradient)
        memory = max(fall - shared, 0.0) / self.last_fall if self.last_fall else 0.0
        self.last_fall, self.last_gradient = fall, gradient
        move = xp.maximum(reach * (memory * self.direction - plain), -room)
        [slope] = objective.numbers(gradient @ move)
        return (move, slope) if slope < -0.1 * reach * fall else (-reach * plain, -reach * fall)

    def _search(self, move: Array, change: Array, first_slope: float) -> float:
        """The best length, roughly. Slopes decide, since values differ only by rounding at last."""
        along = self.objective.line(self.x, self.image, move, change)
        low, high, length = 0.0, np.inf, 1 / OVERSHOOT
        for _ in range(SEARCHES):
            slope, bend = along(length)
            newton = length - slope / bend if bend > 0 else np.inf
            low, high = (length, high) if slope < 0 else (low, length)
            if low == 1:
                return newton
            # Close to a mean of zero, the slope may leap between two looks.
            if abs(slope) <= -FLAT * first_slope and low <= newton <= min(high, 0.95):
                return newton
            if low and high < np.inf and (slope >= FLAT * first_slope or 1.5 * low >= high):
                return low
            length = min(newton if low < newton < high else (low + high) / 2, 1.0)
        return low
