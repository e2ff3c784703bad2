"""Why a run cannot reach a solution, in words for the user."""

import math
from typing import Literal, NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.answer import Answer
from rayrbc.forms.constrained.judge import Judge
from rayrbc.methods.primal_dual.optimality import Point
from rayrbc.solvers.stalls import StallWatch

PATIENCE = 50  # reviews without a gain, at least
STILL = 1e-12  # a relative move that is only rounding
STILL_IN_SINGLE_PRECISION = 1e-6  # which a user's function may work in
RUNAWAY = 1e12  # times the size of the data and of the start


class Ending(NamedTuple):
    verdict: Literal["diverged", "stalled", "infeasible", "unbounded"]
    advice: str


UNBOUNDED = Ending(
    "unbounded",
    "The objective improves without end along a direction that keeps the constraints, so the "
    "program is unbounded if it is feasible at all. Check the signs of the costs, and the bounds.",
)
AT_REST = Ending(
    "stalled",
    "The iterates have stopped moving, so rounding is the likely limit. Raise stop.tol, leave "
    "algorithm.dual_step automatic, and have your own functions compute in float64.",
)
NOT_FINITE = Ending(
    "diverged",
    "The iterates are no longer finite. Check that each Smooth's lipschitz is large enough, and "
    "that gradients and proximal maps return finite numbers everywhere.",
)
TOO_STEEP = (
    "A Smooth's gradient changes at least {:.3g} times as fast as its lipschitz allows, so the "
    "steps are too long. Raise lipschitz."
)


def infeasible(weights: Vector, answer: Answer) -> Ending:
    worst = [row for row in np.argsort(-weights)[:5] if weights[row] > weights.max() / 10]
    return Ending(
        "infeasible",
        "The program is infeasible: no x within the bounds meets the rows. Those that weigh "
        f"most in the proof are {answer.listed(worst)}.",
    )


class Watch:
    """Looks out for iterates that run away or come to rest. Slow progress is neither."""

    saved = keys(
        "usual_size", "steepness", plateau=("plateau", keys("lowest", "looks", "last_gain"))
    )

    def __init__(self, judge: Judge) -> None:
        self.plateau, self.flat = StallWatch(PATIENCE), False
        self.still = STILL if judge.plain else STILL_IN_SINGLE_PRECISION
        self.usual_size, self.steepness = max(judge.primal.typical, judge.largest_demand), 0.0

    def after_review(self, point: Point, looks: int = 1) -> Ending | None:
        self.flat = self.plateau.is_stalled(point.merit, looks=looks)
        if self.steepness > 1 and not point.size < RUNAWAY * self.usual_size:
            return Ending("diverged", TOO_STEEP.format(self.steepness))
        return None if math.isfinite(point.merit) else NOT_FINITE

    def after_stretch(self, relative_move: float) -> Ending | None:
        """The move is the largest of any coordinate or price, between two restarts."""
        if self.flat and self.steepness > 2:  # below that, the steps still descend
            return Ending("stalled", TOO_STEEP.format(self.steepness))
        return AT_REST if self.flat and relative_move < self.still else None
