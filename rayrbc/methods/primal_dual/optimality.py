"""How far a point is from the KKT conditions, and proofs that no point meets them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, minres

from rayrbc.core.arrays import Vector
from rayrbc.protocol import Team

LEAST_OBJECTIVE = 1e-4  # of the data's scale; the gap is relative to this near an optimum of 0
CERTAIN = 1e7  # a proof must rule out all points up to this many times the present one's size
SUSPICIOUS, BENDING_STEPS = 10.0, 300
ROUNDING_ROOM = 1e-6  # of a quantity's size: the least scale for an error in which it cancels


def added(answers: list[tuple[Any, ...]]) -> list[Any]:
    """The sums of the shards' answers, part by part."""
    return [sum(parts) for parts in zip(*answers, strict=True)]


@dataclass(frozen=True)
class Point:
    """A primal-dual pair and its relative errors."""

    prices: Vector
    lag_share: float
    residual: Vector
    size: float
    objective: float
    errors: dict[str, float]

    @property
    def error(self) -> float:
        return math.hypot(*self.errors.values())


@dataclass(frozen=True)
class Optimality:
    """Measures in equilibrated units, so that a small row counts as much as a large one.

    The primal scale comes from the data, and the gap of an unbounded program stays near 1, so
    iterates that run away cannot pass for a solution.
    """

    rhs: Vector
    units: Vector  # of the residual, relative to those in which the method works
    primal_scale: float
    dual_scale: float
    homogeneous: bool  # `b` and the cold start are 0, so the data has no primal scale

    def assess(self, team: Team, prices: Vector, lag_share: float = 0.0) -> Point:
        length = self.primal_scale / self.dual_scale
        image, (objective, gap, *squares) = added(team.ask("assess", prices, lag_share, length))
        slope, pull, size = np.sqrt(squares)
        residual = image - self.rhs
        slope += np.finfo(float).eps * size / length  # what a huge x may have rounded away
        primal_scale = max(self.primal_scale, size * (1.0 if self.homogeneous else ROUNDING_ROOM))
        least = LEAST_OBJECTIVE * self.primal_scale * self.dual_scale
        errors = {
            "primal_residual": float(norm(self.units * residual) / primal_scale),
            "dual_residual": float(slope / max(self.dual_scale, pull)),
            "gap": float((abs(gap) + abs(prices @ residual)) / max(abs(objective), least)),
        }
        errors["gap"] = min(errors["gap"], 1.0)
        return Point(prices, lag_share, residual, float(size), float(objective), errors)

    def proves_infeasible(self, team: Team, point: Point) -> bool:
        """Farkas: `v·(Ax - b) > 0` for all `x` within the bounds, with the residual as `v`."""
        direction = point.residual
        lowest, escape = added(team.ask("lowest", direction))
        margin, size = lowest - direction @ self.rhs, max(point.size, self.primal_scale)
        rounding = 1e-12 * norm(direction / self.units) * size
        return bool(margin > max(CERTAIN * math.sqrt(escape) * size, rounding))

    def proves_unbounded(self, team: Team, point: Point) -> bool:
        """A direction that keeps `Ax` and the bounds, and lowers the objective for ever."""
        size = max(float(norm(point.prices / self.units)), self.dual_scale)
        rounding = 1e-12 * self.dual_scale * max(point.size, self.primal_scale)

        def descends(image: Vector, slope: float, factor: float) -> bool:
            return bool(-slope > max(factor * norm(self.units * image) * size, rounding))

        image, slope = added(team.ask("ray", 0 * self.rhs))
        if not descends(image, slope, SUSPICIOUS):
            return False
        # Random steps leave the drift a little off the null space of A, so bend it there.
        bent = LinearOperator(
            (len(image), len(image)), lambda bend: added(team.ask("bent", bend))[0], dtype=float
        )
        bend = minres(bent, image, rtol=1e-12, maxiter=BENDING_STEPS)[0]
        image, slope = added(team.ask("ray", bend))
        return descends(image, slope, CERTAIN)
