"""A penalty on groups, measured as the weighted l1 norm that lies below it.

`‖u‖ ≥ Σ s_j·|u_j|` for any `s` of unit length. With `s` along the gradient, that l1 norm has the
group's duality gap, but for the difference between the two at `x`. With `s` along `x` there is no
difference, which suits a Newton step.
"""

import math
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.forms.composite.optimality import Gauge, Survey
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.storage import entry
from rayrbc.pieces.prox import Coordinatewise

LEAST_SHARE = 1e-200  # keeps a member's kink at zero


class GroupGauge(Gauge):
    """Its `terms` are those of the last survey, and the members of a group share their score."""

    def __init__(
        self, terms: Coordinatewise, anchors: Vector, metric: Vector, scale: float, bounds: Indices
    ) -> None:
        super().__init__(terms, anchors, metric, scale)
        self._l1, *rest, priceable = self._fixed
        self._bounds, whole = read_only(bounds), np.logical_and.reduceat(priceable, bounds[:-1])
        self._fixed = self._l1, *rest, read_only(np.repeat(whole, np.diff(bounds)))

    def survey(self, x: Vector, gradient: Vector) -> Survey:
        _, l2, lower, *rest, priceable = self._fixed
        given = read_only(x), read_only(gradient), self._l1, lower, priceable, self._bounds
        l1, slack = _shared_out(*given)
        self.terms = self.terms._replace(l1=l1)
        self._fixed = read_only(l1), l2, lower, *rest, priceable
        survey = super().survey(x, gradient)
        support, violators = _pool(self.scores, self._bounds)
        return survey._replace(
            penalty=survey.penalty + slack,
            gap_at_gradient=survey.gap_at_gradient + slack,
            gap_at_anchor=survey.gap_at_anchor + slack,
            support=support,
            violators=violators,
        )


@compiled
def _shared_out(
    x: Vector, gradient: Vector, l1: Vector, lower: Vector, priceable: Any, bounds: Indices
) -> tuple[Vector, float]:
    """A weight for each coordinate, and what the groups' norms exceed the l1 norm by."""
    weights, slack = np.empty(len(x)), 0.0
    for group in range(len(bounds) - 1):
        first, stop = bounds[group], bounds[group + 1]
        weight, positive, size, pull = entry(l1, first), entry(lower, first) == 0, 0.0, 0.0
        for j in range(first, stop):
            weights[j] = max(-gradient[j], 0.0) if positive else abs(gradient[j])
            size, pull = size + x[j] ** 2, pull + weights[j] ** 2
        size, pull = math.sqrt(size), math.sqrt(pull)
        along_x = size > 0 and not (priceable[first] and pull > 0)
        for j in range(first, stop):
            own = abs(x[j]) / size if size > 0 else 0.0
            share = own if along_x else weights[j] / pull if pull > 0 else 0.0
            share = max(share, LEAST_SHARE) if stop - first > 1 else 1.0
            weights[j] = weight * share
            slack += weight * size * (share - own) ** 2 / 2  # this form does not cancel
    return weights, slack


@compiled
def _pool(scores: Vector, bounds: Indices) -> tuple[int, int]:
    """Count the members of the groups in the support, and of those that would join it."""
    support = violators = 0
    for group in range(len(bounds) - 1):
        members, total = range(bounds[group], bounds[group + 1]), 0.0
        for j in members:
            total += scores[j]
        for j in members:
            scores[j] = total
        support += len(members) * (total == np.inf)
        violators += len(members) * (0 < total < np.inf)
    return support, violators


@compiled
def growth_of_norms(target: Vector, x: Vector, l1: Vector, bounds: Indices) -> float:
    """Of the penalty `l1·‖x_g‖`, from `x` to `target`. A small one keeps its digits."""
    growth = 0.0
    for group in range(len(bounds) - 1):
        before = after = rise = 0.0
        for j in range(bounds[group], bounds[group + 1]):
            before, after = before + x[j] ** 2, after + target[j] ** 2
            rise += (target[j] - x[j]) * (target[j] + x[j])
        if rise != 0:
            growth += entry(l1, bounds[group]) * rise / (math.sqrt(before) + math.sqrt(after))
    return growth
