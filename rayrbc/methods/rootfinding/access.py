"""The equation as the coordinator sees it: through the shards, which hold the data."""

from functools import partial

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.equation.criteria import UNSOLVED, Criteria, Finding
from rayrbc.forms.equation.evidence import Evidence, with_lost_drift
from rayrbc.forms.equation.scales import Extremes
from rayrbc.forms.equation.units import Units
from rayrbc.methods.rootfinding.rows import RowOwner
from rayrbc.pieces.operators.noise import NoiseSearch
from rayrbc.protocol import Arrays, Judgement, Team

REPEATS = 2  # of an exact zero, which a map that counts random events can hit by chance


class Access:
    """Evaluates, converts and judges whole vectors. A regular review needs none of this."""

    team: Team

    def __init__(
        self,
        criteria: Criteria,
        tol: float,
        units: Units | None = None,
        needs_recovery: bool = False,
    ) -> None:
        self.tol = tol
        self.criteria, self.units, self.needs_recovery = criteria, units, needs_recovery
        self._last: tuple[Vector, Finding] | None = None
        self._noise = NoiseSearch()

    def connect(self, team: Team) -> None:
        self.team, self.bands = team, team.ask(RowOwner.band)

    @property
    def stored_units(self) -> Vector:
        return np.array(self.units) if self.units else np.empty((2, 0))

    @stored_units.setter
    def stored_units(self, units: Vector) -> None:
        self.units = Units(*units) if units.size else None

    def scaled(self, x: Vector) -> Vector:
        return x / self.units.columns if self.units else x

    def unscaled(self, z: Vector) -> Vector:
        return z * self.units.columns if self.units else z

    def x(self, point: Vector) -> Vector:
        """The user's `x`, for a point in the variables that are iterated on."""
        if self.needs_recovery:
            point = np.concatenate(self.team.ask(RowOwner.recover, point), dtype=float)
        return self.unscaled(point)

    def residual(self, point: Vector) -> Vector:
        """The operator that is iterated on."""
        return np.concatenate(self.team.ask(RowOwner.evaluate, point))

    def norm(self, residual: Vector) -> float:
        """In the user's units."""
        return float(np.linalg.norm(residual / self.units.rows if self.units else residual))

    def forward(self, x: Vector) -> Vector:
        """The user's own `G`, in the precision that it has."""
        return np.concatenate(self.team.ask(RowOwner.forward, x))

    def objective(self, x: Vector) -> float | None:
        objective: float | None = self.team.ask_each(RowOwner.objective, {0: (x,)})[0]
        return objective

    def judge(self, arrays: Arrays) -> Judgement:
        x = self.criteria.point_of(arrays)
        return self.criteria.judge(x, self.examine, self.forward, self.tol)

    def examine(self, x: Vector, values: Vector | None = None) -> Finding:
        """`values` are those of a function at `x`, if they are known."""
        if not (self._last and np.array_equal(self._last[0], x)):
            with np.errstate(all="ignore"):
                self._last = (
                    x.copy(),
                    self._examined(x) if self.criteria.is_matrix else self._probed(x, values),
                )
        return self._last[1]

    def _examined(self, x: Vector) -> Finding:
        if not self.criteria.is_linear_system or self.criteria.groups is not None:
            return self.criteria.examine(x, self._evidence)
        calls = {worker: (band, x[band]) for worker, band in enumerate(self.bands)}
        extremes = Extremes.joined(self.team.ask_each(RowOwner.extremes, calls))
        subtotals = self.team.ask(RowOwner.subtotal, self.criteria, extremes)
        found = self.criteria.total(subtotals, extremes)
        if found.backward < UNSOLVED and any(part.has_small_rows for part in subtotals):
            return self.criteria.examine(x, self._evidence)  # which sets outliers apart
        return found

    def _evidence(self, x: Vector) -> Evidence:
        return Evidence.joined(self.team.ask(RowOwner.evidence, x))

    def _probed(self, x: Vector, values: Vector | None) -> Finding:
        """A function may be dear, so at first it is only glanced at, and no probe is repeated."""
        criteria, known = self.criteria, {}
        values = self.forward(x) if values is None else values

        def evaluate(point: Vector) -> Vector:
            if (key := point.tobytes()) not in known or np.array_equal(point, x):
                known[key] = self.forward(point)  # at `x` itself, a probe looks for noise
            return known[key]

        def evidence_at(point: Vector, is_glance: bool = False) -> Evidence:
            there = values if np.array_equal(point, x) else None
            return criteria.probed(evaluate, point, self._noise, there, is_glance)

        if criteria.is_fixed_point and not criteria.prox and self._is_exact(x, values):
            return criteria.examine(x, lambda _: _no_terms(x))
        if not criteria.prox:
            finding = criteria.examine(x, partial(evidence_at, is_glance=True))
            if finding.judgement.error <= self.tol:
                return finding
        return criteria.examine(x, evidence_at)

    def _is_exact(self, x: Vector, values: Vector) -> bool:
        """No term is too small for an exact zero, unless it is luck or a drift lost in rounding."""
        if values.any() or self._noise.has_found:
            return False
        self._noise.has_found = any(self.forward(x).any() for _ in range(REPEATS))
        drift = with_lost_drift(_no_terms(x), self.forward, x, np.copy).values
        return not (self._noise.has_found or drift.any())


def _no_terms(x: Vector) -> Evidence:
    return Evidence(*np.zeros((4, x.size)))
