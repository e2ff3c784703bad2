"""The coordinates that the judge's Newton step moves, across all parts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector, dense
from rayrbc.forms.composite.examiner import DualSurvey, Examiner
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.columns import side_by_side
from rayrbc.linalg.quadratic import (
    EPSILON,
    MOST_ENTRIES,
    Coordinates,
    Step,
    can_factorise,
    direct_step,
)
from rayrbc.pieces.softmax import Coupling, plain_model
from rayrbc.solvers.conjugate_gradients import conjugate_gradients

MOST_CONJUGATE_STEPS = 10_000
REFINEMENTS, BALANCED = 2, 1e-14  # a slope of the model, over the size of its terms
HUGE = 1e6  # times the usual entry of its column, or the usual row
DROWNED = 1e-22  # of a column's curvature; conjugate gradients do not see a smaller share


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

    def newton_step(
        self, slopes: Vector, curvatures: Any, coordinates: Coordinates, large: float
    ) -> tuple[Step, Vector] | None:
        """The step on these coordinates alone, and its change of the image.

        None if huge rows hide directions, or if conjugate gradients do not settle before they gain
        more than `large`.
        """
        if not any(self.counts):
            return Step(np.empty(0), 0.0), np.zeros(len(slopes))
        if self.is_small and (found := _refined(self.matrix(), slopes, curvatures, coordinates)):
            return found if found[0].gain < math.inf else None
        step = self._conjugate_step(slopes, curvatures, coordinates, large)
        return step and (step, self.image(step.direction))

    def _conjugate_step(
        self, slopes: Vector, curvatures: Any, coordinates: Coordinates, large: float
    ) -> Step | None:
        """Dependent columns could hide any gain behind a residual above its own rounding."""
        x, pulls, l2, _ = coordinates
        own = curvatures.diagonal if isinstance(curvatures, Coupling) else curvatures
        if self._has_drowned_columns(own, diagonal := self._diagonal(own) + l2, l2):
            return None
        roots = np.sqrt(diagonal)
        units = 1 / np.where(roots > 1e-145, roots, np.inf)
        terms = slopes @ slopes / (curvatures.mean() or 1.0) + np.sum((units * pulls) ** 2)
        rounding = EPSILON**2 * (16 * len(x) + len(slopes)) * terms
        downhill = -(self.adjoint(slopes) + pulls)

        def product(scaled: Vector) -> Any:
            move = units * scaled
            return units * (self.adjoint(curvatures * self.image(move)) + l2 * move)

        scaled, gain, finished = conjugate_gradients(
            product,
            units * downhill,
            lambda residual: bool(residual @ residual <= rounding),
            min(100 + 10 * len(x), MOST_CONJUGATE_STEPS),
            most_gain=large,
        )
        flat_gain = float(np.abs(downhill * x)[units == 0].sum())
        return Step(units * scaled, gain, flat_gain) if finished else None

    def _diagonal(self, curvatures: Vector) -> Vector:
        return np.concatenate(self.parts.scatter(Examiner.active_diagonal, curvatures))

    def _has_drowned_columns(self, curvatures: Vector, diagonal: Vector, l2: Vector) -> bool:
        """Whether huge rows leave the others no say in several columns, which then look alike."""
        sizes = np.abs(self.image(np.random.default_rng(0).normal(size=len(diagonal))))
        if not sizes.any() or not (huge := sizes > HUGE * np.median(sizes[sizes > 0])).any():
            return False
        rest = self._diagonal(np.where(huge, 0.0, curvatures)) + l2
        return bool(np.count_nonzero((rest > 0) & (rest < DROWNED * diagonal)) > 1)


def _refined(
    matrix: Matrix, slopes: Vector, curvatures: Any, coordinates: Coordinates
) -> tuple[Step, Vector] | None:
    """A factorised step, with its change refined until the model's slopes vanish.

    In a huge row, a change that is lost in rounding decides whether other coordinates should move.
    Such a row can also make columns look dependent that are not, and then the gain is infinite.
    """
    columns, bends = plain_model(matrix, curvatures)
    if not (step := direct_step(columns, slopes, bends, coordinates)):
        return None
    change, pulls = matrix @ step.direction, coordinates.pulls + coordinates.l2 * step.direction
    sizes = abs(matrix).T
    for refinement in range(REFINEMENTS):
        dual = slopes + curvatures * change
        allowed = BALANCED * (sizes @ np.abs(dual) + np.abs(pulls))
        if not _has_huge_entries(sizes[np.abs(matrix.T @ dual + pulls) > allowed]):
            break
        if math.prod(columns.shape) > MOST_ENTRIES:  # too many to look for hidden directions
            return None
        if not refinement and _hides_directions(columns, bends):
            return step._replace(gain=math.inf), change
        if more := direct_step(columns, dual, bends, coordinates._replace(pulls=pulls)):
            change = change + matrix @ more.direction
            pulls = pulls + coordinates.l2 * more.direction
    return step, change


def _has_huge_entries(sizes: Matrix) -> bool:
    """Whether one of these rows has, beside the geometric mean of its non-zero entries."""
    rows = scipy.sparse.csr_array(sizes)
    rows.eliminate_zeros()
    lengths, logs = np.diff(rows.indptr), np.log(rows.data)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return bool(np.any(logs - np.bincount(owners, logs)[owners] / lengths[owners] > math.log(HUGE)))


def _hides_directions(columns: Matrix, bends: Vector) -> bool:
    """Whether columns that look dependent in the model differ once all rows have like sizes."""
    given = dense(columns)[bends > 0]
    usual = np.ma.median(np.ma.masked_equal(np.abs(given), 0), axis=0).filled(1.0)
    model, even = _unit(given * np.sqrt(bends[bends > 0, None]), 0), _unit(given / usual, 1)
    rank = np.linalg.matrix_rank
    return bool(given.size and rank(model, rtol=64 * EPSILON) < rank(even, rtol=1e-8))


def _unit(matrix: Matrix, axis: int) -> Matrix:
    norms = np.linalg.norm(matrix, axis=axis, keepdims=True)
    return matrix / np.where(norms > 0, norms, 1.0)
