"""What is private to each participant of a market, and what is public."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.pieces.conic import ConicSet
from rayrbc.protocol import Solution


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

    def cost(self, x: Vector) -> float:
        return self.constant + float((self.linear + self.curvature / 2 * x) @ x)


class Breach(NamedTuple):
    """The worst breach of some limits."""

    size: float = 0.0  # relative
    limit: str = ""  # its name, and by how much


class PublicView(ABC):
    """What everybody may know of a market: its units, and how to read the outcome."""

    rhs: Vector  # the bids add up to this
    usual_prices: Vector  # to start from
    power_unit: float
    price_unit: float
    cost_unit: float
    fixed_cost: float
    unlimited: NDArray[np.bool_]  # (2, rows): where the operator's bid can fall, and rise, freely
    remote: NDArray[np.bool_]  # the same for limits so far away that they count as none
    notes: list[str]  # on how the data were read

    @abstractmethod
    def solution(self, x: Vector, prices: Vector, bids: Vector) -> Solution:
        """From the user's variables, the prices, and the sum of the aggregators' bids."""

    @abstractmethod
    def breach(self, x: Vector) -> Breach:
        """Of the public limits that no participant's step keeps, from the user's variables."""

    @abstractmethod
    def advice(self, solution: Solution) -> str:
        """What to do about the breach in the cheapest schedules."""

    @abstractmethod
    def balance_name(self, row: int) -> str:
        """Which balance equation this is, in the user's words."""
