"""`min f(Ax) + r(x)` on a sharded matrix, and a point of it.

Split by rows, the loss and all vectors like `Ax` are sharded. Split by columns, the penalty and all
vectors like `x` are. Code over a model need not know which.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from rayrbc.core.arrays import Array, is_on_a_gpu
from rayrbc.linalg.data_matrix import DataMatrix
from rayrbc.linalg.fetching import totals
from rayrbc.linalg.sharded import each, gather, total
from rayrbc.linalg.threads import map_on_threads
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.losses import DualLoss, LeastSquares, LogLink, Loss, MeanLoss
from rayrbc.pieces.optimality import Optimality
from rayrbc.pieces.regulariser import MappedRegulariser, Regulariser
from rayrbc.pieces.softmax import diagonal_of


class LinearModel:
    """The parts of `loss` add up to `f`, and those of `penalty` are `Regulariser`s.

    `origin` is the cold start, where the loss has the `size` that errors are relative to.
    """

    is_private = False
    """If so, products with a Hessian come before the matrix, in which single rows may show."""

    def __init__(self, matrix: DataMatrix, loss: Any, penalty: Any, origin: Array) -> None:
        self.matrix, self.loss, self.origin = matrix, loss, origin
        traits = gather(each(_traits, loss, penalty))[0]
        self.loss_type, self.classes, self.typical_curvature, self.floor = traits[:4]
        self.has_terms, self.has_groups = traits[4:]  # else the penalty is known by its maps alone
        start = Fit(self, origin)
        self.origin_value = start.value
        self.size = max(start.level, self.floor) or 1.0
        self.penalty = penalty.priced(self.size if self.loss_is(DualLoss) else math.inf)
        self._first_penalty = self.penalty

    def loss_is(self, kind: Any) -> bool:
        return issubclass(self.loss_type, kind)

    def at_origin(self) -> "Fit":
        return Fit(self, self.origin, value=self.origin_value)

    def scale_penalty(self, factor: float) -> None:
        """Go on with a multiple of the penalty that the model began with."""
        self.penalty = self._first_penalty.times(factor)


def _traits(loss: Loss, penalty: Regulariser) -> tuple[Any, ...]:
    floor = loss.resolution if isinstance(loss, CountLoss | LogLink) else 0.0
    of_loss = type(loss), loss.rows_a_sample, loss.typical_curvature(), floor
    return *of_loss, not isinstance(penalty, MappedRegulariser), penalty.groups is not None


class Fit:
    """A point `x`, and what follows from it. That is computed on demand, unless it is `known`."""

    def __init__(self, model: LinearModel, x: Array, **known: Any) -> None:
        self.model, self.x = model, x
        self._loss_gaps: dict[float, float] = {}
        vars(self).update(known)

    def repriced(self) -> "Fit":
        """The same point, after a change of the penalty."""
        return Fit(self.model, self.x, z=self.z, value=self.value, gradient=self.gradient)

    @cached_property
    def fresh(self) -> "Fit":
        """The same point, with all that follows computed from `x` alone."""
        return Fit(self.model, self.x)

    def _fetch(self, *others: Any) -> Any:
        """Get all that a review and a step need of a GPU in one copy, and the others' totals."""
        value, sizes = each(_value, self.model.loss, self.z), self._own_sizes()
        gradient = self.model.matrix.own_adjoints(self.slopes)
        value, self.sizes, self.gradient, *found = totals(value, sizes, gradient, *others)
        self.value = float(value)
        return found

    @cached_property
    def z(self) -> Array:
        """`Ax`, plus the loss's offset."""
        return self.model.matrix @ self.x + self.model.loss.offset

    @cached_property
    def value(self) -> float:
        """Of the loss."""
        if self.model.matrix.is_resident:
            self._fetch()
            return self.value
        return float(total(each(_value, self.model.loss, self.z, self.model.matrix.threads)))

    @cached_property
    def level(self) -> float:
        """The loss above its least. A user's may hold any constant, so its slopes must tell."""
        if self.model.loss_is(DualLoss):
            return abs(self.value)
        return float(self.slopes @ self.slopes / (2 * self.model.typical_curvature))

    @cached_property
    def slopes(self) -> Array:
        return self.model.loss.gradient(self.z)

    @cached_property
    def curvatures(self) -> Any:
        return self.model.loss.curvature(self.z)

    @cached_property
    def gradient(self) -> Array:
        """Of the loss, in `x`."""
        if self.model.matrix.is_resident:
            self._fetch()
            return self.gradient
        return self.model.matrix.T @ self.slopes

    @cached_property
    def sizes(self) -> tuple[float, float]:
        """The sums of the squared slopes and of the curvatures."""
        [(squares, curvature)] = totals(self._own_sizes())
        return squares, curvature

    def _own_sizes(self) -> Any:
        return each(_sizes, self.slopes, self.curvatures)

    @cached_property
    def _surveyed(self) -> Any:
        return self.model.penalty.optimality(self.x, self.gradient)

    @cached_property
    def optimality(self) -> Optimality:
        return Optimality.total(gather(self._surveyed[0]))

    @property
    def scores(self) -> Array:
        """Infinite on the support, and elsewhere what a step on that coordinate would gain."""
        return self._surveyed[1]

    def loss_gap(self, share: float) -> float:
        """The loss's part of the duality gap, with this share of the slopes in the dual point."""
        if share >= 1 or not self.model.loss_is(DualLoss):
            return 0.0
        if self.model.loss_type is LeastSquares:  # which spares a pass
            return (1 - share) ** 2 * self.value
        if share not in self._loss_gaps:
            model = self.model
            gaps = each(_dual_gap, model.loss, self.z, max(share, 1e-300), model.matrix.threads)
            self._loss_gaps[share] = max(float(total(gaps)), 0.0)
        return self._loss_gaps[share]

    def towards(self, target: Array, change: Array) -> tuple[float, float, "Fit | None"]:
        """The loss's first and second derivative along the change of `z` that leads to `target`.

        A GPU also evaluates that point, which is likely to be taken, in the same copy.
        """
        model = self.model
        if "curvatures" in vars(self) or model.matrix.is_resident:
            along = each(_along, self.slopes, self.curvatures, change)
        else:
            along = model.loss.along(self.z, change)
        if not model.matrix.is_resident:
            slope, bend = total(along)
            return float(slope), float(bend), None
        at_target, (slope, bend) = self.moved(target, change, along)
        return float(slope), float(bend), at_target

    def moved(self, x: Array, change: Array, *others: Any) -> tuple[Any, ...]:
        """The point `x`, whose `z` differs from this one's by `change`.

        A GPU sends its value, its `fresh` self and the `others`, whose totals follow, in one copy.
        """
        moved, found = Fit(self.model, x, z=self.z + change), []
        if self.model.matrix.is_resident:
            value, *found = moved.fresh._fetch(each(_value, self.model.loss, moved.z), *others)
            moved.value = float(value)
        return moved, *found


def _value(loss: Loss, z: Array, threads: int = 1) -> Any:
    return _over_runs(lambda run: run[0].value(run[1]), loss, z, threads)


def _dual_gap(loss: DualLoss, z: Array, share: float, threads: int) -> float:
    return float(_over_runs(lambda run: run[0].dual_gap(run[1], share), loss, z, threads))


def _over_runs(term: Callable[[Any], Any], loss: Loss, z: Array, threads: int) -> Any:
    """The sum of a function of a loss with its rows of `z`. On a GPU it stays there."""
    if is_on_a_gpu(z) or not isinstance(loss, MeanLoss):
        return term((loss, z))
    return float(sum(map_on_threads(threads, term, list(loss.in_runs(z)))))


def _along(slopes: Array, curvatures: Any, change: Array) -> tuple[Any, Any]:
    return slopes @ change, curvatures * change @ change


def _sizes(slopes: Array, curvatures: Any) -> tuple[Any, Any]:
    return slopes @ slopes, diagonal_of(curvatures).sum()
