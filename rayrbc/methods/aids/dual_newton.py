"""The Newton step for far more columns than rows, under an l2 penalty, found in the dual.

The model's minimiser is `x(u) = argmin (Aᵀu)·x + r(x)` at the slopes `u` that it leads to. With
`u = slopes + roots·v`, where `roots²` are the curvatures, `v` minimises a convex function with the
gradient `v - roots·A(x(u) - x)` and the Hessian `I + roots·A_F·diag(1/l2)·A_Fᵀ·roots`, where `F`
are the coordinates off their kinks and bounds. This is the semismooth Newton method of Li, Sun and
Toh, *A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso problems*.
"""

from abc import ABC
from typing import Any

import numpy as np
import scipy.linalg

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.elementary import soft_threshold_of
from rayrbc.linalg.gram import Gram
from rayrbc.linalg.narrow_gram import MOST_COLUMNS
from rayrbc.methods.aids.line_search import Proposal
from rayrbc.methods.aids.working_set import Chooser

# Too faint an l2 is made up by a tether to the present point. These are the least that the two may
# come to, of the column's curvature: where l1 has a kink, and for the factorisation's sake.
AT_KINKS, LEAST_BEND = 1e-7, 1e-14
FREEDOM = 1e3  # a column without l2 moves this many times as freely as all others together
MOST_ROWS = 3000  # for a factorisation
MOST_STEPS, HALVINGS = 20, 30
ENOUGH = 1e-7  # of the first gradient
ENTRIES_AT_ONCE = 2**17  # that are copied


class Responder(Chooser, ABC):
    """A part's side: its coordinates' best response to the slopes `u`."""

    _kept: tuple[Any, Matrix] = (None, None)  # the last `row_gram`, after its weights

    def freedom(self) -> float:
        """The curvatures over l2, added up."""
        return float(np.sum(self.metric / np.where(self.terms.l2 > 0, self.terms.l2, np.inf)))

    def begin_dual(self, slopes: Vector, least: float) -> None:
        floors = np.where(self.terms.l1 > 0, max(least, AT_KINKS), least) * self.metric
        self._tether = np.maximum(floors - self.terms.l2, 0)
        self._bend = self.terms.l2 + self._tether
        self._pull = self._tether * self.point() - self.adjoint(slopes)

    def respond(self) -> Vector:
        """The image of the move to the best response."""
        x = self._best(self._pull)
        l1, _, lower, upper = self.terms
        self._give = (((x != 0) | (l1 == 0)) & (lower < x) & (x < upper)) / self._bend
        return self.apply(self.device.put(x - self.point()))

    def row_gram(self) -> Matrix:
        """`A_F·diag(1/l2)·A_Fᵀ`."""
        if not np.array_equal(self._give, self._kept[0]):
            total, free = Gram(self.columns.shape[0], self.threads), np.flatnonzero(self._give)
            length = self.columns.lengths(free) // max(len(free), 1)
            step = max(ENTRIES_AT_ONCE // max(length, 1), self.columns.shape[0])
            if len(free) and free[-1] - free[0] < len(free) and self._is_narrow():
                step = len(free)
            for which in np.split(free, range(step, len(free), step)) if len(free) else ():
                is_run = which[-1] - which[0] < len(which)
                columns = self.columns.select(slice(which[0], which[-1] + 1) if is_run else which)
                total.add(columns.T, self._give[which])
            self._kept = self._give, total.total()
        return self._kept[1]

    def _is_narrow(self) -> bool:
        """Whether a run of its columns is multiplied without a copy."""
        height, width = self.columns.shape
        return height <= MOST_COLUMNS and self.columns.entries == height * width

    def aim_dual(self, change: Vector) -> None:
        self._turn = self.adjoint(change)

    def dual_slope(self, length: float) -> float:
        """Its part of the derivative along the change, so far along it."""
        return float(self._turn @ (self.point() - self._best(self._pull - length * self._turn)))

    def move_dual(self, length: float) -> None:
        self._pull = self._pull - length * self._turn

    def propose_response(self) -> Proposal:
        return self.propose(self._best(self._pull))

    def _best(self, pull: Vector) -> Any:
        l1, _, lower, upper = self.terms
        free = soft_threshold_of(pull, l1) / self._bend
        return np.minimum(np.maximum(free, lower), upper)


def dual_cost(height: int, columns: int, entries: int) -> float:
    """In entries that a pass could visit meanwhile."""
    products = entries**2 / columns / (40 if entries == height * columns else 2)
    factors = height**2 * (20 + height / 150) if height <= MOST_ROWS else np.inf
    return 4 * entries + products + factors


def dual_proposals(parts: Parts, slopes: Vector, curvatures: Vector) -> list[Proposal]:
    """Each part's move to the model's minimiser."""
    roots, v, first = np.sqrt(curvatures), np.zeros(len(slopes)), None
    least = max(1 / (FREEDOM * (1 + sum(parts.ask(Responder.freedom)))), LEAST_BEND)
    parts.scatter(Responder.begin_dual, slopes, least)
    for _ in range(MOST_STEPS):
        gradient = v - roots * parts.gather(parts.ask(Responder.respond))
        size = float(np.linalg.norm(gradient))
        first = first or size
        # `v` is the scaled change of the image, so a gradient far below it has little to add.
        if not size > ENOUGH * min(first, float(np.linalg.norm(v))):
            break
        direction = _solved(parts, roots, -gradient)
        parts.scatter(Responder.aim_dual, roots * direction)
        if not (length := _length(parts, v, direction, float(gradient @ direction))):
            break
        parts.ask(Responder.move_dual, length)
        v = v + length * direction
    return parts.ask(Responder.propose_response)


def _solved(parts: Parts, roots: Vector, right: Vector) -> Vector:
    hessian = sum(parts.ask(Responder.row_gram)) * roots * roots[:, None] + np.eye(len(roots))
    factor, failed = scipy.linalg.lapack.dpotrf(hessian, overwrite_a=True)
    return 0 * right if failed else np.asarray(scipy.linalg.lapack.dpotrs(factor, right)[0])


def _length(parts: Parts, v: Vector, direction: Vector, first_slope: float) -> float:
    """Up to 1, about where the dual function stops falling; 0 if it does not fall."""
    length = 1.0
    for _ in range(HALVINGS if first_slope < 0 else 0):
        own = float((v + length * direction) @ direction)
        if (slope := own + sum(parts.ask(Responder.dual_slope, length))) <= -first_slope / 10:
            return length
        length *= max(first_slope / (first_slope - slope), 0.25)
    return 0.0
