"""Minimising a quadratic model of the loss plus the penalty, given the Hessian on a few columns.

Coordinate descent finds a support, and a factorisation the best point on it.
"""

from itertools import chain
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.cholesky import WORTH_KEEPING, Inverse
from rayrbc.linalg.compiling import compiled
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.optimality import growth_of_norms
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.pieces.prox.groups import shrink_group
from rayrbc.pieces.regulariser import norms_of, over_groups
from rayrbc.solvers.box_walk import solve_in_box

ATTEMPTS, MORE_ATTEMPTS = 3, 8  # at the support; more for groups, or if the factor can be updated
PASSES, PASSED_ENTRIES = 20, 5e7  # of coordinate descent in an attempt, and of the Hessian in all
HALVINGS = 20
SETTLED = 1e-7  # of the gain so far; a step on groups that gains less has left next to nothing


class QuadraticModel:
    """`hessian` is overwritten. `x` and `gradient` move together, and both include `l2`."""

    def __init__(
        self,
        hessian: Matrix,
        gradient: Vector,
        x: Vector,
        terms: Coordinatewise,
        groups: Indices | None,
        threads: int = 1,
    ) -> None:
        hessian.flat[:: len(x) + 1] += terms.l2
        self.hessian, self.gradient, self.x = read_only(hessian), gradient + terms.l2 * x, x.copy()
        self.terms, self.groups = Coordinatewise(*map(read_only, terms)), groups
        self._bounds = read_only(np.arange(len(x) + 1) if groups is None else groups)
        self._inverse = Inverse(hessian, threads)

    def minimised(self, noise: float, attempts: int) -> Vector:
        """A near minimiser. `noise` is the rounding error of the gradient, in the loss's metric."""
        (l1, _, lower, upper), start = self.terms, (self.x.copy(), self.gradient.copy())
        passes = min(max(int(PASSED_ENTRIES / len(l1) ** 2), 2), PASSES)
        needs_more = self.groups is not None or len(l1) >= WORTH_KEEPING
        curved, solved = self.hessian.diagonal() > 0, None
        for _ in range(max(attempts, MORE_ATTEMPTS if needs_more else ATTEMPTS)):
            _descend(
                self.hessian, self.gradient, x := self.x, l1, lower, upper, self._bounds, passes
            )
            norms = norms_of(x, self.groups)
            free = np.flatnonzero((lower < x) & (x < upper) & ((norms > 0) | (l1 == 0)) & curved)
            if not free.size or (solved is not None and np.array_equal(free, solved)):
                break
            before, target = (x, self.gradient), self._best_on(free, norms, noise)
            if self.groups is None:  # then the model is exact on the support
                self.x, self.gradient = target, self.gradient + self.hessian @ (target - x)
                is_inside = (lower < target) & (target < upper) & ((target != 0) | (l1 == 0))
                solved = free if is_inside[free].all() else None
                continue
            self._go_towards(target)
            if not self._gain_since(*before) > SETTLED * self._gain_since(*start):
                break
        return self.x

    def _best_on(self, free: Indices, norms: Vector, noise: float) -> Vector:
        """Newton's point on the support, where the penalty is smooth, as far as its borders."""
        x, (l1, _, lower, upper), inverse = self.x, self.terms, self._inverse
        norms, target, within = np.where(norms > 0, norms, np.inf), x.copy(), free
        if self.groups is not None:
            hessian, within = self.hessian[np.ix_(free, free)], np.arange(len(free))
            owners = np.searchsorted(self.groups, free, "right")
            _add_turning(hessian, owners, (x / norms)[free], (l1 / norms)[free])
            inverse = Inverse(hessian, inverse.threads)
        if inverse.restrict(within):
            leads = self._leads()
            lower = np.where(leads & (x > 0), np.maximum(lower, 0), lower)[free]
            upper = np.where(leads & (x < 0), np.minimum(upper, 0), upper)[free]
            slope = (self.gradient + l1 * (x / norms))[free]
            target[free] = solve_in_box(inverse, slope, x[free], lower, upper, noise)
        return target

    def _leads(self) -> Any:
        """A group is taken to reach zero when its largest member does, which keeps its sign."""
        sizes = np.abs(self.x)
        is_largest = sizes == over_groups(np.maximum, sizes, self.groups)
        return is_largest & (sizes > 0) & (self.terms.l1 > 0)

    def _go_towards(self, target: Vector) -> None:
        x, gradient = self.x, self.gradient
        ended = over_groups(np.logical_or, self._leads() & (target == 0), self.groups)
        halves = (x + (target - x) / 2**k for k in range(HALVINGS))
        for point in chain([np.where(ended, 0.0, target)], halves):
            self.x = np.clip(point, self.terms.lower, self.terms.upper)
            self.gradient = gradient + self.hessian @ (self.x - x)
            if self._gain_since(x, gradient) > 0:
                return
        self.x, self.gradient = x, gradient

    def _gain_since(self, x: Vector, gradient: Vector) -> float:
        growth = growth_of_norms(read_only(self.x), read_only(x), self.terms.l1, self._bounds)
        return -float((gradient + self.gradient) @ (self.x - x) / 2 + growth)


@compiled
def _add_turning(hessian: Matrix, groups: Indices, axes: Vector, stiffness: Vector) -> None:
    """The norms' own Hessian, `stiffness·(I - axis·axisᵀ)` in each group."""
    for j in range(len(groups)):
        for k in range(j + 1, len(groups)):
            if groups[k] != groups[j]:
                break
            hessian[j, k] = hessian[k, j] = hessian[j, k] - stiffness[j] * axes[j] * axes[k]
            hessian[j, j] += stiffness[j] * axes[k] ** 2  # `1 - axes[j]²` would cancel
            hessian[k, k] += stiffness[j] * axes[j] ** 2


@compiled
def _descend(
    hessian: Matrix,
    gradient: Vector,
    x: Vector,
    l1: Vector,
    lower: Vector,
    upper: Vector,
    bounds: Indices,
    passes: int,
) -> None:
    bends, pulls = np.full(len(x), LEAST_CONSTANT), np.empty(len(x))
    for group in range(len(bounds) - 1):  # a diagonal above the group's block, by Gershgorin
        for j in range(bounds[group], bounds[group + 1]):
            for k in range(bounds[group], bounds[group + 1]):
                if hessian[k, k] > 0:
                    bends[j] += abs(hessian[j, k]) * np.sqrt(hessian[j, j] / hessian[k, k])
    for _ in range(passes):
        for group in range(len(bounds) - 1):
            first, stop = bounds[group], bounds[group + 1]
            for j in range(first, stop):
                pulls[j] = bends[j] * x[j] - gradient[j]
            shrink_group(pulls, bends, first, stop, l1[first], lower[first])
            for j in range(first, stop):
                new = min(max(pulls[j], lower[j]), upper[j])
                move, x[j] = new - x[j], new
                if move != 0:
                    for k in range(len(x)):
                        gradient[k] += move * hessian[j, k]
