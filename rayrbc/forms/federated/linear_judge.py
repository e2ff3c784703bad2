"""The judge of linear models: two errors that no unit, shift or order of the columns changes.

One measures each entry of the gradient by its column's spread. Nearly dependent columns can hide a
long way down from it. So the other is what a Newton step gains, as a share of the objective.
"""

import math
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.centring import ROUNDING
from rayrbc.forms.federated.charter import Charter, Regression
from rayrbc.forms.federated.descent import NewtonSystem, best_length
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.linear_notes import UNCENTRED, dependence_notes, separation_notes
from rayrbc.forms.federated.panel import Panel
from rayrbc.forms.federated.units import Units
from rayrbc.protocol import Judgement

LEAST_REFERENCE = 1e-4  # of the targets' spread, for columns that explain nothing
CLOSEST_FIT = 0.05  # misfits count as at least this share of the targets' spread
LEAST_LOGISTIC = 1e-2  # of the loss at zero weights, by which a gain is measured at least
NEARLY_SOLVED = 1e-2  # above this, the gradient's error speaks alone
WORTH_A_NOTE = 1e-6  # an error
WIDEST_HESSIAN = 600  # that the clients add up, if products alone do not find the step
SUM_ROUNDING = 16 * ROUNDING  # of the objective


class Descent(NamedTuple):
    """A Newton step, the best point along it, and that point's gain."""

    step: Vector
    point: Vector
    gain: float
    finished: bool


