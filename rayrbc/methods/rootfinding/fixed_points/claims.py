"""When to claim a fixed point. The judge costs evaluations, so a refusal is worth foreseeing."""

import math

import numpy as np

from rayrbc.core.saved import keys
from rayrbc.methods.rootfinding.fixed_points.mixing import Mixer

A_REFUSAL = 11  # evaluations
MARGIN = 2.0
LEAST_TERMS = 0.1  # that the judge tends to find in a row, as a share of its entry


class Claims:
    """The judge asks each entry to be solved, which the residual's norm does not tell."""

    saved = keys("error", "norm", "worst", "since")

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self.error = self.norm = self.worst = 0.0  # at the last refusal
        self.since = 0  # the round of that, or before it of the last residual above the tolerance

    def note(self, residual: float, rounds: int) -> None:
        if residual > self.tol and not self.error:
            self.since = rounds

    def refused(self, error: float, mixer: Mixer, rounds: int) -> None:
        self.error, self.since = min(error, 0.5), rounds
        self.norm, self.worst = mixer.norm, _worst_share(mixer)

    def foreseen(self, residual: float, mixer: Mixer, rounds: int) -> float:
        """The error to expect of the judge, for as long as waiting is cheaper than asking."""
        waited = rounds - self.since
        if not (rounds and 0 < residual <= self.tol < 1):
            return 0.0
        if waited >= max(A_REFUSAL, self.since / 4 if self.error else 0):
            return 0.0
        worst = _worst_share(mixer)
        if self.error:
            left = max(mixer.norm / (self.norm or math.inf), worst / (self.worst or math.inf))
            return MARGIN * self.error * min(left, 1.0)
        within_reach = self.tol / residual ** (A_REFUSAL / rounds)  # at the run's mean pace
        return worst / LEAST_TERMS if worst <= LEAST_TERMS * within_reach else 0.0


def _worst_share(mixer: Mixer) -> float:
    """Of an entry, that the map's step still changes."""
    sizes = np.maximum(np.abs(mixer.x), np.abs(mixer.image))
    return float((np.abs(mixer.image - mixer.x) / np.where(sizes > 0, sizes, 1.0)).max())
