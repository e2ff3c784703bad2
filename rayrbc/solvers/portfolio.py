"""A portfolio of solvers for one problem: each runs until another is expected to be quicker."""

import math

import numpy as np

from rayrbc.core.saved import keys

A_SOLVE = math.log(1e8)  # a pace is the number of steps that this gain would take
HOPELESS = 1e6  # a pace
TRIAL = 300  # steps that a solver gets before its pace counts; they double once all are tried


class Portfolio:
    """A solver that was tried is expected to keep its pace. The others are tried in their order.

    An untried one is expected to take three trials and twice the steps that its set-up is worth.
    """

    saved = keys("current", "paces", "set_up", "trial", "steps", "first", "lowest", "marks")

    def __init__(self, solvers: int, first_trial: int = TRIAL) -> None:
        self.current, self.trial = 0, first_trial
        self.paces = np.zeros(solvers)  # when each was left; zero for the untried
        self.set_up = np.zeros(solvers)  # in steps
        self.begin(math.inf)

    def begin(self, residual: float) -> None:
        """The current solver starts at a residual of this size."""
        self.steps, self.first, self.lowest = 0, residual, residual
        self.marks = np.array([[0, residual]] * 2)  # two earlier pairs of steps and `lowest`

    def note(self, residual: float) -> bool:
        """Whether this is the current solver's lowest."""
        if is_lowest := residual < self.lowest:
            self.lowest = residual
        if self.steps >= 2 * self.marks[1, 0]:
            self.marks = np.array([self.marks[1], [self.steps, self.lowest]])
        return is_lowest

    @property
    def pace(self) -> float:
        """Over the last half of the current solver's steps, or a little more."""
        steps, earlier = self.marks[0].tolist()
        if not earlier > self.lowest:
            return math.inf
        gain = math.log(earlier / self.lowest) if self.lowest else math.inf
        return float((self.steps - steps) * A_SOLVE / gain) if gain else math.inf

    @property
    def rival(self) -> int:
        """The solver that would come next."""
        others = [at for at in range(len(self.paces)) if at != self.current]
        return min(others, key=self.paces.__getitem__, default=self.current)

    def is_too_slow(self) -> bool:
        set_up, pace = self.set_up[self.rival], self.paces[self.rival]
        expected = min(pace or 3 * self.trial + 2 * set_up, HOPELESS)
        return bool(self.steps >= max(self.trial, set_up / 4) and self.pace > expected)

    def switch(self, has_failed: bool) -> bool:
        """Take the most promising solver, and say whether it holds out any hope."""
        self.paces[self.current] = math.inf if has_failed else max(self.pace, 1.0)
        self.trial = min(2 * self.trial, int(HOPELESS)) if self.paces.all() else self.trial
        self.current, self.trial = int(self.paces.argmin()), max(self.trial, TRIAL)
        return bool(self.paces[self.current] < HOPELESS)
