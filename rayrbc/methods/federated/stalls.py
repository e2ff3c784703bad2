"""Telling a run that gets nowhere from one that is merely slow, and saying why."""

import math
from collections.abc import Callable

import numpy as np

from rayrbc.core.arrays import Vector

FIRST_WINDOW = 32  # reviews; each later one is as long as all before it
GAIN = 1e-3  # of the lowest residual in a window, that counts as progress
TRAVEL = 0.25  # the share of a window's path that a travelling point gets ahead
INDISTINCT = 1e-13  # a relative change that may be rounding
FLOOR, COARSE_FLOOR = 1e-10, 1e-3  # residuals that rounding can explain, in 64 bits and in 32
RUNAWAY, DRIFT_AWAY = 1e6, 1e2  # growth of the residual: at any time, and over 4 first windows
UPHILL = -0.5  # the cosine between a move and the operator's change

WRONG_SLOPE = (
    "The pooled operator falls where x rises, so it is not monotone, and the steps lead away from "
    "its zero. Check its sign: a client returns the gradient of a loss to minimise, and a player "
    "who maximises has the negative gradient."
)
COARSE = (
    "A client computes in float32, whose rounding hides what is left of the residual. Compute in "
    "float64, or raise stop.tol above this residual."
)
UNEVEN = (
    "The columns differ widely in size or lie far from zero, so one step cannot suit them all. "
    "Use acfeddr with its automatic steps, or standardise the columns; and look for placeholders "
    "such as 1e9 among their values."
)
AT_THE_FLOOR = "Rounding hides what is left of the residual. Raise stop.tol above it."


class Headway:
    """Watches the reviews in windows of doubling length."""

    def __init__(self) -> None:
        self.reviews, self.path, self.travel = 0, 0.0, 0.0
        self.lows = self.earlier_lows = (math.inf, math.inf)  # of the residual and the objective
        self.is_stuck = self.slopes_wrongly = self.runs_away = False

    def note(self, x: Vector, image: Vector, residual: float, objective: float | None) -> None:
        """Afterwards `is_stuck` says whether a window without progress has just ended."""
        if not self.reviews:
            self.first, self.last, self.anchor = (x, image, residual), x, x
        self.reviews, self.image = self.reviews + 1, image
        self.path, self.last = self.path + _length(x - self.last), x
        value = math.inf if objective is None else objective
        self.lows = min(self.lows[0], residual), min(self.lows[1], value)

        move, change = x - self.first[0], image - self.first[1]
        if _length(move) > math.sqrt(INDISTINCT) * _length(x):
            self.slopes_wrongly = bool(move @ change < UPHILL * _length(move) * _length(change))
        growth = DRIFT_AWAY if self.reviews >= 4 * FIRST_WINDOW else RUNAWAY
        falls = value < self.earlier_lows[1] < math.inf  # as it may on the way down from a hump
        self.runs_away = (
            self.slopes_wrongly and not falls and residual > growth * max(self.first[2], 1.0)
        )
        ends_window = self.reviews >= FIRST_WINDOW and self.reviews.bit_count() == 1
        self.is_stuck = ends_window and not self._has_progressed(x)

    def cause(self, rows: Vector, is_coarse: Callable[[], bool]) -> str | None:
        """Why the run cannot go on, if that is known. `rows` are the clients' latest values."""
        if self.runs_away or (self.is_stuck and self.slopes_wrongly and self.lows[0] > FLOOR):
            return WRONG_SLOPE
        if not self.is_stuck:
            return None
        if np.abs(self.image).max() < INDISTINCT * np.abs(rows).max() or self.lows[0] < FLOOR:
            return AT_THE_FLOOR
        return COARSE if self.lows[0] < COARSE_FLOOR and is_coarse() else None

    def _has_progressed(self, x: Vector) -> bool:
        """By the residual, by the objective, or by a point that steadily gets ahead."""
        (residual, value), (earlier_residual, earlier_value) = self.lows, self.earlier_lows
        travel = _length(x - self.anchor)
        travels = travel > max(TRAVEL * self.path, 1e-2 * self.travel, INDISTINCT * _length(x))
        self.earlier_lows, self.anchor, self.path, self.travel = self.lows, x, 0.0, travel
        gains = residual < (1 - GAIN) * earlier_residual
        return gains or value < earlier_value - INDISTINCT * abs(value) or travels


def _length(x: Vector) -> float:
    return math.sqrt(x @ x)
