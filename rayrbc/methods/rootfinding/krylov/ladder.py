"""Which recurrence and block pass a system gets: the cheapest, until that proves too slow."""

import math
from typing import NamedTuple

import numpy as np

from rayrbc.core.saved import keys
from rayrbc.methods.rootfinding.krylov.factors import WORK_OF_A_ROW
from rayrbc.methods.rootfinding.krylov.recurrences import (
    GMRES,
    BiCGStab,
    ConjugateGradients,
    NormalEquations,
    Recurrence,
)
from rayrbc.methods.rootfinding.krylov.space import Space

A_SOLVE = math.log(1e8)  # a pace is the passes that this gain would take
SLOW, HOPELESS = 5e3, 1e6  # paces
FIRST_PATIENCE = 300  # passes before a rung counts as slow; it doubles with each return
WORK_OF_A_ROUND = 1e5  # its overhead, in multiply-adds
# Factors solve one block outright. Among several they may not help, so the sweep gets longer.
LEAST_TRIAL, LEAST_TRIAL_AMONG_BLOCKS = 10, 300


class Rung(NamedTuple):
    recurrence: type[Recurrence]
    uses_factors: bool = False
    is_weighted: bool = False  # whether it lowers the residual in units that even out the matrix


def rungs_for(is_symmetric: bool, is_sparse: bool, symmetrise: bool | None) -> list[Rung]:
    last_resort = [] if symmetrise is False else [Rung(NormalEquations, is_weighted=True)]
    if symmetrise:
        return last_resort
    first = [Rung(BiCGStab if is_sparse else GMRES)]
    if is_symmetric:
        first = [Rung(ConjugateGradients), Rung(ConjugateGradients, uses_factors=True)]
    return [*first, Rung(GMRES, uses_factors=True, is_weighted=True), *last_resort]


class Ladder:
    """Tries the rungs in order, and then returns to whichever was quickest."""

    saved = keys("at", "paces", "patience", "passes", "lowest", "marks", "price", "is_exact")

    def __init__(self, rungs: list[Rung], space: Space, blocks: int) -> None:
        self.rungs, self.space, self.blocks = rungs, space, blocks
        self.at, self.paces, self.patience = 0, np.zeros(len(rungs)), FIRST_PATIENCE
        self.price, self.is_exact = 0.0, True  # of the factors, in passes; 0 until it is known
        self.begin(math.inf)

    @property
    def rung(self) -> Rung:
        return self.rungs[self.at]

    def begin(self, size: float) -> None:
        """On a rung, at a residual of this size."""
        self.passes, self.lowest = 0, size
        self.marks = np.array([[0, size]] * 2)  # two earlier pairs of these

    def note(self, size: float) -> bool:
        """Whether this is the rung's lowest residual."""
        if is_lowest := size < self.lowest:
            self.lowest = size
        if self.passes >= 2 * self.marks[1, 0]:
            self.marks = np.array([self.marks[1], [self.passes, self.lowest]])
        return is_lowest

    @property
    def pace(self) -> float:
        """Over the last half of the rung's passes, or a little more."""
        passes, size = self.marks[0].tolist()
        if not size > self.lowest:
            return math.inf
        gain = math.log(size / self.lowest) if self.lowest else math.inf
        return float((self.passes - passes) * A_SOLVE / gain) if gain else math.inf

    def is_too_slow(self, is_definite: bool) -> bool:
        if self._factors_would_pay():
            return self.is_exact or not is_definite  # incomplete factors are not symmetric
        is_sure = is_definite and not self.rung.is_weighted
        return not is_sure and self.passes >= self.patience and self.pace > SLOW

    def climb(self, has_failed: bool) -> bool:
        """Choose the next rung, and say whether any holds out hope."""
        self.paces[self.at] = math.inf if has_failed else max(self.pace, 1.0)
        if self.paces.all():
            self.patience = min(2 * self.patience, int(HOPELESS))
        self.at = int(self.paces.argmin())
        return bool(self.paces[self.at] < HOPELESS)

    def _factors_would_pay(self) -> bool:
        """Once the sweeps have cost a part of what the factors would, with far to go."""
        if self.at or len(self.rungs) == 1 or self.paces[1]:
            return False
        space = self.space
        a_pass = (3 if space.is_sparse else 1) * space.entries + 10 * space.dimension
        a_pass += WORK_OF_A_ROUND
        trial = LEAST_TRIAL if self.blocks == 1 else LEAST_TRIAL_AMONG_BLOCKS

        def pays(price: float) -> bool:
            return self.passes >= max(trial, price / 4) and self.pace > 3 * trial + 2 * price

        if not self.price and pays(WORK_OF_A_ROW * space.dimension / a_pass):
            work, self.is_exact = space.price_of_factors()
            self.price = work / a_pass
        return bool(self.price) and pays(self.price)
