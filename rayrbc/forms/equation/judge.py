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
from rayrbc.pieces.prox import Prox, image, projection
from rayrbc.protocol import Judgement

ROUNDING = 16 * np.finfo(float).eps
FAINT = 1e-6  # the weight of a yardstick that serves only where there is no other
ALIKE = 30.0  # the ratio up to which two sizes count as being in the same units
LEEWAY = 4.0  # how far the error may differ from the unit-free one, to agree with `‖Gx + g‖/‖g‖`
MOST_ROUNDING = 1e-3  # of the cold start's error; an `x` that rounds worse has run away
MOST_ALTERNATIONS = 3000


class Yardsticks(NamedTuple):
    """What counts as large in each row of `G` and each coordinate of `x`."""

    rows: Vector
    columns: Vector
    rounding: Vector  # as a share of `rows`

    @classmethod
    def of(cls, x: Vector, evidence: Evidence, is_exact: bool) -> "Yardsticks":
        """A row whose terms all vanish at the solution has to borrow a size from the others.

        That loan is only as good as the units are alike, so it shrinks as the slopes differ.
        """
        values, sizes, slopes, constants = evidence
        felt, largest = slopes > 0, np.abs(x).max()
        evenness = min(1.0, ALIKE * slopes[felt].min() / slopes.max()) if felt.any() else 1.0
        reaches = np.minimum(sizes / np.where(felt, slopes, np.inf), largest)
        # The secant of a steep function may be far above its slope, so that is trusted less.
        borrowed = slopes * reaches.max() * (1.0 if is_exact else evenness)
        quiet = np.abs(constants) <= np.maximum(1e-13 * borrowed, 1e-4 * sizes)
        loan = np.where(quiet, evenness, FAINT * evenness)
        # A multiplier is a term of its row too, but a vast one must not hide the others.
        multipliers = np.clip(ALIKE * sizes, FAINT * np.abs(values), np.abs(values))
        rows = sizes + multipliers + loan * borrowed + 1e-200
        columns = np.abs(x) + evenness * reaches + loan * largest + 1e-100
        return cls(rows, columns, ROUNDING * (1 + (np.abs(values) + quiet * borrowed) / rows))


class Finding(NamedTuple):
    judgement: Judgement
    backward: float  # the largest residual as a share of its row's terms


@dataclass(frozen=True)
class Judge:
    """Holds the small part of a problem. The evidence comes from wherever `G` is."""

    is_matrix: bool
    prox: Prox | None = None
    second: Prox | None = None

    def examine(self, x: Vector, evidence_at: Callable[[Vector], Evidence]) -> Finding:
        if not np.isfinite(x).all():
            return Finding(Judgement(math.inf), math.inf)
        inside = projection(self.prox)(x)
        evidence = evidence_at(inside)
        if not np.isfinite(evidence.values).all():
            return Finding(
                Judgement(math.inf, notes=["The operator is not finite at x."]), math.inf
            )
        sticks = Yardsticks.of(inside, evidence, self.is_matrix)
        errors = self._errors(x, evidence.values, sticks)
        error = backward = max(0.0, float((errors - sticks.rounding).max()))
        if self.is_matrix:
            cold = image(self.prox, np.zeros_like(x), 1.0)
            there = evidence_at(cold).values if cold.any() else evidence.constants
            has_left = np.abs(x).max() > 2 * np.abs(cold).max()
            gain = _gain(errors, self._errors(cold, there, sticks), sticks.rounding, has_left)
            unit_free = max(backward, gain)
            plain = 0.0
            if self.prox is None and there.any():
                plain = float(np.linalg.norm(evidence.values) / np.linalg.norm(there))
            error = min(max(plain, unit_free / LEEWAY), unit_free * LEEWAY)
        if error > 0.01 and 0 < (size := float(np.abs(x).max())) <= FAINT:
            zero = np.zeros_like(x)  # a solution that has no size can only be approached absolutely
            if not projection(self.prox)(zero).any():
                error = (
                    error if self._errors(zero, evidence_at(zero).values, sticks).any() else size
                )
        return Finding(Judgement(error, self._figures(x, errors * sticks.rows)), backward)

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

    def _figures(self, x: Vector, residuals: Vector) -> dict[str, float | str | bool]:
        figures: dict[str, float | str | bool] = {
            "largest_residual": float(residuals.max()),
            "largest_residual_at": int(residuals.argmax()),
        }
        if self.prox:
            gaps = [np.abs(x - projection(prox)(x)) for prox in (self.prox, self.second)]
            figures["largest_violation"] = float(np.max(gaps))
        return figures


def _gain(errors: Vector, at_cold_start: Vector, rounding: Vector, has_left: bool) -> float:
    """The share of the cold start's error that is left, beyond rounding."""
    left, first, excused = (float(np.linalg.norm(v)) for v in (errors, at_cold_start, rounding))
    if has_left:
        excused = min(excused, MOST_ROUNDING * first)
    return max(0.0, left - excused) / first if first > excused else 0.0
