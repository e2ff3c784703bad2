"""The shards as one program: how good their iterates are, and whether they drift along a ray."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from rayrbc.core.arrays import Vector
from rayrbc.forms.constrained.judge import Errors, Judge
from rayrbc.forms.constrained.survey import Survey, combined
from rayrbc.methods.primal_dual.shard import ConstraintShard
from rayrbc.protocol import Team

SUSPICIOUS, BENDING_STEPS = 10.0, 300


@dataclass(frozen=True)
class Point:
    """A primal-dual pair and its relative errors."""

    prices: Vector
    lag_share: float
    residual: Vector
    size: float
    objective: float
    errors: Errors  # as the judge finds them
    mean_errors: Errors  # by norms, which change smoothly enough to steer by

    @property
    def merit(self) -> float:
        return math.hypot(*self.mean_errors)


@dataclass(frozen=True)
class SharedColumns:
    """The judge's `Columns`, through the shards."""

    team: Team
    spans: list[slice]
    judge: Judge

    def survey(self, x: Vector, y: Vector) -> Survey:
        return combined(self.team.ask_each(ConstraintShard.survey_given, self._cut(x, y)))

    def lowest(self, direction: Vector, reach: float) -> float:
        return sum(self.team.ask(ConstraintShard.lowest, direction, reach))

    def along(self, direction: Vector) -> tuple[Vector, float, float]:
        return _added(self.team.ask_each(ConstraintShard.along, self._cut(direction)))

    def _cut(self, vector: Vector, *others: Any) -> dict[int, tuple[Any, ...]]:
        return {worker: (vector[span], *others) for worker, span in enumerate(self.spans)}

    def assess(self, *pairs: tuple[float, Vector]) -> list[Point]:
        """The iterates with the given shares of the lag and prices, in one exchange."""
        surveys = zip(*self.team.ask(ConstraintShard.survey, *pairs), strict=True)
        return [self._point(*pair, combined(s)) for pair, s in zip(pairs, surveys, strict=True)]

    def _point(self, lag_share: float, prices: Vector, survey: Survey) -> Point:
        judge, sums = self.judge, survey.sums
        residual, errors = survey.image - judge.rhs, judge.errors(survey, prices)
        size = math.sqrt(sums.squared_size) * (1e-6 if judge.data.any() else 1.0)
        mean_errors = Errors(
            math.sqrt(np.sum((residual / judge.amounts) ** 2)) / max(judge.primal.whole, size),
            math.sqrt(sums.squared_residual / max(judge.dual.whole**2, sums.squared_pull)),
            errors.gap,
        )
        objective = sums.plain_objective + sums.opaque_value
        return Point(prices, lag_share, residual, survey.peaks.size, objective, errors, mean_errors)

    def dual_ray(self, point: Point) -> Vector | None:
        """Where no `x` is feasible, the prices drift along the residual, which proves it."""
        ray = point.residual / self.judge.amounts**2
        return ray if self.judge.proves_infeasible(ray, point.size, self.lowest) else None

    def primal_ray(self, prices: Vector) -> Vector | None:
        """Where the objective has no lower bound, `x` drifts along a ray that proves it."""
        team, judge, units = self.team, self.judge, 1 / self.judge.amounts
        drift = _added(team.ask(ConstraintShard.along_drift))
        if not judge.proves_unbounded(drift, prices, SUSPICIOUS):
            return None

        def bent(bend: Vector) -> Vector:
            return units * sum(team.ask(ConstraintShard.bent, units * bend))

        # Random steps leave the drift a little off the null space of A, so bend it there.
        operator = LinearOperator((len(units), len(units)), bent, dtype=float)
        bend = minres(operator, units * drift[0], rtol=1e-12, maxiter=BENDING_STEPS)[0]
        ray = np.concatenate(team.ask(ConstraintShard.ray, units * bend))
        return ray if judge.proves_unbounded(self.along(ray), prices) else None


def _added(answers: list[tuple[Vector, float, float]]) -> tuple[Vector, float, float]:
    images, slopes, terms = zip(*answers, strict=True)
    return sum(images[1:], images[0]), sum(slopes), sum(terms)
