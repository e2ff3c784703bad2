"""The Newton step with which the judge of linear models looks for a better point."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.federated.centring import ROUNDING
from rayrbc.forms.federated.charter import Charter, Regression
from rayrbc.forms.federated.lengths import shortened, stretched
from rayrbc.forms.federated.linear_clients import OUTRUN, LinearClients
from rayrbc.forms.federated.panel import Panel
from rayrbc.linalg.conjugate import conjugate_gradients

# These are shares of the Hessian's diagonal.
RIDGE = 1e-18  # dependent columns would otherwise turn rounding into a direction
FLATTEST = 1e-14  # what is assumed of a Hessian without a penalty, if the steps run out
FACTORED_RIDGE = 1e-13  # above the rounding in a Hessian that has been added up
HIDDEN = 0.1  # what is left without the outliers, if they hide the other samples

SUM_ROUNDING = 16 * ROUNDING  # of the objective
MOST_PRODUCTS, MOST_RETRIES, MOST_LEGS = 100, 8, 5
ALIKE = 0.9  # the falls of margins that are taken back together
TAIL = 1 - 1 / math.e  # the share of an exponential tail that a Newton step gains


class Descent(NamedTuple):
    """A Newton step, the best point along it, and that point's gain."""

    step: Vector
    point: Vector
    gain: float
    finished: bool
    diagonal: Vector  # of the Hessian
    is_cut: bool
    share: float = 1.0  # of what is to be gained, at least


class NewtonSearch:
    """From one point `z`, where the objective has this gradient and value."""

    def __init__(
        self, charter: Charter, terms: Regression, panel: Panel, z: Vector, usual: Vector
    ) -> None:
        """`usual` is the Hessian's diagonal at zero weights."""
        self.pooled, self.ask, self.terms = charter.pooled, panel.ask, terms
        self.z, self.usual = z, usual
        self.gradient, self.value = self.totals(z)

    def totals(self, z: Vector) -> tuple[Vector, float]:
        gradient, value = map(self.pooled, self.ask(LinearClients.totals, z))
        return gradient, float(value + self.terms.l1 @ np.abs(z))

    def descend(self, accuracy: float, by_hessian: bool = False, legs: int = MOST_LEGS) -> Descent:
        """The best step. If an outlier with no curvature here cuts it short, others follow."""
        if not self.terms.classifies:
            return self._along_step(self.gradient, self.usual, self.usual, accuracy, by_hessian)
        first, *others = tried = list(self._attempts(accuracy, by_hessian))
        if tried[-1].is_cut and legs > 1:
            further = copy.copy(self)
            further.z = tried[-1].point
            further.gradient, further.value = self.totals(further.z)
            found = further.descend(accuracy, by_hessian, legs - 1)
            others.append(found._replace(gain=found.gain + self.value - further.value))
        best = max([first, *others], key=lambda descent: descent.gain)
        return best._replace(step=first.step, share=TAIL if others else first.share)

    def _attempts(self, accuracy: float, by_hessian: bool) -> Iterator[Descent]:
        """Steps with and without the well-fitted outliers.

        One of them can make up all of a column's curvature, which then fades in a tiny step. Those
        that a step without them would harm most are taken back, as in an active-set method.
        """
        whole = self._diagonal()
        found = self._along_step(self.gradient, whole, whole, accuracy, by_hessian)
        has_tails = self.ask(LinearClients.leave_out, self.z, found.step).any()
        yield found._replace(share=TAIL if has_tails else 1.0)
        if not has_tails:
            return
        diagonal, gradient = self._diagonal(), self._gradient()
        is_hidden = (diagonal < HIDDEN * whole) & (gradient != 0)
        sizes = np.where(is_hidden, diagonal, whole)
        may_gain = np.any(is_hidden & (gradient**2 > HIDDEN * diagonal * found.gain))
        for _ in range(MOST_RETRIES if may_gain else 0):
            yield (found := self._along_step(gradient, diagonal, sizes, accuracy, by_hessian))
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
        self, gradient: Vector, diagonal: Vector, sizes: Vector, accuracy: float, by_hessian: bool
    ) -> Descent:
        """`sizes` is the diagonal without the outliers, by which the rest is negligible."""
        z, l1, l2 = self.z, self.terms.l1, self.terms.l2
        pull = self.usual * z - gradient
        held = (l1 > 0) & (np.abs(pull) <= l1)  # at zero
        still = held | self._pinned(held, pull)
        flattest = np.min(l2 / sizes, where=l2 > 0, initial=float(l2.any()))
        negligible, lefts = accuracy * self.value, []

        def is_negligible(residual: Vector) -> bool:
            lefts.append(residual @ (residual / sizes))
            return not lefts[-1] > (flattest + RIDGE) * negligible

        def product(v: Vector) -> Vector:
            image = self.pooled(self.ask(LinearClients.products, z, v))
            return np.where(still, 0.0, image + RIDGE * sizes * v)

        step, _, finished = conjugate_gradients(
            product,
            np.where(still, 0.0, -gradient - l1 * np.sign(pull)),
            is_negligible,
            min(3 * int(np.sum(~still)) + 5, MOST_PRODUCTS),
            self._inverse(~still, diagonal) if by_hessian else lambda v: v / diagonal,
        )
        finished = finished or bool(min(lefts) <= (flattest + FLATTEST) * negligible)

        def stopped_at(length: float) -> Vector:
            point = z + length * step
            return np.where(held | (~still & (l1 > 0) & (point * pull < 0)), 0.0, point)

        def straight_at(length: float) -> Vector:
            return z + length * step

        # Of two nearly equal columns, neither gets anywhere if the other stops at zero.
        crosses = np.any((stopped_at(1.0) != straight_at(1.0)) & ~held)
        paths = [stopped_at, straight_at] if crosses else [stopped_at]
        tried = [self._best_on(path, step) for path in paths]
        point, gain, length = max(tried, key=lambda found: found[1])
        return Descent(step, point, max(gain, 0.0), finished, sizes, 0 < length < 1)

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

    def _inverse(self, free: NDArray[Any], diagonal: Vector) -> Callable[[Vector], Vector]:
        hessians, counts = self.ask(LinearClients.hessian, self.z)
        hessian: Matrix = hessians.sum(axis=0) / counts.sum() + np.diag(self.terms.l2)
        scales = free / np.sqrt(diagonal)
        values, vectors = scipy.linalg.eigh(hessian * scales * scales[:, None])
        basis, values = vectors * scales[:, None], np.maximum(values, FACTORED_RIDGE)
        return lambda v: basis @ (v @ basis / values)
