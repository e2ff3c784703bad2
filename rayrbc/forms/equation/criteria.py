"""Whether `x` solves `0 ∈ Gx + Tx`, by the user's own operator and map.

Each row's residual is set against the terms that cancel in that row, which no choice of units
changes. The result is also set against that of the cold start, because a huge `x` makes any
residual look small beside its terms. For a function, the tangent at `x` tells what that would be.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, namespace
from rayrbc.forms.distance import checked_for_distance
from rayrbc.forms.equation.evidence import Evidence, by_probes, with_lost_drift
from rayrbc.forms.equation.scales import (
    APART,
    NO_ROW,
    STRAY,
    SUM_ROUNDING,
    Extremes,
    ReferenceScales,
    scales_of,
    small_scales,
    tiers_of,
)
from rayrbc.linalg.fused import numbers, own_dot
from rayrbc.linalg.layout import Layout
from rayrbc.pieces.operators.noise import FAR, NOISY_MAP, NOTICEABLE, NoiseSearch, spread_of
from rayrbc.pieces.operators.probes import UNDEFINED, Map
from rayrbc.pieces.prox import Prox, image, projection, step_for
from rayrbc.protocol import Arrays, Judgement

LEEWAY = 4.0  # how far the error may differ from the unit-free one, to agree with `‖Gx + g‖/‖g‖`
MOST_ROUNDING = 1e-3  # of the cold start's error; an `x` that rounds worse has run away
UNSOLVED = 0.01  # an error from which `x` is nowhere near a solution
NEAR_ZERO, VANISHED = 1e-6, 1e30
STIFF = 1e-6  # a row's constant, as a share of its terms
TANGENT = 100.0  # how far a function's tangent may misjudge the cold start's error
MOST_ALTERNATIONS = 3000


class Subtotal(NamedTuple):
    """What some rows add to the verdict."""

    backward: float
    squares: Vector  # of the errors, their rounding, the cold start's, `G(x)`, and `G` there
    cold_start: float  # its largest entry
    residual: float  # the largest, in the user's units
    row: int  # where that is
    has_small_rows: bool  # far below the largest in scale, which may then be outliers


class Finding(NamedTuple):
    judgement: Judgement
    backward: float  # the largest residual as a share of its row's terms


NOT_FINITE = Finding(Judgement(math.inf, notes=["The operator is not finite at x."]), math.inf)


@dataclass(frozen=True)
class Criteria:
    """Holds the small part of a problem. The evidence comes from wherever `G` is."""

    is_matrix: bool
    prox: Prox | None = None
    second: Prox | None = None
    is_fixed_point: bool = False
    groups: Indices | None = None  # of a matrix's rows, if some share no variable
    shape: tuple[int, ...] | None = None  # of the user's `x`, unless it is a vector

    def arrays_of(self, x: Vector) -> dict[str, Vector]:
        """The solution as the user gets it."""
        return {"x": x if self.shape is None else x.reshape(self.shape)}

    def point_of(self, arrays: Arrays) -> Vector:
        """The inverse of `arrays_of`."""
        return arrays["x"] if self.shape is None else arrays["x"].reshape(-1)

    @property
    def is_linear_system(self) -> bool:
        return self.is_matrix and self.prox is None

    def probed(
        self,
        evaluate: Map,
        x: Vector,
        search: NoiseSearch,
        values: Vector | None = None,
        is_glance: bool = False,
    ) -> Evidence:
        """The evidence on a function, whose `values` at `x` may be known."""
        inside = projection(self.prox)
        values = np.asarray(evaluate(x) if values is None else values, float)
        grain = 2 * np.finfo(float).eps * np.abs(x) if self.is_fixed_point else 0.0
        found = by_probes(evaluate, x, values, inside, is_glance, grain, search)
        return with_lost_drift(found, evaluate, x, inside) if self.is_fixed_point else found

    def judge(
        self,
        x: Array,
        examine: Callable[[Array], Finding],
        forward: Map,
        tol: float = math.inf,
        layout: Layout | None = None,
    ) -> Judgement:
        """The verdict. What would pass is checked for stiff terms, unless it is a `FixedPoint`."""
        judgement = examine(x).judgement
        if self.is_fixed_point or judgement.error > tol:
            return judgement
        backward = self._backward if self.prox else None
        judge, by_rows = (lambda at: examine(at).judgement), (lambda at: examine(at).backward)
        return checked_for_distance(judgement, x, judge, forward, backward, layout, by_rows)

    def examine(self, x: Vector, evidence_at: Callable[[Vector], Evidence]) -> Finding:
        """The rows' own finding, and what stiff rows, a zero solution, maps and noise add to it."""
        if not np.isfinite(x).all():
            return NOT_FINITE
        inside = projection(self.prox)(x)
        evidence = evidence_at(inside)
        (judgement, backward), nearby = self._by_rows(x, inside, evidence, evidence_at)
        if not self.is_linear_system and (stiff := self._stiff_error(x, evidence, nearby)):
            judgement = replace(judgement, error=max(judgement.error, stiff))
        largest = float(np.abs(inside).max())
        # A solution at zero has no size to be relative to, so the size of `x` is then its error.
        may_vanish = not self.is_matrix and judgement.error > UNSOLVED and 0 < largest <= NEAR_ZERO
        if may_vanish and self._is_solved_by_zero(np.zeros_like(x), evidence_at):
            judgement = replace(judgement, error=largest)
        if self.prox and judgement.figures:
            gaps = [np.abs(x - projection(prox)(x)) for prox in (self.prox, self.second)]
            judgement.figures["largest_violation"] = float(np.max(gaps))
            judgement = self._with_noise_of_maps(judgement, x, evidence, nearby)
        if noise := evidence.noise:
            # Terms that the noise has drowned are unknown, and count as no larger than it.
            terms = ReferenceScales.of(x, evidence, nearby, False).rows + noise.sizes
            notes = [*judgement.notes, *noise.note(terms)]
            judgement = replace(judgement, notes=notes, advice=noise.advice(terms))
        return Finding(judgement, backward)

    def _by_rows(
        self,
        x: Vector,
        inside: Vector,
        evidence: Evidence,
        evidence_at: Callable[[Vector], Evidence],
    ) -> tuple[Finding, Extremes]:
        """Each row against its terms and the cold start, and the sizes that it has borrowed."""
        extremes, zero = Extremes.of(inside, evidence), np.zeros_like(x)
        cold = zero, evidence.constants
        if (start := image(self.prox, zero, 1.0)).any() and self.is_matrix:
            cold = start, evidence_at(start).values
        elif np.abs(start - inside).max() > FAR * extremes.largest:
            cold = start, evidence.constants

        def within(groups: Indices | None) -> tuple[Finding, Extremes]:
            """Rows borrow sizes only from their own group."""
            own = extremes if groups is None else Extremes.of(inside, evidence, groups)
            return self.total([self.subtotal(x, evidence, own, cold)], extremes), own

        together = within(self.groups)
        if not (tiers := tiers_of(scales_of(evidence))).any():
            return together
        # Outliers get groups of their own.
        apart = within(tiers if self.groups is None else tiers + (tiers.max() + 1) * self.groups)
        may_vanish = not self.is_matrix and apart[0].backward > UNSOLVED > together[0].backward
        vanishes = may_vanish and self._vanishes(inside, evidence, tiers, evidence_at)
        return together if vanishes else apart

    def _is_solved_by_zero(self, zero: Vector, evidence_at: Callable[[Vector], Evidence]) -> bool:
        if image(self.prox, zero, 1.0).any():
            return False
        unit = ReferenceScales(zero + 1, zero + 1, zero)
        return not self._noisy_errors(zero, evidence_at(zero), unit).any()

    def _with_noise_of_maps(
        self, judgement: Judgement, x: Vector, evidence: Evidence, extremes: Extremes
    ) -> Judgement:
        """Each proximal map that may be a user's code is asked again, under a typical step."""
        for prox in filter(None, (self.prox, self.second)):
            if prox.coordinatewise(x.size):
                continue
            reference = ReferenceScales.of(x, evidence, extremes, self.is_matrix)
            step = min(float(np.median(reference.columns / reference.rows)), 1 / NO_ROW)
            spread, _ = spread_of(partial(image, prox, step=step), x - step * evidence.values, 1.0)
            if (share := float(np.max(spread / reference.columns))) > judgement.error:
                judgement = replace(judgement, error=share)
            if share > NOTICEABLE:
                notes = [*judgement.notes, NOISY_MAP.format(spread.max())]
                judgement = replace(judgement, notes=notes)
        return judgement

    def _stiff_error(self, x: Vector, evidence: Evidence, extremes: Extremes) -> float:
        """If most rows have terms that dwarf their constants, their residuals against those.

        The comparison with the cold start misses this where one ordinary row outweighs them.
        """
        constants, sizes = np.abs(evidence.constants), evidence.sizes
        is_stiff = (STRAY * sizes < constants) & (constants < STIFF * sizes)
        if 2 * is_stiff.sum() < x.size:
            return 0.0
        reference = ReferenceScales.of(x, evidence, extremes, self.is_matrix)
        errors = np.maximum(self._errors(x, evidence.values, reference) - reference.rounding, 0.0)
        return float(
            errors[is_stiff].max() / (constants / reference.rows)[is_stiff].max() / TANGENT
        )

    def _vanishes(
        self,
        x: Vector,
        evidence: Evidence,
        tiers: Indices,
        evidence_at: Callable[[Vector], Evidence],
    ) -> bool:
        """Whether the small rows that look unsolved are solved by zero in the small unknowns.

        Those unknowns are then on their way to zero, which no relative error can show.
        """
        is_unsolved = np.abs(evidence.values) > UNSOLVED * evidence.sizes
        rows = np.isin(tiers, tiers[is_unsolved]) & (tiers < tiers.max())
        if not rows.any():
            return False
        is_small = APART * np.abs(x) <= np.abs(x).max()
        try:
            there = evidence_at(projection(self.prox)(np.where(is_small, x / VANISHED, x))).values
        except UNDEFINED:
            return False
        terms = np.abs(evidence.values) + evidence.sizes
        return bool(np.all((np.abs(there) <= NEAR_ZERO * terms)[rows]))

    def subtotal(
        self,
        x: Array,
        evidence: Evidence,
        extremes: Extremes,
        cold: tuple[Array, Array],
        first_row: int = 0,
    ) -> Subtotal:
        """`cold` is the cold start and `G` there. A linear system may be on any device."""
        reference = ReferenceScales.of(x, evidence, extremes, self.is_matrix)
        errors = self._noisy_errors(x, evidence, reference)
        start, there = cold
        vectors = (
            errors,
            reference.rounding,
            self._errors(start, there, reference),
            evidence.values,
            there,
        )
        xp, residuals = namespace(x), errors * reference.rows
        backward, value, cold_start, residual, row, small, *squares = numbers(
            *map(
                xp.max, (errors - reference.rounding, abs(evidence.values), abs(start), residuals)
            ),
            xp.argmax(residuals),
            xp.max(small_scales(scales_of(evidence), extremes.reach)),
            *map(own_dot, vectors, vectors),
        )
        backward = backward if math.isfinite(value) else math.nan
        row = first_row + int(row)
        return Subtotal(backward, np.array(squares), cold_start, residual, row, small > 0)

    def total(self, subtotals: list[Subtotal], extremes: Extremes) -> Finding:
        error = backward = float(np.max([0.0, *(subtotal.backward for subtotal in subtotals)]))
        if not math.isfinite(backward):
            return NOT_FINITE
        left, excused, first, norm, offset = np.sqrt(
            sum(subtotal.squares for subtotal in subtotals)
        ).tolist()
        cold_start = max(subtotal.cold_start for subtotal in subtotals)
        if extremes.largest > 2 * cold_start if self.is_matrix else first > excused:
            excused = min(excused, MOST_ROUNDING * first)
        remaining = (left - excused) / first if first > excused else 0.0
        if self.is_matrix:
            unit_free = max(backward, remaining)
            plain = norm / offset if self.prox is None and offset else 0.0
            error = min(max(plain, unit_free / LEEWAY), unit_free * LEEWAY)
            if first:  # the rounding of a vast `x` excuses no residual that is large in any units
                error = max(error, min(plain, left / first) / LEEWAY)
            if first == cold_start == 0 and 0 < extremes.largest <= NEAR_ZERO:  # zero solves it
                error = min(error, float(extremes.largest))
        else:
            error = max(backward, remaining if remaining > UNSOLVED else remaining / TANGENT)
        worst = max(subtotals, key=lambda subtotal: subtotal.residual)
        figures = {"largest_residual": worst.residual, "largest_residual_at": worst.row}
        return Finding(Judgement(error, dict(figures)), backward)

    def _noisy_errors(self, x: Vector, evidence: Evidence, reference: ReferenceScales) -> Vector:
        """The worst that the noise allows. Its signs vary, since a map may ignore a common one."""
        errors = self._errors(x, evidence.values, reference)
        if not evidence.noise:
            return errors
        shift = evidence.noise.sizes * np.resize([1, -1], x.size)
        shifted = [self._errors(x, evidence.values + way * shift, reference) for way in (1, -1)]
        return np.max([errors, *shifted], axis=0)

    def _errors(self, x: Vector, values: Vector, reference: ReferenceScales) -> Vector:
        """How far a forward-backward step moves each coordinate, relative to its scale."""
        if self.prox is None:
            return abs(values) / reference.rows
        steps = np.minimum(reference.columns / reference.rows, 1 / NO_ROW)
        if self.second is None and self.prox.coordinatewise(x.size):
            return np.abs(x - image(self.prox, x - steps * values, steps)) / reference.columns
        # Other maps take one step for all. A solution stands still under any, so try each size.
        errors, rounded = np.zeros_like(x), 8 ** np.round(np.log2(steps) / 3)
        for step in np.unique(rounded).tolist():
            moves = np.abs(x - self._backward(x - step * values, step)) / reference.columns
            errors = np.where(rounded == step, moves, errors)
        return errors

    def _backward(self, x: Vector, step: float | Vector) -> Vector:
        """The proximal map of the sum of both functions, by Dykstra's alternation."""
        if self.second is None:
            return np.asarray(image(self.prox, x, step_for(self.prox, step)))
        step = float(np.median(step))
        noise, first_share, second_share = SUM_ROUNDING * np.abs(x).max(), 0.0, 0.0
        for _ in range(MOST_ALTERNATIONS):
            middle = image(self.prox, x + first_share, step)
            last, x = x, image(self.second, middle + second_share, step)
            first_share, second_share = first_share + last - middle, second_share + middle - x
            if max(np.abs(last - middle).max(), np.abs(middle - x).max()) <= noise:
                break
        return x
