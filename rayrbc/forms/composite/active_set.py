"""The coordinates that no duality gap covers, and the judge's Newton step on them."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.composite.placeholders import (
    has_drowned_columns,
    has_huge_entries,
    hides_directions,
)
from rayrbc.linalg.elementary import shrunk_slope_of
from rayrbc.linalg.fetching import on_host
from rayrbc.linalg.sharded import each, gather
from rayrbc.linalg.submatrix import Submatrix
from rayrbc.pieces.optimality import Optimality
from rayrbc.pieces.regulariser import EMPTY, MappedRegulariser, Regulariser
from rayrbc.pieces.softmax import diagonal_of
from rayrbc.solvers import least_squares
from rayrbc.solvers.least_squares import (
    EPSILON,
    Coordinates,
    Step,
    WeightedRows,
    inverse_roots,
    times,
    transposed_times,
)
from rayrbc.solvers.linear_model import Fit
from rayrbc.solvers.normal_equations import conjugate_step

MOST_CONJUGATE_STEPS = 10_000
REFINEMENTS, BALANCED = 2, 1e-14  # a slope of the model, over the size of its terms


class ActiveSet:
    """At a dual point with this `gradient`. It keeps all that was active `before`.

    At first, resting coordinates wait for a better dual point to become active.
    """

    mask: Array
    pulls: Array  # the penalty's slopes on the active coordinates

    def __init__(
        self, fit: Fit, penalty: Any, gradient: Array, before: "ActiveSet | None" = None
    ) -> None:
        self.fit, self.penalty, self.matrix = fit, penalty, fit.model.matrix
        known = (before.mask, before.pulls) if before else (None, None)
        found = each(_activated, penalty, fit.x, gradient, *known)
        self.mask, self.pulls = found[0], found[1]
        surveys, held_gaps, counts = zip(*gather(found[2:]), strict=True)
        self.optimality, self.count = Optimality.total(list(surveys)), sum(counts)
        self.held_gap = sum(held_gaps)  # what the others without a price gain at a bound or kink

    def at(self, dual: Array) -> "ActiveSet":
        return ActiveSet(self.fit, self.penalty, self.matrix.T @ dual, self)

    @cached_property
    def columns(self) -> Submatrix:
        return Submatrix(self.matrix, self.mask)

    @property
    def is_small(self) -> bool:
        return can_factorise(self.columns, self.fit.model.classes)

    def newton_step(
        self, slopes: Array, curvatures: Any, pulls: Array, large: float
    ) -> tuple[Step, Array] | None:
        """The step on these coordinates alone, and its change of `Ax`.

        None if huge rows hide directions, or if conjugate gradients do not settle before they gain
        more than `large`.
        """
        if not self.count:
            return Step(0.0 * pulls, 0.0), 0.0 * slopes
        model = self.fit.model
        # A GPU spares the host a pass for an intercept, which has no other column to depend on.
        is_quick = self.matrix.is_resident and self.count <= model.classes
        if self.is_small and (model.is_private or is_quick):
            most = self.count + is_quick  # more products would tell a private matrix too
            step = self._conjugate(slopes, curvatures, pulls, large, most)
            if step:
                return step, self.matrix @ step.direction
        if self.is_small and (
            found := self._factorised(on_host(slopes), on_host(curvatures), pulls)
        ):
            return (found[0], self.matrix.like_z(found[1])) if found[0].gain < math.inf else None
        most = min(100 + 10 * self.count, MOST_CONJUGATE_STEPS)
        step = self._conjugate(slopes, curvatures, pulls, large, most)
        return step and (step, self.matrix @ step.direction)

    def _factorised(
        self, slopes: Array, curvatures: Any, pulls: Array
    ) -> tuple[Step, Array] | None:
        """The change is refined until the model's slopes vanish.

        In a huge row, a change that is lost in rounding decides whether other coordinates should
        move. Such a row can also make columns look dependent, and then the gain is infinite.
        """
        columns, rows, penalty = self.columns, self.columns.rows, self.penalty
        own = Coordinates(*columns.take(self.fit.x, pulls, penalty.terms.l2, penalty.coarseness))
        if not (step := (model := WeightedRows(rows, curvatures)).step(slopes, own)):
            return None
        change, left = times(rows, step.direction), own.pulls + own.l2 * step.direction
        for refinement in range(REFINEMENTS):
            dual = slopes + curvatures * change
            allowed = BALANCED * (transposed_times(abs(rows), abs(dual)) + np.abs(left))
            is_suspect = np.abs(transposed_times(rows, dual) + left) > allowed
            suspects = np.flatnonzero(is_suspect | (step.is_partial and not refinement))
            if not (suspects.size and has_huge_entries(rows[:, suspects])):
                break
            if model.height * columns.count > least_squares.MOST_ENTRIES:  # too many to look into
                return None
            if not refinement and hides_directions(model):
                return step._replace(gain=math.inf), change
            if more := model.step(dual, own._replace(pulls=left)):
                change, left = change + times(rows, more.direction), left + own.l2 * more.direction
        return step._replace(direction=columns.put(0.0 * pulls, step.direction)), change

    def _conjugate(
        self, slopes: Array, curvatures: Any, pulls: Array, large: float, most: int
    ) -> Step | None:
        """Dependent columns could hide any gain behind a residual above its own rounding."""
        matrix, l2, own = self.matrix, self.penalty.terms.l2, each(diagonal_of, curvatures)
        diagonal, height = matrix.gram_diagonal(own) + l2, matrix.shape[0]
        if self.count > 1 and has_drowned_columns(matrix, self.mask, own, diagonal, l2):
            return None
        units, downhill = inverse_roots(diagonal) * self.mask, -(matrix.T @ slopes + pulls)
        terms = float(slopes @ slopes) / (float(own.sum()) / height or 1.0)
        terms += np.sum((units * pulls) ** 2)
        rounding = EPSILON**2 * (16 * self.count + height) * terms
        found = conjugate_step(matrix, curvatures, l2, downhill, units, rounding, most, large)
        flat_gain = np.sum(np.where(self.mask & (units == 0), abs(downhill * self.fit.x), 0.0))
        return Step(found.step, found.gain, float(flat_gain)) if found.finished else None


def can_factorise(columns: Submatrix, classes: int) -> bool:
    """A Newton step fills in all the rows of a sample."""
    height, entries = columns.matrix.shape[0], columns.entries * classes
    return least_squares.can_factorise(height, columns.count, entries)


def _activated(
    penalty: Regulariser, x: Vector, gradient: Vector, before: Any, pulls: Any
) -> tuple[Any, ...]:
    """A shard's mask, pulls, optimality, held gap and count."""
    wakes, held_gap = before is not None, 0.0
    mask, pulls = (before.copy(), pulls.copy()) if wakes else (np.zeros(len(x), bool), 0.0 * x)
    found, scores = penalty.optimality(x, gradient)
    if isinstance(penalty, MappedRegulariser):
        defects, gap = _defects(penalty, x, gradient)
        joining = ~mask & ((defects != 0) | ((x != 0) & (not wakes)))
        mask[joining], pulls[joining] = True, (defects - gradient)[joining]
        found = found._replace(bregman_gap=gap)
    elif found.unsettled:
        which = np.flatnonzero(penalty.unpriced(x) & (scores > 0) & ~mask)
        terms = penalty.terms._replace(l1=penalty.l1_below(x, gradient)[0])
        own = (vector[which] for vector in (x, gradient, penalty.metric, *terms))
        free, slopes, held_gap = _released(wakes | (scores[which] == np.inf), *own)
        mask[which[free]], pulls[which[free]] = True, slopes[free]
    return mask, pulls, found, held_gap, int(np.count_nonzero(mask))