class LinearJudge:
    """`x` is in the user's variables, and `z` in those of the centred columns."""

    def __init__(self, charter: Charter, terms: Regression, panel: Panel) -> None:
        self.charter, self.terms, self.panel = charter, terms, panel
        self.units = units = Units(charter, terms, panel)
        self.centring, zero = units.centring, np.zeros(charter.dimension)
        slopes = units.refitted(self._totals(zero)[0]) / np.sqrt(units.curvatures)
        # The intercept's entry would depend on a shift of the targets, which labels cannot have.
        largest = np.abs(slopes[:-1] if terms.intercept and not terms.classifies else slopes).max()
        self.reference = max(largest, LEAST_REFERENCE * units.spread)
        self._last: tuple[bytes, Descent] | None = None  # a method may have asked just before

    def __call__(self, x: Vector) -> Judgement:
        z, units = self.centring.inward(x), self.units
        gradient, value = self._totals(z)
        residual = np.abs(self._residual(z, units.refitted(gradient)))
        error, descent = self.gradient_error(z, gradient, value, x), None
        figures: dict[str, float | str | bool] = {
            "largest_gradient": float(residual.max()),
            "largest_gradient_at": self.terms.name_of(int(residual.argmax())),
        }
        notes: list[str] = []
        if error <= NEARLY_SOLVED:
            descent = self._descent(x, gradient, value)
            if not descent.finished and len(z) <= WIDEST_HESSIAN:
                exact = self._descend(x, gradient, value, by_hessian=True)
                descent = max(descent, exact, key=lambda found: found.gain)._replace(finished=True)
            sure = descent.finished or self._gap_error(x, value, value) <= WORTH_A_NOTE
            figures["gap_found"], gap = descent.gain, self._gap_error(x, descent.gain, value)
            hidden = (
                descent.step * np.sqrt(units.curvatures) if gap > WORTH_A_NOTE > error else None
            )
            notes, error = dependence_notes(self.terms, hidden, sure), max(error, gap)
        if units.is_shifted and error > WORTH_A_NOTE:
            notes.append(UNCENTRED)
        notes += separation_notes(self.terms, self.panel, [z, descent.step] if descent else [z])
        return Judgement(error if math.isfinite(error) else math.inf, figures, notes=notes)

    def gradient_error(
        self, z: Vector, gradient: Vector, value: float, x: Vector | None = None
    ) -> float:
        """Relative to that at zero weights. It is cheap enough for every review."""
        units, reference = self.units, self.reference
        if not self.terms.classifies:  # a close fit determines the weights closely
            reference = min(reference, max(math.sqrt(2 * value), CLOSEST_FIT * units.spread))
        scaled = self._residual(z, units.refitted(gradient)) / np.sqrt(units.curvatures)
        return float(np.maximum(np.abs(scaled).max() - units.noise(z, x), 0.0) / reference)

    def better_point(self, x: Vector, tol: float) -> Vector | None:
        """A `z` that gains more than the tolerance, or that has a far smaller gradient.

        It does not depend on the workers.
        """
        gradient, value = self._totals(z := self.centring.inward(x))
        if (error := self.gradient_error(z, gradient, value)) > NEARLY_SOLVED:
            return None
        _, point, gain, _ = self._descent(x, gradient, value)
        if self._gap_error(x, gain, value) > tol:
            return point
        nearer = error > tol and self.gradient_error(point, *self._totals(point)) < error / 10
        return point if nearer else None

    def _totals(self, z: Vector) -> tuple[Vector, float]:
        gradient, value = map(self.charter.pooled, self.panel.ask(LinearClients.totals, z))
        return gradient, float(value + self.terms.l1 @ np.abs(z))

    def _residual(self, z: Vector, gradient: Vector) -> Vector:
        """The move of a proximal step on each coordinate alone, times its curvature."""
        l1 = self.terms.l1
        return np.clip(self.units.curvatures * z, gradient - l1, gradient + l1)

    def _gap_error(self, x: Vector, gain: float, value: float) -> float:
        """The least `t` with `gain ≤ t·value + t²·spread²/2`, which an exact fit can meet too."""
        z, units = self.centring.inward(x), self.units
        gain -= (
            units.noise(z, x) ** 2 + units.noise(z) * math.sqrt(2 * value) + SUM_ROUNDING * value
        )
        if self.terms.classifies:
            value = max(value, LEAST_LOGISTIC * units.spread**2 / 2)
        if not gain > 0:
            return 0.0
        return 2 * gain / (value + math.sqrt(value**2 + 2 * gain * units.spread**2))

    def _descent(self, x: Vector, gradient: Vector, value: float) -> Descent:
        if self._last is None or self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._descend(x, gradient, value)
        return self._last[1]

    def _descend(
        self, x: Vector, gradient: Vector, value: float, by_hessian: bool = False
    ) -> Descent:
        z, l1, l2 = self.centring.inward(x), self.terms.l1, self.terms.l2
        curvatures, pooled, ask = self.units.curvatures, self.charter.pooled, self.panel.ask
        pull = curvatures * z - gradient
        held = (l1 > 0) & (np.abs(pull) <= l1)  # at zero
        if self.terms.classifies:  # an outlier that is fitted well has no curvature left
            curvatures = np.maximum(pooled(ask(LinearClients.diagonals, z)), 1e-30 * curvatures)
        system = NewtonSystem(
            product=lambda v: pooled(ask(LinearClients.products, z, v)),
            gradient=self._residual(z, gradient),
            free=~held,
            diagonal=curvatures,
            flattest=np.min(l2 / curvatures, where=l2 > 0, initial=float(l2.any())),
            negligible=max(self.gradient_error(z, gradient, value), ROUNDING**0.5) * value,
        )
        if by_hessian:
            hessians, counts = ask(LinearClients.hessian, z)
            step, finished = system.step(hessians.sum(axis=0) / counts.sum() + np.diag(l2))
        else:
            step, finished = system.step()

        def point_at(length: float) -> Vector:
            point = z + length * step
            return np.where(held | ((l1 > 0) & (point * pull < 0)), 0.0, point)

        def gain_at(length: float) -> float:
            return value - self._totals(point_at(length))[1]

        length, gain = best_length(gain_at, SUM_ROUNDING * value)
        return Descent(step, point_at(length), gain, finished)
