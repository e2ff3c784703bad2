"""The equation as the coordinator sees it: through the shards, which hold the data."""

from functools import partial

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.equation.evidence import Evidence, with_lost_drift
from rayrbc.forms.equation.judge import Criteria, Finding
from rayrbc.forms.equation.units import Units
from rayrbc.forms.equation.yardsticks import Extremes
from rayrbc.methods.rootfinding.rows import RowOwner
from rayrbc.protocol import Arrays, Judgement, Team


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
        return self.examine(self.criteria.point_of(arrays)).judgement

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
        return self.criteria.total(
            self.team.ask(RowOwner.subtotal, self.criteria, extremes), extremes
        )

    def _evidence(self, x: Vector) -> Evidence:
        return Evidence.joined(self.team.ask(RowOwner.evidence, x))

    def _probed(self, x: Vector, values: Vector | None) -> Finding:
        """A function may be dear, so it is never asked twice, and at first only for a glance."""
        criteria, known = self.criteria, {} if values is None else {x.tobytes(): values}

        def evaluate(point: Vector) -> Vector:
            if (key := point.tobytes()) not in known:
                known[key] = self.forward(point)
            return known[key]

        if criteria.is_fixed_point and not criteria.prox and not evaluate(x).any():
            # No term is too small for an exact zero. Only a drift that rounding hides can spoil it.
            unprobed = Evidence(*np.zeros((4, x.size)))
            if not with_lost_drift(unprobed, evaluate, x, np.copy).values.any():
                return criteria.examine(x, lambda _: unprobed)
        if not criteria.prox:
            finding = criteria.examine(x, partial(criteria.probed, evaluate, is_glance=True))
            if finding.judgement.error <= self.tol:
                return finding
        return criteria.examine(x, partial(criteria.probed, evaluate))