def _released(may_join: Any, *vectors: Vector) -> tuple[Any, Vector, float]:
    """Those that no bound or kink holds, the penalty's slopes, and what the others would gain."""
    x, slope, metric, l1, l2, lower, upper = vectors
    # Beside `x`, the move may be lost in rounding, though others could follow it a long way.
    move = -(shrunk_slope_of(slope, metric * x, l1) + l2 * x) / (metric + l2)
    at_kink = (np.abs(metric * x - slope) <= l1) & (l1 > 0)
    held = (move <= lower - x) | (move >= upper - x) | at_kink
    target = np.clip(np.where(at_kink, 0.0, x + move), lower, upper)
    free, signs = ~held & may_join, np.sign(target)
    gains = (slope + l2 * (x + target) / 2) * (x - target) + l1 * (np.abs(x) - np.abs(target))
    crossing = l1 * (np.abs(x) - signs * x)
    return free, l1 * signs + l2 * x, float(gains[held].sum() + crossing[free].sum())


def _defects(penalty: MappedRegulariser, x: Vector, gradient: Vector) -> tuple[Vector, float]:
    """The gradient plus a subgradient that is read off each map, and what steps on that would gain.

    The step that suits one column hides others, so the shortest and the longest are tried.
    """
    defects, gap = np.zeros(len(gradient)), 0.0
    for span, prox in penalty.maps:
        metric, here, slopes, worst = penalty.metric[span], x[span], gradient[span], 0.0
        weights = 1 / np.where(metric > EMPTY, metric, metric.max())
        for step in {float(weights.min()), float(weights.max())}:
            ahead = here - step * slopes
            blur = 4 * EPSILON * (np.abs(here) + np.abs(ahead))
            move = here - penalty.proximal(prox, ahead, step)
            idle = np.abs(move - step * slopes) <= blur  # the map did nothing
            defect = np.where(idle, slopes, (move - np.clip(move, -blur, blur)) / step)
            if not (gain := float(weights @ defect**2) / 2) <= worst:
                defects[span], worst = defect, gain
        gap += worst
    return defects, gap
