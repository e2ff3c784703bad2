"""The judge of a program whose Hessian `Q` couples variables. It works from `Q` itself.

For a convex `Q` and any `d` and `e`, the gradient at `x - d` and the duals `y - e` give a lower
bound on the objective that is weaker by `dᵀQd/2` (Dorn's dual). Tiny corrections thus take up what
rounding does to the gradient in stiff directions, and cannot hide a residual in soft ones.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from rayrbc.core.arrays import Device, Indices, Matrix, Vector, as_vector
from rayrbc.forms.constrained.convexity import least_curvature
from rayrbc.forms.constrained.endings import BENDING_STEPS
from rayrbc.forms.constrained.hessian import Hessian, joined_groups
from rayrbc.forms.constrained.implied_bounds import implied_bounds
from rayrbc.forms.constrained.judge import CANCELLED, EPSILON, ProgramJudge, Proof
from rayrbc.forms.constrained.part import ProgramPart, Tally
from rayrbc.forms.constrained.program import Program
from rayrbc.forms.constrained.subtotals import ROUNDING
from rayrbc.linalg.accurate import accurate_product
from rayrbc.linalg.products import Products
from rayrbc.linalg.slabs import scaled
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Arrays, Judgement

CORRECTIONS, LSQR_STEPS, DAMPING = 3, 200, 1e-4
TINY = float(np.finfo(float).tiny)
EXCUSED_MOVE = 1e-6  # relative: the most that the rounding of a stiff Hessian may move `x`
NOISE = 1e-6  # of a drift's largest entry
NEAR = 10.0  # times the sum of the sizes of `x`: within that, faint negative curvature is noise
MAY_FALL = (
    "The Hessian is not quite convex, or could not be proved convex, and the variables can go so "
    "far that negative curvature may lead to a better point. Make it convex with room to spare, or "
    "give the variables tighter bounds."
)


class Form(Protocol):
    """What this judge reads of a `LinearlyConstrained` problem."""

    rhs: Vector
    costs: Costs
    answer_size: int

    @property
    def matrix(self) -> Matrix: ...

    @property
    def program(self) -> Program: ...

    def lift(self, x: Vector) -> Vector: ...


@dataclass(frozen=True)
class Quadratic:
    """The objective is `cost·x + xᵀ·hessian·x/2`. Its variables are the user's, then slacks."""

    form: Form
    coupled: Hessian

    @property
    def shift(self) -> float:
        return self.coupled.convexity.shift

    @cached_property
    def hessian(self) -> Matrix:
        """With the curvature of the variables that are on their own."""
        return self.coupled.given + scipy.sparse.diags_array(self.form.costs.l2, format="csr")

    def objective(self, x: Vector) -> float:
        """Without the constant."""
        x = self._padded(x[: self.form.answer_size])
        return float((self._costs.linear + self._times(x) / 2) @ x)

    def judge(self, arrays: Arrays) -> Judgement:
        x = self.form.lift(arrays["x"])
        y = arrays["y"] if len(arrays["y"]) else np.zeros(1)  # the form always has a row
        qx = self._times(x)
        terms = float(abs(x) @ (abs(self._costs.linear) + abs(qx)))
        if (
            self.coupled.noise @ x**2 < CANCELLED * terms
        ):  # the shift is harmless, so it may be added
            qx = qx + self.coupled.noise * x
        judge, part = self._in_units_of(x, terms + EPSILON * self._quadratic_terms(x))
        tally, error = self._corrected_tally(judge, part, x, y, qx)
        rows = judge.with_rows(tally, y)[1]
        found = judge.verdict(tally, rows, self._proof(tally, y, arrays))
        if found.proves:
            return found
        primal = judge.errors(tally, rows).primal_residual
        error = min(error, max(primal, self._error_at_zero(x)))
        if (fall := self._possible_fall(x) / judge.worth(tally)) > error:
            return replace(found, error=min(fall, 1.0), notes=[MAY_FALL], advice=MAY_FALL)
        return replace(found, error=error)

    def ray_near(self, drift: Vector, y: Vector) -> Vector | None:
        """The drift, bent into the null spaces of `A` and `Q`, if that proves unboundedness."""
        # Bending shrinks the noise in variables with a curvature, but only zeros are flat.
        sizes = abs(drift) / self._part.lengths
        ray = self._bent(drift, y)
        return self._bent(drift * (sizes > NOISE * sizes.max()), y) if ray is None else ray

    def _bent(self, drift: Vector, y: Vector) -> Vector | None:
        part, judge = self._part, self.form.program.judge
        roots = np.sqrt(self._costs.l2) + (self._costs.l2 == 0)
        weights = np.sqrt(abs(drift) * part.lengths)
        units = np.r_[1 / np.maximum(roots * np.max(roots * part.lengths), TINY), 1 / judge.amounts]
        stacked = scaled(self._slopes.T, units)
        scales = scipy.sparse.diags_array(weights)
        bend = lsqr(stacked @ scales, stacked @ drift, 0, 0, 0, 0, BENDING_STEPS)[0]
        ray = part.endless(drift - weights * bend)
        return ray if self._is_flat(ray) and judge.proves_unbounded(part.along(ray), y) else None

    def _is_flat(self, ray: Vector) -> bool:
        return bool(ray @ self._times(ray) <= self._least_curvature * self._quadratic_terms(ray))

    @cached_property
    def _costs(self) -> Costs:
        """With the Hessian's whole diagonal."""
        return replace(self.form.costs, l2=self.hessian.diagonal())

    @cached_property
    def _part(self) -> ProgramPart:
        """With linear costs, since `Qx` is handed to it."""
        program = self.form.program
        part = replace(program.only_part, given=replace(program.costs, l2=0 * program.costs.l2))
        return part.load(Products(program.matrix.held, Device(), 1))

    @cached_property
    def _least_curvature(self) -> float:
        return least_curvature(self.hessian)

    @cached_property
    def _slopes(self) -> Matrix:
        """How the Lagrangian's gradient changes with `x` and `y`."""
        rows = scipy.sparse.csr_array(self.form.matrix)
        return scipy.sparse.hstack([self.hessian, rows.T], "csr")

    @cached_property
    def _absolute(self) -> Matrix:
        return abs(self.hessian)

    @property
    def _small(self) -> Vector:
        """A move of each variable that is as long as the smaller data."""
        return self._part.primal.small * self._part.units[0]

    def _padded(self, x: Vector) -> Vector:
        return np.r_[x, np.zeros(self.hessian.shape[0] - len(x))]

    def _times(self, x: Vector) -> Vector:
        return accurate_product(self.hessian, x, self._absolute @ abs(x))

    def _quadratic_terms(self, x: Vector) -> float:
        """What `xᵀQx` would be if nothing cancelled."""
        return float(abs(x) @ (self._absolute @ abs(x)))

    def _size(self, x: Vector) -> Vector:
        """The size of the largest variable that has a curvature, in each variable's unit."""
        lengths, curved = self._part.units[0], self._costs.l2 > 0
        return lengths * (np.max(abs(x / lengths)[curved]) or self._part.primal.typical)

    def _in_units_of(self, x: Vector, terms: float) -> tuple[ProgramJudge, ProgramPart]:
        """With units of the objective and of the gradient that are at most their `terms` at `x`.

        Those of the program come from the diagonal, and are far too large where `Qx` cancels.
        """
        judge, part = self.form.program.judge, copy.copy(self._part)
        (lengths, slopes), costs = part.units, self._costs
        to_rest = abs(costs.linear) / np.where(costs.l2 > 0, costs.l2, np.inf)
        worth = terms + abs(costs.linear) @ np.minimum(to_rest, self._small) or np.inf
        moves = np.maximum(abs(part.from_user(x)), judge.primal.typical * lengths)
        part.slopes = np.minimum(slopes, worth / moves / judge.dual.typical)
        part.slopes = costs.cones.least(part.slopes) if costs.cones else part.slopes
        least = min(judge.worths[0], worth / judge.primal.small / judge.dual.small)
        return replace(judge, worths=(least, judge.worths[1])), part

    def _corrected_tally(
        self, judge: ProgramJudge, part: ProgramPart, x: Vector, y: Vector, qx: Vector
    ) -> tuple[Tally, float]:
        """The tally with the least error among a few corrections `d` and `e`, and that error.

        A correction's size is an error too, unless it is slight and rounding of `Q` explains it.
        """
        costs, counted, size = self._costs, part.from_user(x), self._size(x)
        objective, blur = self.objective(x), ROUNDING * self._quadratic_terms(x)
        least_terms = abs(costs.linear) + judge.dual.small * part.slopes
        units, moves = np.r_[size, abs(y)], np.zeros(len(x) + len(y))  # `d` and `e` in those units
        held, tried = np.zeros(len(x), bool), []
        is_boxed = costs.cones.roles == 0 if costs.cones else True
        while True:
            d, e = np.split(units * moves, [len(x)])
            qd, prices = self._times(d), y - e
            tally, rows = judge.with_rows(part.tally(counted, prices, qx - qd), prices)
            sums = tally.sums._replace(
                plain_objective=objective,
                plain_terms=float(abs(x) @ (abs(costs.linear) + abs(qx - qd) / 2)),
                complementarity=tally.sums.complementarity + abs(float(d @ qd)) / 2,
            )
            tally = tally._replace(sums=sums)
            errors, moved = judge.errors(tally, rows), abs(moves).max()
            is_excused = moved <= EXCUSED_MOVE and moved * sums.plain_terms < blur
            tried.append((tally, float(np.max([*errors, 0.0 if is_excused else moved]))))
            if len(tried) > CORRECTIONS or not errors.primal_residual < max(errors):
                return min(tried, key=lambda pair: pair[1])
            # The slope must vanish wherever no bound takes it up.
            pull, pull_terms = part.products.with_terms(x, prices)[2:]
            slope, terms = costs.linear + pull + (qx - qd), least_terms + pull_terms + abs(qx - qd)
            room = np.where(slope > 0, x - costs.lower, costs.upper - x)
            held |= (room / size > abs(slope) / terms) & is_boxed
            matrix = scaled(self._slopes[held], 1 / terms[held], units)
            if not matrix.nnz:
                return tried[0]
            moves = moves + lsqr(matrix, (slope / terms)[held], DAMPING, 0, 0, 0, LSQR_STEPS)[0]

    def _error_at_zero(self, x: Vector) -> float:
        """For an objective that cannot be negative, and is zero but for the rounding of `Q`.

        There the gradient has no terms left that a residual could be measured against.
        """
        costs, qx = self._costs, self._times(x)
        ends = np.where(costs.linear > 0, costs.lower, costs.upper)
        if np.any((costs.linear != 0) & ((ends != 0) | (x != 0))):
            return 1.0
        own, size = np.maximum([abs(x), self._size(x)], self._small)
        if (
            x @ qx
            > self._least_curvature * self._quadratic_terms(own) + 2 * self.coupled.noise @ x**2
        ):
            return 1.0
        return float(np.max(abs(qx) / np.maximum(self._absolute @ size, TINY))) - self.shift

    def _possible_fall(self, x: Vector) -> float:
        """What negative curvature could gain at feasible points, unless it is noise near `x`."""
        convexity, noise = self.coupled.convexity, self.coupled.noise
        if convexity.is_rounding and not convexity.doubt:
            return 0.0
        dips, curved = convexity.doubt * self.coupled.given.diagonal(), self.coupled.is_coupled
        lengths, reach = self._part.units[0], abs(self._bounds - x).max(axis=0)
        if not convexity.is_rounding:
            sizes = np.bincount(self._groups, abs(x / lengths) * curved)[self._groups]
            dips = dips + noise * (reach > NEAR * lengths * sizes)
        return float(dips[dips > 0] @ reach[dips > 0] ** 2) / 2

    @cached_property
    def _bounds(self) -> Vector:
        form = self.form
        return implied_bounds(form.matrix, form.rhs, form.costs.lower, form.costs.upper)

    @cached_property
    def _groups(self) -> Indices:
        """Of the variables that rows or the Hessian join, so that their sizes can be compared."""
        return joined_groups(self.hessian, self.form.matrix)[: self.hessian.shape[0]]

    def _proof(self, tally: Tally, y: Vector, arrays: Arrays) -> Proof:
        """A method's rays go on over its own variables and rows, which are left out."""
        judge, part = self.form.program.judge, self._part
        rays = {
            name: as_vector(name, arrays[name])[:length]
            for name, length in (("dual_ray", len(y)), ("primal_ray", judge.width))
            if name in arrays
        }
        if "primal_ray" in rays:
            ray = part.endless(as_vector("primal_ray", rays["primal_ray"], judge.width))
            if not self._is_flat(ray):
                del rays["primal_ray"]
        return judge.proof(tally, y, rays, part)
