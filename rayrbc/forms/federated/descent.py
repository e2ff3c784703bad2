"""The Newton step with which the judge of linear models looks for a better point."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.centring import ROUNDING
from rayrbc.forms.federated.federation import Federation
from rayrbc.forms.federated.lengths import shortened, stretched
from rayrbc.forms.federated.linear_clients import OUTRUN, LinearClients
from rayrbc.forms.federated.units import Units
from rayrbc.forms.federated.whitening import whitened
from rayrbc.solvers.conjugate_gradients import conjugate_gradients

# These are shares of the Hessian's diagonal.
RIDGE = 1e-18  # dependent columns would otherwise turn rounding into a direction
SWAMPED, LOST = 1e-18, 1e-26  # typical samples beside outliers: lost to the ridge, and to rounding
HIDDEN = 0.1  # what is left without the outliers, if they hide the other samples

SUM_ROUNDING = 16 * ROUNDING  # of the objective
NO_SLOPE = 1e-28  # a scaled gradient's square over the objective, that rounding accounts for
FEW_PRODUCTS, MOST_PRODUCTS, MOST_RETRIES, MOST_LEGS = 100, 1000, 8, 5
WIDEST_HESSIAN = 2000  # that is inverted, at a product for each column, if the step is in doubt
ALIKE = 0.9  # the falls of margins that are taken back together
TAIL = 1 - 1 / math.e  # the share of an exponential tail that a Newton step gains


class Descent(NamedTuple):
    """A Newton step, the best point along it, and that point's gain."""

    step: Vector
    point: Vector
    gain: float
    doubt: float  # what a step that has not settled may have missed
    diagonal: Vector  # of the Hessian
    is_cut: bool
    share: float = 1.0  # of what is to be gained, at least


