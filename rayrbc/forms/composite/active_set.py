"""The coordinates that the judge's Newton step moves, across all parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.composite.examiner import DualSurvey, Examiner
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.columns import side_by_side
from rayrbc.linalg.quadratic import (
    Coordinates,
    Step,
    can_factorise,
    conjugate_step,
    direct_step,
)
from rayrbc.pieces.softmax import Coupling, plain_model

NEGLIGIBLE = 1e-9  # of the loss


@dataclass(frozen=True)
class ActiveSet:
    parts: Parts
    counts: list[int]  # in each part
    entries: int

    @classmethod
    def of(cls, parts: Parts, surveys: list[DualSurvey]) -> "ActiveSet":
        return cls(parts, [one.active for one in surveys], sum(one.entries for one in surveys))

    @property
    def is_small(self) -> bool:
        """Whether their columns may be brought to one place."""
        return can_factorise(self.parts.height, sum(self.counts), self.entries)

    def matrix(self) -> Matrix:
        columns = self.parts.ask(Examiner.active_columns)
        return side_by_side(columns, self.parts.windows, self.parts.height)

    def coordinates(self) -> Coordinates:
        each = self.parts.ask(Examiner.active_coordinates)
        return Coordinates(*map(np.concatenate, zip(*each, strict=True)))

    def image(self, move: Vector) -> Vector:
        return self.parts.gather(self.parts.deal(Examiner.active_image, move, self.counts))

    def adjoint(self, u: Vector) -> Vector:
        return np.concatenate(self.parts.scatter(Examiner.active_adjoint, u))

    def newton_step(self, slopes: Vector, curvatures: Any) -> tuple[Step, Vector]:
        """The step on these coordinates alone, and its change of the image."""
        if not any(self.counts):
            return Step(np.empty(0), 0.0), np.zeros(len(slopes))
        coordinates = self.coordinates()
        if self.is_small:
            columns, bends = plain_model(matrix := self.matrix(), curvatures)
            if step := direct_step(columns, slopes, bends, coordinates):
                return step, matrix @ step.direction
        _, pulls, l2, _ = coordinates
        own = curvatures.diagonal if isinstance(curvatures, Coupling) else curvatures
        step = conjugate_step(
            lambda move: self.adjoint(curvatures * self.image(move)) + l2 * move,
            np.concatenate(self.parts.scatter(Examiner.active_diagonal, own)) + l2,
            self.adjoint(slopes) + pulls,
            NEGLIGIBLE * float(slopes @ slopes / (curvatures.mean() or 1.0)),
        )
        return step, self.image(step.direction)
