"""The judge of linear models: two errors that no unit, shift or order of the columns changes.

One measures each entry of the gradient by its column's spread. Nearly dependent columns can hide a
long way down from it. So the other is what a Newton step gains, as a share of the objective.
"""

import math
from collections.abc import Iterator

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.centring import ROUNDING
from rayrbc.forms.federated.descent import SUM_ROUNDING, Descent, NewtonSearch
from rayrbc.forms.federated.federation import Federation, Regression
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.linear_notes import (
    UNCENTRED,
    UNSETTLED,
    dependence_note,
    separation_notes,
)
from rayrbc.forms.federated.units import Units
from rayrbc.linalg.elementary import shrunk_slope_of
from rayrbc.protocol import Judgement

LEAST_REFERENCE = 1e-4  # of the targets' spread, for columns that explain nothing
CLOSEST_FIT = 0.05  # misfits count as at least this share of the targets' spread
LEAST_LOGISTIC = 1e-2  # of the loss at zero weights, by which a gain is measured at least
NEARLY_SOLVED = 1e-2  # above this, the gradient's error speaks alone
AVERAGED = 16.0  # by how much the samples' roundings cancel in their mean, at least
WORTH_A_NOTE = 1e-6  # an error


class LinearJudge:
    """`x` is in the user's variables, and `z` in those of the centred columns."""

    def __init__(self, federation: Federation, terms: Regression, calls: ClientCalls) -> None:
        self.federation, self.terms, self.calls = federation, terms, calls
        self._last: tuple[NewtonSearch, Descent] | None = None  # a method may have just asked
        self.units = units = Units(federation, terms, calls)
        self.centring, zero = units.centring, np.zeros(federation.dimension)
        slopes = units.refitted(self._search(zero).gradient) / np.sqrt(units.curvatures)
        # The intercept's entry would depend on a shift of the targets, which labels cannot have.
        largest = np.abs(slopes[:-1] if terms.intercept and not terms.classifies else slopes).max()
        self.reference = max(largest, LEAST_REFERENCE * units.spread)

    def __call__(self, x: Vector) -> Judgement:
        search, units = self._search(z := self.centring.inward(x)), self.units
        gradient, value = search.gradient, search.value
        residual = np.abs(self._residual(z, units.refitted(gradient)))
        error, descent = self.gradient_error(z, gradient, value, x), None
        figures: dict[str, float | str | bool] = {
            "largest_gradient": float(residual.max()),
            "largest_gradient_at": self.terms.name_of(int(residual.argmax())),
        }
        notes: list[str] = []
        advice = ""
        if error <= NEARLY_SOLVED:
            descent = self._descent(search)
            figures["gap_found"] = descent.gain
            gap = self._gap_error(x, descent, value)
            if gap > WORTH_A_NOTE > error:
                notes.append(dependence_note(self.terms, descent.step * np.sqrt(units.curvatures)))
            doubt = value if units.rounds_away(z, value) else descent.doubt
            most = self._gap_error(x, descent._replace(gain=descent.gain + doubt), value)
            if most > 2 * max(error, gap, ROUNDING**0.5):
                notes.append(advice := UNSETTLED)
            error, descent = max(error, most), None if notes else descent
        if units.is_shifted and error > WORTH_A_NOTE:
            notes.append(UNCENTRED)
        notes += separation_notes(units, self.calls, z, self._steps(z, descent))
        return Judgement(error if math.isfinite(error) else math.inf, figures, None, notes, advice)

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
        search = self._search(z := self.centring.inward(x))
        if (error := self.gradient_error(z, search.gradient, search.value)) > NEARLY_SOLVED:
            return None
        point = (descent := self._descent(search)).point
        if self._gap_error(x, descent, search.value) > tol:
            return point
        if not error > tol:
            return None
        point = search.descend(error**2 / 100).point  # a gain goes by the gradient's square
        return point if self.gradient_error(point, *search.totals(point)) < error / 10 else None

    def _residual(self, z: Vector, gradient: Vector) -> Vector:
        """The move of a proximal step on each coordinate alone, times its curvature."""
        return np.asarray(shrunk_slope_of(gradient, self.units.curvatures * z, self.terms.l1))

    def _gap_error(self, x: Vector, descent: Descent, value: float) -> float:
        """The least `t` with `gain ≤ t·value + t²·spread²/2`, which an exact fit can meet too."""
        z, units = self.centring.inward(x), self.units
        of_x, of_z = (
            min(units.noise(z, given, descent.diagonal), units.most_excused) for given in (x, None)
        )
        gain = descent.gain - of_x**2 - SUM_ROUNDING * value
        rounding = of_z * math.sqrt(2 * value)
        if gain > 0 and units.typical_spread < units.spread:  # outliers round more, and fit closely
            own = self.federation.pooled(self.calls.ask(LinearClients.value_rounding, z))
            rounding = min(rounding, ROUNDING * float(own))
        gain -= rounding / AVERAGED
        gain /= descent.share
        if self.terms.classifies:
            value = max(value, LEAST_LOGISTIC * units.spread**2 / 2)
        if not gain > 0:
            return 0.0
        return 2 * gain / (value + math.sqrt(value**2 + 2 * gain * units.typical_spread**2))

    def _search(self, z: Vector) -> NewtonSearch:
        if self._last and np.array_equal(self._last[0].z, z):
            return self._last[0]
        return NewtonSearch(self.federation, self.units, self.calls, z)

    def _descent(self, search: NewtonSearch) -> Descent:
        if self._last is None or self._last[0] is not search:
            self._last = search, search.descend(self._accuracy(search))
        return self._last[1]

    def _steps(self, z: Vector, descent: Descent | None) -> Iterator[Vector]:
        """Those that raise margins. A second has less of what is left to settle among the rest."""
        if descent and descent.share < 1:
            yield descent.step
            yield self._search(z + descent.step).descend(ROUNDING**0.5).step

    def _accuracy(self, search: NewtonSearch) -> float:
        """The share of the objective that the search may miss."""
        return max(self.gradient_error(search.z, search.gradient, search.value), ROUNDING**0.5)
