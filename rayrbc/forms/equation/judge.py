"""Whether `x` solves `0 ∈ Gx + Tx`, by the user's own operator and map.

Each row's residual is set against the terms that cancel in that row, which no choice of units
changes. For a matrix, the result is also set against that of the cold start, because a huge `x`
makes any residual look small beside its terms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.equation.evidence import Evidence
from rayrbc.forms.equation.yardsticks import FAINT, ROUNDING, Extremes, Yardsticks
from rayrbc.pieces.prox import Prox, image, projection
from rayrbc.protocol import Judgement

LEEWAY = 4.0  # how far the error may differ from the unit-free one, to agree with `‖Gx + g‖/‖g‖`
MOST_ROUNDING = 1e-3  # of the cold start's error; an `x` that rounds worse has run away
MOST_ALTERNATIONS = 3000


class Tally(NamedTuple):
    """What some rows add to the verdict."""

    backward: float
    squares: Vector  # of the errors, their rounding, the cold start's, `G(x)`, and `G` there
    cold_start: float  # its largest entry
    residual: float  # the largest, in the user's units
    row: int  # where that is


class Finding(NamedTuple):
    judgement: Judgement
    backward: float  # the largest residual as a share of its row's terms


NOT_FINITE = Finding(Judgement(math.inf, notes=["The operator is not finite at x."]), math.inf)


@dataclass(frozen=True)
class Judge:
    """Holds the small part of a problem. The evidence comes from wherever `G` is."""

    is_matrix: bool
    prox: Prox | None = None
    second: Prox | None = None

    @property
    def is_linear_system(self) -> bool:
        return self.is_matrix and self.prox is None

    def examine(self, x: Vector, evidence_at: Callable[[Vector], Evidence]) -> Finding:
        """All rows at once."""
        if not np.isfinite(x).all():
            return NOT_FINITE
        inside, zero = projection(self.prox)(x), np.zeros_like(x)
        evidence = evidence_at(inside)
        extremes, cold = Extremes.of(inside, evidence), None
        if self.is_matrix or 0 < extremes.largest <= FAINT:
            start = image(self.prox, zero, 1.0)
            is_known = self.is_matrix and not start.any()
            cold = start, evidence.constants if is_known else evidence_at(start).values
        judgement, backward = self.total([self.tally(x, evidence, extremes, cold)], extremes)
        if self.prox and judgement.figures:
            gaps = [np.abs(x - projection(prox)(x)) for prox in (self.prox, self.second)]
            judgement.figures["largest_violation"] = float(np.max(gaps))
        return Finding(judgement, backward)

    def tally(
        self,
        x: Vector,
        evidence: Evidence,
        extremes: Extremes,
        cold: tuple[Vector, Vector] | None,
        first_row: int = 0,
    ) -> Tally:
        """`cold` is the cold start and `G` there, if that may be evaluated."""
        sticks = Yardsticks.of(x, evidence, extremes, self.is_matrix)
        errors = self._errors(x, evidence.values, sticks)
        start, there = cold or (x, evidence.values)
        vectors = (
            errors,
            sticks.rounding,
            self._errors(start, there, sticks),
            evidence.values,
            there,
        )
        residuals = errors * sticks.rows
        return Tally(
            float((errors - sticks.rounding).max())
            if np.isfinite(evidence.values).all()
            else np.nan,
            np.array([np.square(vector).sum() for vector in vectors]),
            float(np.abs(start).max()),
            float(residuals.max()),
            first_row + int(residuals.argmax()),
        )

    def total(self, tallies: list[Tally], extremes: Extremes) -> Finding:
        error = backward = float(np.max([0.0, *(tally.backward for tally in tallies)]))
        if not math.isfinite(backward):
            return NOT_FINITE
        left, excused, first, norm, offset = np.sqrt(
            sum(tally.squares for tally in tallies)
        ).tolist()
        cold_start = max(tally.cold_start for tally in tallies)
        if self.is_matrix:
            if extremes.largest > 2 * cold_start:
                excused = min(excused, MOST_ROUNDING * first)
            unit_free = max(backward, (left - excused) / first if first > excused else 0.0)
            plain = norm / offset if self.prox is None and offset else 0.0
            error = min(max(plain, unit_free / LEEWAY), unit_free * LEEWAY)
        if first == cold_start == 0 and 0 < extremes.largest <= FAINT and error > 0.01:
            error = float(extremes.largest)  # a solution at zero has no size to be relative to
        worst = max(tallies, key=lambda tally: tally.residual)
        figures = {"largest_residual": worst.residual, "largest_residual_at": worst.row}
        return Finding(Judgement(error, dict(figures)), backward)

    def _errors(self, x: Vector, values: Vector, sticks: Yardsticks) -> Vector:
        """How far a forward-backward step moves each coordinate, all in the yardsticks' units."""
        if self.prox is None:
            return np.abs(values) / sticks.rows
        steps = sticks.columns / sticks.rows
        if self.second is None and self.prox.coordinatewise(x.size):
            return np.abs(x - image(self.prox, x - steps * values, steps)) / sticks.columns
        # Other maps take one step for all. A solution stands still under any, so try each size.
        errors, ladder = np.zeros_like(x), 8 ** np.round(np.log2(steps) / 3)
        for step in np.unique(ladder).tolist():
            moves = np.abs(x - self._backward(x - step * values, step)) / sticks.columns
            errors = np.where(ladder == step, moves, errors)
        return errors

    def _backward(self, x: Vector, step: float) -> Vector:
        """The proximal map of the sum of both functions, by Dykstra's alternation."""
        if self.second is None:
            return np.asarray(image(self.prox, x, step))
        noise, first_share, second_share = ROUNDING * np.abs(x).max(), 0.0, 0.0
        for _ in range(MOST_ALTERNATIONS):
            middle = image(self.prox, x + first_share, step)
            last, x = x, image(self.second, middle + second_share, step)
            first_share, second_share = first_share + last - middle, second_share + middle - x
            if max(np.abs(last - middle).max(), np.abs(middle - x).max()) <= noise:
                break
        return x