class NewtonSearch:
    """From one point `z`, where the objective has this gradient and value."""

    def __init__(self, federation: Federation, units: Units, calls: ClientCalls, z: Vector) -> None:
        self.pooled, self.ask, self.terms = federation.pooled, calls.ask, units.terms
        self.z, self.units, self.usual = z, units, units.curvatures
        self.gradient, self.value = self.totals(z)

    def totals(self, z: Vector) -> tuple[Vector, float]:
        gradient, value = map(self.pooled, self.ask(LinearClients.totals, z))
        return gradient, float(value + self.terms.l1 @ np.abs(z))

    def descend(self, accuracy: float, legs: int = MOST_LEGS) -> Descent:
        """The best step. If an outlier with no curvature here cuts it short, others follow."""
        if not self.terms.classifies:
            return self._along_step(self.gradient, self.usual, self.usual, accuracy)
        first, *others = tried = list(self._attempts(accuracy))
        if tried[-1].is_cut and legs > 1:
            further = copy.copy(self)
            further.z = tried[-1].point
            further.gradient, further.value = self.totals(further.z)
            found = further.descend(accuracy, legs - 1)
            others.append(found._replace(gain=found.gain + self.value - further.value))
        best = max([first, *others], key=lambda descent: descent.gain)
        doubt = max(descent.doubt for descent in tried)
        return best._replace(step=first.step, doubt=doubt, share=TAIL if others else first.share)

    def _attempts(self, accuracy: float) -> Iterator[Descent]:
        """Steps with and without the well-fitted outliers.

        One of them can make up all of a column's curvature, which then fades in a tiny step. Those
        that a step without them would harm most are taken back, as in an active-set method.
        """
        whole = self._diagonal()
        found = self._along_step(self.gradient, whole, whole, accuracy)
        has_tails = self.ask(LinearClients.leave_out, self.z, found.step).any()
        yield found._replace(share=TAIL if has_tails else 1.0)
        if not has_tails:
            return
        diagonal, gradient = self._diagonal(), self._gradient()
        is_hidden = (diagonal < HIDDEN * whole) & (gradient != 0)
        sizes = np.where(is_hidden, diagonal, whole)
        may_gain = np.any(is_hidden & (gradient**2 > HIDDEN * diagonal * found.gain))
        for _ in range(MOST_RETRIES if may_gain else 0):
            yield (found := self._along_step(gradient, diagonal, sizes, accuracy))
            if not (fall := self.ask(LinearClients.deepest_fall, found.step).max()) > OUTRUN:
                break
            self.ask(LinearClients.take_back, found.step, ALIKE * fall)
            diagonal, gradient = self._diagonal(), self._gradient()
        self.ask(LinearClients.model_all)

    def _gradient(self) -> Vector:
        return self.pooled(self.ask(LinearClients.slopes, self.z))

    def _diagonal(self) -> Vector:
        return np.maximum(
            self.pooled(self.ask(LinearClients.diagonals, self.z)), 1e-30 * self.usual
        )

    def _along_step(
        self, gradient: Vector, diagonal: Vector, sizes: Vector, accuracy: float
    ) -> Descent:
        """`sizes` is the diagonal without the outliers, by which the rest is negligible."""
        z, l1 = self.z, self.terms.l1
        pull = self.usual * z - gradient
        held = (l1 > 0) & (np.abs(pull) <= l1)  # at zero
        still = held | self._pinned(held, pull)
        downhill = np.where(still, 0.0, -gradient - l1 * np.sign(pull))
        step, doubt = self._by_products(downhill, still, diagonal, sizes, accuracy)
        steps = [step]
        is_cheap = 3 * np.sum(~still) < FEW_PRODUCTS and not np.any(self.terms.l2 > SWAMPED * sizes)
        if (doubt or is_cheap) and np.sum(~still) <= WIDEST_HESSIAN:
            step, doubt = self._by_inverse(downhill, still, sizes)
            steps.append(step)
        tried = [found for step in steps for found in self._ways(step, held, still, pull)]
        step, point, gain, length = max(tried, key=lambda found: found[2])
        return Descent(step, point, max(gain, 0.0), doubt, sizes, 0 < length < 1)

    def _product(self, v: Vector) -> Vector:
        return self.pooled(self.ask(LinearClients.products, self.z, v))

    def _by_products(
        self,
        downhill: Vector,
        still: NDArray[Any],
        diagonal: Vector,
        sizes: Vector,
        accuracy: float,
    ) -> tuple[Vector, float]:
        """The step by conjugate gradients, and its doubt.

        Only `l2` bounds what is left. Without it, any slope above rounding can hide a large gain.
        """
        l2, free = self.terms.l2, int(np.sum(~still))
        flattest = np.min(l2 / sizes, where=l2 > 0, initial=float(l2.any()))
        negligible, lefts = (flattest * accuracy + NO_SLOPE) * self.value, []

        def is_negligible(residual: Vector) -> bool:
            lefts.append(residual @ (residual / sizes))
            return not lefts[-1] > negligible

        step, _, _ = conjugate_gradients(
            lambda v: np.where(still, 0.0, self._product(v) + RIDGE * sizes * v),
            downhill,
            is_negligible,
            min(3 * free + 5, max(FEW_PRODUCTS, free), MOST_PRODUCTS),
            lambda v: v / diagonal,
        )
        left = max(lefts[-1], RIDGE**2 * step @ (sizes * step))
        if flattest < SWAMPED and np.sum(~still & (self.units.typical < SWAMPED * sizes)) > 1:
            return step, self.value
        if not left > negligible:
            return step, 0.0
        return step, min(float(left / flattest), self.value) if flattest else self.value

    def _by_inverse(
        self, downhill: Vector, still: NDArray[Any], sizes: Vector
    ) -> tuple[Vector, float]:
        """The step from the whole Hessian, and its doubt."""
        terms = self.terms
        is_first_class = bool(terms.classes) & (np.arange(len(sizes)) % terms.outputs == 0)
        free = np.flatnonzero(~still & ~(is_first_class & (terms.l1 + terms.l2 == 0)))

        def spread(v: Vector) -> Vector:
            whole = np.zeros_like(sizes)
            whole[free] = v / np.sqrt(sizes[free])
            return whole

        def scaled(v: Vector) -> Vector:
            return np.asarray(v[free] / np.sqrt(sizes[free]))

        basis, flat = whitened(lambda v: scaled(self._product(spread(v))), np.eye(len(free)))
        is_lost = self.units.typical[free] < LOST * sizes[free]
        doubt = self.value if np.any(np.abs(flat[:, is_lost]) > 1e-3) else 0.0
        return spread(basis @ scaled(downhill) @ basis), doubt

    def _ways(
        self, step: Vector, held: NDArray[Any], still: NDArray[Any], pull: Vector
    ) -> Iterator[tuple[Vector, Vector, float, float]]:
        """The step, and what `_best_on` finds on each path along it."""
        z, l1 = self.z, self.terms.l1

        def stopped_at(length: float) -> Vector:
            point = z + length * step
            return np.where(held | (~still & (l1 > 0) & (point * pull < 0)), 0.0, point)

        def straight_at(length: float) -> Vector:
            return z + length * step

        # Of two nearly equal columns, neither gets anywhere if the other stops at zero.
        crosses = np.any((stopped_at(1.0) != straight_at(1.0)) & ~held)
        for path in [stopped_at, straight_at] if crosses else [stopped_at]:
            yield step, *self._best_on(path, step)

    def _best_on(
        self, point_at: Callable[[float], Vector], step: Vector
    ) -> tuple[Vector, float, float]:
        """A point, its gain, and the length that leads there."""

        def gain_at(length: float) -> float:
            return self.value - self.totals(point_at(length))[1]

        def slope_at(length: float) -> float:
            point = point_at(length)
            slopes = self.totals(point)[0] + self.terms.l1 * np.sign(point)
            return float(slopes @ (step * (point != 0)))

        rounding, gain = SUM_ROUNDING * self.value, gain_at(1.0)
        if gain >= -rounding:
            length, gain = stretched(gain_at, gain, rounding)
        else:
            gain = gain_at(length := shortened(slope_at))
        return point_at(length), gain, length

    def _pinned(self, held: NDArray[Any], pull: Vector) -> NDArray[Any]:
        """One class of each column, since no loss would resist if `l1` pulled them all along."""
        terms = self.terms
        if not terms.classes:
            return held
        sizes, pulls, l1, l2 = map(terms.by_column, (abs(self.z), abs(pull), terms.l1, terms.l2))
        is_least = np.lexsort((pulls, sizes))[:, :1] == np.arange(terms.outputs)
        is_loose = (l1 > 0) & ~terms.by_column(held).any(axis=1, keepdims=True)
        return np.ravel(is_least & is_loose & ((sizes == 0) | (l2 == 0)))
