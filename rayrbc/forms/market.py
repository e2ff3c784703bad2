"""The problem form that PPDLMP solves: an operator and aggregators, tied by balance equations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.blocks import shares
from rayrbc.pieces.conic import ConicSet
from rayrbc.protocol import Problem, Solution
from rayrbc.samplings.distributions import Full, Sampling, Sets


@dataclass(frozen=True)
class Participant:
    """One block, with all that is private to it. Its bid is `coupling·x`, on its `rows`."""

    name: str
    rows: Indices
    coupling: Matrix
    feasible: ConicSet
    linear: Vector
    curvature: Vector
    units: Vector  # the user's variables are `units·x`
    constant: float = 0.0  # of the cost


class PublicView(ABC):
    """What everybody may know of a market: its units, and how to read the outcome."""

    rhs: Vector  # the bids add up to this
    usual_prices: Vector  # to start from
    power_unit: float
    price_unit: float
    cost_unit: float
    fixed_cost: float
    unlimited: Vector  # (2, rows): where the operator's bid can fall, and rise, without end

    @abstractmethod
    def solution(self, x: Vector, prices: Vector, bids: Vector) -> Solution:
        """From the user's variables, the prices, and the sum of the aggregators' bids."""


class Market(Problem):
    """Block 0 is the operator, who bids on every row. No two aggregators share a row."""

    default_method = "ppdlmp"
    default_tol = 1e-6  # the steps themselves are solved to about 1e-7
    movable = False

    def __init__(self, participants: list[Participant], public: PublicView) -> None:
        self.participants, self.public = participants, public
        self.blocks = len(participants)

    def default_sampling(self) -> Sampling:
        """The operator and one aggregator."""
        return Sets([[0, a] for a in range(1, self.blocks)]) if self.blocks > 1 else Full()

    def shares(self, workers: int) -> list[range]:
        """With more than one worker, the operator has its own, which sees no aggregator's data."""
        if workers == 1:
            return [range(self.blocks)]
        others = shares(self.blocks - 1, np.ones(workers - 1).tolist())
        return [range(1), *(range(part.start + 1, part.stop + 1) for part in others)]
