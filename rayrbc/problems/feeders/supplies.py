"""The operator's own sources of power: the substations, and the generators of a MATPOWER case."""

from dataclasses import dataclass, field, replace

import numpy as np

from rayrbc.core.arrays import Indices, Vector


@dataclass(frozen=True)
class Supplies:
    """One row for each, the substations first. Powers are in MW or MVAr, and costs per hour.

    Supplying `p` costs `fixed_cost + price·p + quadratic·p²`, plus the highest of its `pieces`.
    """

    buses: Indices
    active_limits: Vector  # columns: lower, upper
    reactive_limits: Vector
    price: Vector  # a column for each period, or one for all
    quadratic: Vector  # the same
    fixed_cost: Vector | float = 0.0
    pieces: dict[int, Vector] = field(default_factory=dict)  # by row; columns: slope, intercept
    reactive_ratios: dict[int, float] = field(default_factory=dict)  # by row, where MVAr follow MW

    def __len__(self) -> int:
        return len(self.buses)

    @property
    def total_fixed_cost(self) -> float:
        return float(np.sum(self.fixed_cost))

    def repriced(self, count: int, price: Vector, quadratic: Vector) -> "Supplies":
        """With these costs, one for each period, in place of all those of the first rows."""
        first = np.arange(len(self)) < count
        return replace(
            self,
            price=np.where(first[:, None], price, self.price[:, :1]),
            quadratic=np.where(first[:, None], quadratic, self.quadratic[:, :1]),
            fixed_cost=np.where(first, 0.0, self.fixed_cost),
            pieces={row: pieces for row, pieces in self.pieces.items() if row >= count},
        )

    def marginal_costs(self, power: Vector) -> Vector:
        """For a row of MW for each supply."""
        costs = self.price + 2 * self.quadratic * power
        for row, pieces in self.pieces.items():
            costs[row] += pieces[(pieces[:, :1] * power[row] + pieces[:, 1:]).argmax(axis=0), 0]
        return costs
