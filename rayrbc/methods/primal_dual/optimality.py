"""The shards as one program: how good their iterates are, and whether they drift along a ray."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from rayrbc.core.arrays import Vector
from rayrbc.forms.constrained.judge import Errors, Judge
from rayrbc.forms.constrained.part import Along
from rayrbc.forms.constrained.reach import Reach, added
from rayrbc.forms.constrained.survey import Survey, combined
from rayrbc.methods.primal_dual.holder import Holder
from rayrbc.protocol import Answer, Team

SUSPICIOUS, BENDING_STEPS = 10.0, 300
ROUNDING_ROOM = 1e-6  # of the size of `x`: the least scale for a residual in which it cancels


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
    reaches: list[Reach]
    judge: Judge

    def survey(self, x: Vector, y: Vector) -> Survey:
        parts = self._ask(Holder.survey_given, lambda at: (x[at.columns], at.own(y)))
        return combined(parts, self.reaches, len(y))

    def lowest(self, direction: Vector, reach: float) -> float:
        return sum(self._ask(Holder.lowest, lambda at: (at.own(direction), reach)))

    def along(self, direction: Vector) -> Along:
        return self._joined(self._ask(Holder.along, lambda at: (direction[at.columns],)))

    def _ask(
        self, action: Callable[..., Answer], cut: Callable[[Reach], tuple[Any, ...]]
    ) -> list[Answer]:
        return self.team.ask_each(action, dict(enumerate(map(cut, self.reaches))))

    def _joined(self, answers: list[Along]) -> Along:
        images, slopes, terms = zip(*answers, strict=True)
        return added(images, self.reaches, len(self.judge.rhs)), sum(slopes), sum(terms)

    def assess(self, *pairs: tuple[float, Vector]) -> list[Point]:
        """The iterates with the given shares of the lag and prices, in one exchange."""
        parts = self._ask(Holder.survey, lambda at: ([(s, at.own(y)) for s, y in pairs],))
        return [
            self._point(share, y, combined(surveys, self.reaches, len(y)))
            for (share, y), *surveys in zip(pairs, *parts, strict=True)
        ]

    def _point(self, lag_share: float, prices: Vector, survey: Survey) -> Point:
        judge, sums, rows = self.judge, survey.sums, self.judge.rows(survey, prices)
        residual, errors = survey.image - judge.rhs, judge.errors(survey, rows)
        size = math.sqrt(sums.squared_size) * ROUNDING_ROOM
        mean_errors = Errors(
            rows.norm / max(judge.primal.whole, rows.large, size),
            math.sqrt(sums.squared_residual / max(judge.dual.whole**2, sums.squared_pull)),
            errors.gap,
        )
        objective = sums.plain_objective + sums.opaque_value
        return Point(
            prices, lag_share, residual, survey.peaks.top_size, objective, errors, mean_errors
        )

    def primal_ray(self, prices: Vector) -> Vector | None:
        """Where the objective has no lower bound, `x` drifts along a ray that proves it."""
        judge, units = self.judge, 1 / self.judge.amounts
        drift = self._joined(self.team.ask(Holder.along_drift))
        if not judge.descends(drift, SUSPICIOUS * judge.usual_price(prices)):
            return None

        def bent(bend: Vector) -> Vector:
            images = self._ask(Holder.bent, lambda at: (at.own(units * bend),))
            return units * added(images, self.reaches, len(units))

        # Random steps leave the drift a little off the null space of A, so bend it there.
        operator = LinearOperator((len(units), len(units)), bent, dtype=float)
        bend = minres(operator, units * drift[0], rtol=1e-12, maxiter=BENDING_STEPS)[0]
        ray = np.concatenate(self._ask(Holder.ray, lambda at: (at.own(units * bend),)))
        return ray if judge.proves_unbounded(self.along(ray), prices) else None
