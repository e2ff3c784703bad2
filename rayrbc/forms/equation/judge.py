"""The judge of an equation, which puts `Criteria` to the shards that hold the user's operator."""

import math
import operator
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.work import spend, unmetered
from rayrbc.forms.equation.criteria import UNSOLVED, Criteria, Finding, Subtotal
from rayrbc.forms.equation.evidence import Evidence, with_lost_drift
from rayrbc.forms.equation.scales import Extremes
from rayrbc.linalg.sharded import each, gather
from rayrbc.pieces.operators.noise import NoiseSearch
from rayrbc.protocol import Arrays, Judgement

REPEATS = 2  # of an exact zero, which a map that counts random events can hit by chance
# Residuals below these shares of a row's terms are noise. A function may hide single precision.
NOISE_OF_A_MATRIX, NOISE_OF_A_FUNCTION = 1e-11, 1e-5

RUN_AWAY = (
    "x runs away while the residual stays. There is likely no solution, or the operator is "
    "singular to working precision: look for rows that contradict each other, or for a missing "
    "constraint."
)
EXACT = (
    "Every row is solved to within stop.tol of its own terms, but rounding keeps the residual "
    "above stop.tol times the first one. Raise stop.tol, or divide the largest rows by their size."
)
SINGLE_PRECISION = (
    "The operator computes in float32, which has no more digits to give. Compute in float64, or "
    "raise stop.tol to about 1e-5."
)
NOISE = (
    "What is left of the residual is rounding or noise in the operator's values. Raise stop.tol, "
    "or, if the operator uses float32 or an inner solver, make it more precise."
)


class EquationJudge:
    """`rows` are sharded `OperatorRows`. A run's `tol` spares work that changes no verdict."""

    def __init__(self, criteria: Criteria, rows: Any, tol: float = math.inf) -> None:
        self.criteria, self.rows, self.tol = criteria, rows, tol
        self._last: tuple[Array, Finding] | None = None
        self._noise = NoiseSearch()

    def judge(self, arrays: Arrays) -> Judgement:
        x = self.criteria.point_of(arrays)
        return self.criteria.judge(x, self.examine, self.forward, self.tol)

    def forward(self, x: Vector) -> Vector:
        """The user's own `G`, in the precision that it has."""
        spend(1)
        return np.concatenate(gather(self.rows.forward(x)))

    def examine(self, x: Vector, values: Vector | None = None) -> Finding:
        """All but the check for stiff terms. `values` are those of a function at `x`, if known."""
        if not (self._last and np.array_equal(self._last[0], x)):
            with np.errstate(all="ignore"), unmetered():
                is_matrix = self.criteria.is_matrix
                self._last = x.copy(), self._read(x) if is_matrix else self._probed(x, values)
        return self._last[1]

    def cause_at_the_floor(self, x: Vector) -> str | None:
        """Why a run is stuck at `x`, if its residual there is only rounding or noise."""
        judgement, backward = self.examine(x)
        if not backward <= (NOISE_OF_A_MATRIX if self.criteria.is_matrix else NOISE_OF_A_FUNCTION):
            return judgement.advice or None
        if judgement.error <= self.tol:
            return EXACT
        if judgement.error > UNSOLVED:
            return RUN_AWAY
        with unmetered():
            return SINGLE_PRECISION if self.forward(x).dtype == np.float32 else NOISE

    def _read(self, x: Vector) -> Finding:
        """Of a matrix."""
        criteria, spans = self.criteria, self.rows.span
        if not criteria.is_linear_system:
            return criteria.examine(x, lambda at: Evidence.joined(gather(self.rows.evidence(at))))
        evidence = self.rows.evidence(x)
        found = self._row_by_row(each(operator.getitem, x, spans), evidence, spans)
        return found or criteria.examine(x, lambda _: Evidence.joined(gather(evidence)))

    def _row_by_row(self, x: Array, evidence: Any, spans: Any) -> Finding | None:
        """Of a linear system, from sharded values, unless its rows have to be judged in groups."""
        if (criteria := self.criteria).groups is not None:
            return None
        extremes = Extremes.joined(gather(each(Extremes.of, x, evidence)))
        subtotals = gather(each(_subtotal, criteria, x, evidence, extremes, spans))
        found = criteria.total(subtotals, extremes)
        has_outliers = found.backward < UNSOLVED and any(part.has_small_rows for part in subtotals)
        return None if has_outliers else found

    def _probed(self, x: Vector, values: Vector | None) -> Finding:
        """A function may be dear, so a run first makes half the probes, and none twice."""
        criteria, known = self.criteria, {}

        def evaluate(point: Vector) -> Vector:
            if (key := point.tobytes()) not in known or np.array_equal(point, x):
                known[key] = self.forward(point)  # at `x` itself, a probe looks for noise
            return known[key]

        def evidence_at(point: Vector, is_glance: bool = False) -> Evidence:
            there = values if np.array_equal(point, x) else None
            return criteria.probed(evaluate, point, self._noise, there, is_glance)

        if self.tol < math.inf and not criteria.prox:
            values = self.forward(x) if values is None else values
            if criteria.is_fixed_point and self._is_exact(x, values):
                return criteria.examine(x, _without_terms)
            finding = criteria.examine(x, partial(evidence_at, is_glance=True))
            if finding.judgement.error <= self.tol:
                return finding
        return criteria.examine(x, evidence_at)

    def _is_exact(self, x: Vector, values: Vector) -> bool:
        """No term is too small for an exact zero, unless it is luck or a drift lost in rounding."""
        if values.any() or self._noise.has_found:
            return False
        self._noise.has_found = any(self.forward(x).any() for _ in range(REPEATS))
        drift = with_lost_drift(_without_terms(x), self.forward, x, np.copy).values
        return not (self._noise.has_found or drift.any())


def _subtotal(
    criteria: Criteria, x: Array, evidence: Evidence, extremes: Extremes, span: slice
) -> Subtotal:
    with np.errstate(all="ignore"):
        return criteria.subtotal(x, evidence, extremes, (0.0 * x, evidence.constants), span.start)


def _without_terms(x: Vector) -> Evidence:
    return Evidence(*np.zeros((4, x.size)))
