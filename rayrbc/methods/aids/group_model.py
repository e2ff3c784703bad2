"""Minimising the loss's quadratic model plus a penalty on groups."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.forms.composite.group_gauge import growth_of_norms
from rayrbc.linalg.cholesky import Inverse
from rayrbc.linalg.compiling import compiled
from rayrbc.methods.aids.box_walk import solve_in_box
from rayrbc.methods.aids.newton_model import passes_for
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.pieces.prox.groups import shrink_group

LEAST_ATTEMPTS, HALVINGS = 6, 20
SETTLED = 1e-7  # of the gain so far; a Newton step that gains less has left next to nothing


@dataclass
class GroupModel:
    """`hessian` is overwritten. `x` and `gradient` move together, and both include `l2`."""

    hessian: Matrix
    gradient: Vector
    x: Vector
    terms: Coordinatewise
    bounds: Indices
    threads: int

    def minimised(self, misfit: float, attempts: int) -> Vector:
        """Block descent finds the groups that are not zero, and Newton steps their best point."""
        terms, start, self.x = self.terms, self.x, self.x.copy()
        self.hessian.flat[:: len(start) + 1] += terms.l2
        first = self.gradient + terms.l2 * start
        self.gradient, self._sizes = first.copy(), np.diff(self.bounds)
        fixed = (
            *map(read_only, (terms.l1, terms.lower, terms.upper, self.bounds)),
            passes_for(len(first)),
        )
        for _ in range(max(attempts, LEAST_ATTEMPTS)):
            _descend(read_only(self.hessian), self.gradient, self.x, *fixed)
            gain = self._newton_step(1e-13 * misfit)
            if not gain > SETTLED * -self._rise(start, self.x, first, self.gradient):
                break
        return self.x

    def _newton_step(self, noise: float) -> float:
        """On the support, where the norms are smooth. Return what it gained."""
        x, (l1, _, lower, upper), norms = self.x, self.terms, np.sqrt(self._sums(self.x**2))
        inside = (lower < x) & (x < upper) & ((norms > 0) | (l1 == 0))
        if not (free := np.flatnonzero(inside & (self.hessian.diagonal() > 0))).size:
            return 0.0
        norms = np.where(norms > 0, norms, np.inf)
        axes, hessian = x / norms, self.hessian[free][:, free]
        groups = np.repeat(np.arange(len(self._sizes)), self._sizes)[free]
        _add_turning(hessian, groups, axes[free], (l1 / norms)[free])
        if not (inverse := Inverse(hessian, self.threads)).restrict(np.arange(len(free))):
            return 0.0
        # The walk learns that a group reaches zero from its largest member, which keeps its sign.
        peaks = np.repeat(np.maximum.reduceat(np.abs(x), self.bounds[:-1]), self._sizes)
        leads = (np.abs(x) == peaks) & (l1 > 0) & (x != 0)
        lower = np.where(leads & (x > 0), np.maximum(lower, 0), lower)[free]
        upper = np.where(leads & (x < 0), np.minimum(upper, 0), upper)[free]
        slope, target = (self.gradient + l1 * axes)[free], x.copy()
        target[free] = solve_in_box(inverse, slope, x[free], lower, upper, noise)
        ended = self._sums(1.0 * (leads & (target == 0))) > 0
        return self._go_towards(target, np.where(ended, 0.0, target))

    def _go_towards(self, target: Vector, pruned: Vector) -> float:
        x = self.x
        for point in chain([pruned, target], (x + (target - x) / 2**k for k in range(1, HALVINGS))):
            point = np.clip(point, self.terms.lower, self.terms.upper)
            gradient = self.gradient + self.hessian @ (point - x)
            if (rise := self._rise(x, point, self.gradient, gradient)) < 0:
                self.x, self.gradient = point, gradient
                return -rise
        return 0.0

    def _rise(self, x: Vector, point: Vector, at_x: Vector, at_point: Vector) -> float:
        """Of the model between two points, given their gradients."""
        growth = growth_of_norms(*map(read_only, (point, x, self.terms.l1, self.bounds)))
        return float((at_x + at_point) @ (point - x) / 2 + growth)

    def _sums(self, values: Vector) -> Vector:
        """For each coordinate, over its group."""
        return np.repeat(np.add.reduceat(values, self.bounds[:-1]), self._sizes)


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
