"""When to start the averages anew, and how to balance primal against dual steps.

The rules follow Applegate et al., "Practical large-scale linear programming using primal-dual
hybrid gradient".
"""

import math

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys

SUFFICIENT, NECESSARY = 0.2, 0.8  # decay of the error since the last restart
LONGEST_SHARE = 0.36  # of the whole run, for one stretch between restarts
LARGEST_CHANGE = 10.0  # of the dual step, at one restart
WIDEST_RANGE = 1e15  # of the dual step around its first value
NOISE = 1e-7  # of a bid or a price, as an interior-point solver leaves it
SETTLING_REVIEWS = 100


class Restarts:
    """Watches the error from review to review."""

    saved = keys("reviews", "since", "first_error", "last_error")

    def __init__(self) -> None:
        self.reviews = self.since = 0
        self.first_error = self.last_error = math.inf

    def due(self, error: float, stretch: int = 1, share: float = LONGEST_SHARE) -> bool:
        """Whether to restart at a review with this error, `stretch` after the one before."""
        self.reviews += stretch
        self.since += stretch
        previous, self.last_error = self.last_error, error
        # A smaller fall will do once the error has turned.
        has_fallen = error <= (NECESSARY if error > previous else SUFFICIENT) * self.first_error
        if not has_fallen and self.since < share * self.reviews:
            return False
        self.since, self.first_error = 0, error
        return True

    def balanced(
        self,
        step: float,
        first_step: float,
        moves: tuple[float, float],
        errors: tuple[float, float] = (1.0, 1.0),
        lopsided: float = math.inf,
    ) -> float:
        """A dual step half way, in logarithms, to the one at which both moves weigh the same.

        A shorter dual step lets `x` move further, which would call for a shorter one again. So the
        step never changes against the side whose error is `lopsided` times the other's.
        Pairs are (primal, dual).
        """
        if not any(moves):
            return step
        change = math.sqrt(moves[1] / (step * moves[0])) if moves[0] else math.inf
        least = 1.0 if errors[0] > lopsided * errors[1] else 1 / LARGEST_CHANGE
        most = 1.0 if errors[1] > lopsided * errors[0] else LARGEST_CHANGE
        new = step * min(max(change, least), most)
        new = min(max(new, first_step / WIDEST_RANGE), first_step * WIDEST_RANGE)
        if max(step / new, new / step) > 0.99 * LARGEST_CHANGE:
            self.first_error = math.inf  # it may be many decades off, so restart again at once
        return new


def balanced_rows(steps: Vector, primal_moves: Vector, dual_moves: Vector, review: int) -> Vector:
    """The same for a step in each row, of a market whose powers and prices are near 1.

    A bus behind a congested line may have prices a thousand times smaller than its neighbour's,
    so no single step suits all. The changes fade, so that the steps converge.
    """
    primal, dual = steps**2 * (primal_moves**2 + NOISE**2), dual_moves**2 + NOISE**2
    calm = 1e-4 * np.mean(primal + dual)  # rows that hardly moved say little
    change = np.clip(((dual + calm) / (primal + calm)) ** 0.25, 0.2, 5.0)
    return np.clip(steps * change ** (1 / (1 + (review / SETTLING_REVIEWS) ** 2)), 1e-4, 1e4)
