"""A proximal Newton step: minimise the loss's quadratic model plus the penalty, and search a line.

One rule says how the model is minimised: in the cheapest of three ways that applies. These are by a
factor of `AᵀWA` on the working set, by one of `A·Aᵀ` in the dual, and by conjugate gradients. The
first is the surest, so it is also taken once the work since its last turn has cost as much.

Costs are rough, and count the entries that a pass of coordinate steps could visit meanwhile on the
host, where the factors are made.

The factor on the working set takes `MOST_COLUMNS`, and if several workers hold columns, 30 million
of their entries. The dual needs `l2` without groups or classes, and more columns than rows.
Conjugate gradients need `l2` without `l1` or bounds. Where no way applies, the step is a damped one
of conjugate gradients that stops at kinks and bounds. For tall least squares the Hessian of all
columns is kept, once those of working sets have cost half as much.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.core.saved import keys
from rayrbc.core.work import spend, unmetered
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.fetching import on_host
from rayrbc.linalg.gram import gram
from rayrbc.linalg.sharded import Sharded, each, gather, total, whole
from rayrbc.linalg.submatrix import Submatrix
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.losses import LeastSquares
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.pieces.regulariser import Regulariser, norms_of
from rayrbc.pieces.softmax import diagonal_of
from rayrbc.solvers.dual_newton import minimised_in_the_dual
from rayrbc.solvers.least_squares import (
    MOST_ENTRIES,
    Coordinates,
    WeightedRows,
    inverse_roots,
    times,
    transposed_times,
)
from rayrbc.solvers.line_search import HALVINGS, line_search
from rayrbc.solvers.linear_model import Fit, LinearModel
from rayrbc.solvers.normal_equations import conjugate_step
from rayrbc.solvers.quadratic_model import QuadraticModel

MOST_COLUMNS, MOST_ROWS = 6000, 3000  # of a factor
LARGE = 1500  # columns, from which on a factor is made at the processor's full speed
TALL = 8  # rows for each column
NEAR = 0.9  # of the slope at which a coordinate leaves zero
MOST_ATTEMPTS = 30  # at the model's support
EXACT_STEPS = 8  # each of which may end at a bound
MOST_PRODUCTS, PRODUCTS_A_DIGIT = 150, 25  # of conjugate gradients
GPU_PACE, LAUNCHES = 100, 2e5  # a pass there is so many times sooner, and costs so much more
ACCURACY = 1e-4  # of their residual, relative


class ProximalNewton:
    """For a model whose penalty has terms.

    Under a quadratic loss on tall data, once the Hessians of working sets have cost half as much as
    that of all columns, the latter is made and kept, and steps move all columns.
    """

    saved = keys("credit", "waited", "multiplied", "has_kept")

    def __init__(self, model: LinearModel, threads: int = 1) -> None:
        self.model, self.threads, self.matrix = model, threads, model.matrix
        self.credit = 0.0  # that `is_due` has granted since the last step
        self.waited = 0.0  # the same since the last Hessian, with the cost of other steps
        self.multiplied = 0.0  # the cost of all Hessians so far
        self._kept: Matrix = None
        self.has_kept = False  # a resumed run makes it again
        height, penalty = self.matrix.shape[0], model.penalty
        without_l2, kinked = total(each(_census, penalty.terms))
        self.is_strongly_convex = without_l2 <= height / 2 and not model.loss_is(CountLoss)
        self.is_smooth = self.is_strongly_convex and not kinked
        may_keep = model.loss_type is LeastSquares and is_tall(self.matrix.shape)
        self._all = Submatrix(self.matrix, penalty.metric > -1) if may_keep else None

    @staticmethod
    @cache
    def warm_up() -> None:
        """Load the compiled parts, so that this is not timed as iterating."""
        one, columns = np.ones(1), Stored(scipy.sparse.csc_array(np.ones((1, 1))))
        hessian = gram(columns.window(np.arange(1), slice(0, 1)), one)
        terms = Coordinatewise(0 * one, one, -9 * one, 9 * one)
        QuadraticModel(hessian, one, one, terms, None).minimised(0.0, 1)

    def is_due(self, chosen: Submatrix, allowance: float) -> bool:
        """For a step between other work: add to what it may cost, and say if that is enough."""
        self.credit, self.waited = self.credit + allowance, self.waited + allowance
        by_hessian, *others = self._costs(chosen, ACCURACY)
        return by_hessian <= self.waited or min(others) <= self.credit

    def step(
        self, fit: Fit, chosen: Submatrix, exactly: bool = False, accuracy: float = ACCURACY
    ) -> Fit:
        """With `exactly`, a second step follows that resolves nearly dependent columns."""
        by_hessian, in_the_dual, by_products = self._costs(chosen, accuracy)
        other, self.credit = min(in_the_dual, by_products), 0.0
        if by_hessian < math.inf and by_hessian <= max(other, self.waited):
            self.waited = 0.0
            self.multiplied += self._product_cost(chosen)
            chosen = self._kept_columns() or _with_likely(fit, chosen)
            fit = line_search(fit, self._by_hessian(fit, chosen))
            return line_search(fit, _exact_point(fit, chosen)) if exactly else fit
        self.waited += other if other < math.inf else 0.0
        if in_the_dual < by_products:
            return line_search(fit, minimised_in_the_dual(fit))
        return step_by_products(fit, chosen, accuracy)

    def _costs(self, chosen: Submatrix, accuracy: float) -> tuple[float, float, float]:
        """Infinite where a way does not apply; conjugate gradients are slow to find a support."""
        matrix, model, (height, width) = self.matrix, self.model, self.matrix.shape
        by_hessian = in_the_dual = by_products = math.inf
        if 0 < chosen.count <= MOST_COLUMNS and chosen.is_at_hand:
            products = 0.0 if self._kept_columns() else self._product_cost(chosen)
            by_hessian = self._paced(2 * chosen.entries + products) + _factor_cost(chosen.count)
        is_plain = self.is_strongly_convex and model.classes == 1 and not model.has_groups
        if is_plain and matrix.has_whole_rows and height <= min(MOST_ROWS, chosen.count - 1):
            products = _gram_cost(width, height, matrix.entries)
            in_the_dual = self._paced(4 * matrix.entries + products) + height**2 * (
                20 + height / 150
            )
        if self.is_smooth:  # a pass over classes takes an exponential for each entry
            products = -PRODUCTS_A_DIGIT * math.log10(accuracy)
            by_products = products * self._paced(matrix.entries) / (1 if model.classes == 1 else 20)
        return by_hessian, in_the_dual, by_products

    def _paced(self, cost: float) -> float:
        return cost / GPU_PACE + LAUNCHES if self.matrix.is_resident else cost

    def _product_cost(self, chosen: Submatrix) -> float:
        return _gram_cost(self.matrix.shape[0] // self.model.classes, chosen.count, chosen.entries)

    def _kept_columns(self) -> Submatrix | None:
        every = self._all
        is_kept = every and every.is_at_hand and self.multiplied >= self._product_cost(every) / 2
        return every if is_kept else None

    def _by_hessian(self, fit: Fit, chosen: Submatrix) -> Array:
        if chosen is not self._all:
            hessian, gradient = chosen.quadratic(fit.slopes, fit.curvatures, self.threads)
        else:
            if self._kept is None:
                with unmetered(unless=not self.has_kept):
                    self._kept = chosen.quadratic(fit.slopes, fit.curvatures, self.threads)[0]
                self.has_kept = True
            hessian, gradient = self._kept, whole(fit.gradient)
        x, terms, groups = _chosen_penalty(fit, chosen)
        squares, curvature = fit.sizes
        noise = 1e-13 * math.sqrt(squares / (curvature / self.matrix.shape[0] + LEAST_CONSTANT))
        # Beside another pass over tall data, attempts cost next to nothing.
        attempts = min(int(chosen.entries / _factor_cost(chosen.count)), MOST_ATTEMPTS)
        is_own = hessian is not self._kept and not isinstance(fit.z, Sharded)  # nor received
        given = hessian if is_own else hessian.copy(), gradient, x, terms, groups, self.threads
        return chosen.put(fit.x, QuadraticModel(*given).minimised(noise, attempts))


def is_tall(shape: tuple[int, int]) -> bool:
    """Whether the Hessian of all columns is cheap to factorise, beside making it."""
    return shape[1] <= min(LARGE, shape[0] / TALL)


def is_smooth(terms: Coordinatewise, height: int) -> bool:
    """Whether a penalty is all `l2`, but for a few free coordinates."""
    without_l2, kinked = _census(terms)
    return without_l2 <= height / 2 and not kinked


def _census(terms: Coordinatewise) -> tuple[int, int]:
    """The coordinates without `l2`, and whether any has a kink or a bound."""
    l1, l2, lower, upper = terms
    is_kinked = l1.any() or np.isfinite(lower).any() or np.isfinite(upper).any()
    return int(np.count_nonzero(l2 == 0)), int(is_kinked)


def _gram_cost(height: int, width: int, entries: int) -> float:
    return entries**2 / height / (40 if entries == height * width else 2)


def _factor_cost(columns: int) -> float:
    return columns**2 * (20 + min(columns, LARGE) / 50 + max(columns - LARGE, 0) / 300)


def _with_likely(fit: Fit, chosen: Submatrix) -> Submatrix:
    """A large step is too dear to repeat for the few that `l1` only just holds at zero."""
    if chosen.count <= LARGE or fit.model.has_groups:
        return chosen
    l1 = fit.model.penalty.terms.l1
    wider = Submatrix(chosen.matrix, chosen.chosen | ((abs(fit.gradient) > NEAR * l1) & (l1 > 0)))
    return wider if wider.count <= 1.25 * chosen.count and wider.is_at_hand else chosen


def _chosen_penalty(fit: Fit, chosen: Submatrix) -> tuple[Vector, Coordinatewise, Indices | None]:
    """`x` and the penalty on the chosen coordinates, with the bounds of their groups."""
    penalty = fit.model.penalty
    x, *terms = chosen.take(fit.x, *(penalty.terms[at] for at in range(4)))
    if not fit.model.has_groups:
        return x, Coordinatewise(*terms), None
    sizes = gather(each(_group_sizes, penalty.groups, chosen.chosen))
    return x, Coordinatewise(*terms), np.cumsum(np.concatenate([[0], *sizes]))


def _group_sizes(groups: Indices, chosen: Any) -> Indices:
    return np.diff(groups)[chosen[groups[:-1]]]


def _exact_point(fit: Fit, chosen: Submatrix) -> Array:
    """The model's minimiser on the support without a ridge, for nearly dependent columns.

    The members of penalised groups stay where they are.
    """
    if chosen.entries * fit.model.classes > MOST_ENTRIES:
        return fit.x
    x, (l1, l2, lower, upper), groups = _chosen_penalty(fit, chosen)
    is_held = groups is not None and (np.repeat(np.diff(groups), np.diff(groups)) > 1) & (l1 > 0)
    lower = np.where(is_held, x, np.where((l1 > 0) & (x >= 0), np.maximum(lower, 0), lower))
    upper = np.where(is_held, x, np.where((l1 > 0) & (x <= 0), np.minimum(upper, 0), upper))
    [coarseness] = chosen.take(fit.model.penalty.coarseness)
    slopes, curvatures = on_host(fit.slopes), on_host(fit.curvatures)
    released = np.zeros(len(x), bool)  # from their bounds
    for _ in range(EXACT_STEPS):
        if not (free := np.flatnonzero(((lower < x) & (x < upper)) | released)).size:
            break
        spend(chosen.share)
        rows, pulls = chosen.rows[:, free], l1 * np.sign(x) + l2 * x
        coordinates = Coordinates(x[free], pulls[free], l2[free], coarseness[free])
        if not (step := WeightedRows(rows, curvatures).step(slopes, coordinates)):
            break
        ends = np.where(step.direction > 0, upper[free], lower[free])
        urgency = np.abs(step.direction) / (np.abs(ends - x[free]) + LEAST_CONSTANT)
        first = int(urgency.argmax())
        move = step.direction / max(urgency[first], 1.0)
        x[free], slopes = x[free] + move, slopes + curvatures * times(rows, move)
        if urgency[first] > 1:
            x[free[first]], released[free[first]] = ends[first], False
            continue
        # Only now is the slope of a resting coordinate free of what the others had left to gain.
        sides = (x == upper) * 1.0 - (x == lower)
        inward = (transposed_times(chosen.rows, slopes) + l2 * x) * sides
        if not (released := (inward > 0) & (l1 == 0)).any():
            break
    return chosen.put(fit.x, np.minimum(np.maximum(x, lower), upper))


def step_by_products(fit: Fit, chosen: Submatrix, accuracy: float = ACCURACY) -> Fit:
    """Conjugate gradients on the side of each kink that the point is on or drawn to.

    The step stops at kinks and bounds, and is halved until that leaves a way down.
    """
    matrix, penalty = fit.model.matrix, fit.model.penalty
    face = each(_face, penalty, fit.x, fit.gradient, chosen.chosen)
    sides, downhill, bends, free = (face[at] for at in range(4))
    diagonal = matrix.gram_diagonal(each(diagonal_of, fit.curvatures)) + bends
    units = inverse_roots(diagonal) * free
    # Along dependent columns, `l1` pulls and nothing resists.
    bends = bends + diagonal * (penalty.terms.l1 > 0) * accuracy
    enough = accuracy**2 * np.sum((units * downhill) ** 2)
    found = conjugate_step(matrix, fit.curvatures, bends, downhill, units, enough, MOST_PRODUCTS)
    for halving in range(HALVINGS // 2):
        target = penalty.stopped(fit.x + found.step * 0.5**halving, sides)
        if (moved := line_search(fit, target, shortest=0.1 * (not halving))) is not fit:
            return moved
    return fit


def _face(penalty: Regulariser, x: Vector, gradient: Vector, chosen: Any) -> tuple[Any, ...]:
    """The directions from the kinks, the way down, the penalty's bends, and what is free to move.

    Across its direction a group's norm bends by `l1/‖x_g‖`, which stands for all directions.
    """
    (l1, l2, lower, upper), norms = penalty.terms, norms_of(x, penalty.groups)
    sides = np.where(norms > 0, x, penalty.pulls_at_zero(gradient))
    lengths = norms_of(sides, penalty.groups)
    downhill = -(gradient + l2 * x + l1 * sides / np.where(lengths > 0, lengths, np.inf))
    is_held = ((x <= lower) & (downhill < 0)) | ((x >= upper) & (downhill > 0))
    free = chosen & ~is_held & ((norms > 0) | (lengths > l1))
    turning = 0.0 if penalty.groups is None else l1 / np.where(norms > 0, norms, np.inf)
    return sides, downhill, l2 + turning, free
