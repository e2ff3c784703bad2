"""How far a point is from optimal: a duality gap, and the paper's Bregman gap where none exists.

A coordinate is *priced* if its penalty or the loss's anchor keeps a dual point near the gradient
feasible. The duality gap bounds what the priced coordinates can still gain. The others, such as
an intercept, are measured by `D_H(T(x), x)`, in a metric that does not depend on the step sizes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rayrbc.arrays import Vector
from rayrbc.methods.bregman.layout import compiled, frozen
from rayrbc.prox import Coordinatewise

FAINT_PENALTY = 1e-12  # beside its column's curvature; rounding would swamp such a price


class Survey(NamedTuple):
    """A shard's part of the measurement. All but `share` add up across shards."""

    penalty: float
    bregman_gap: float
    share: float = 1.0  # of the gradient in the dual point; the rest is the anchor
    gap_at_gradient: float = 0.0  # the penalty's part of the duality gap, at share 1
    gap_at_anchor: float = 0.0  # and at share 0
    priced: int = 0
    support: int = 0  # coordinates that do not rest on a kink or a bound
    violators: int = 0  # coordinates that do, and would leave it

    @classmethod
    def total(cls, parts: list["Survey"]) -> "Survey":
        sums = cls._make(map(sum, zip(*parts, strict=True)))
        return sums._replace(share=min(part.share for part in parts))

    @property
    def penalty_gap(self) -> float:
        """By convexity, a bound on the penalty's part of the duality gap."""
        return self.share * self.gap_at_gradient + (1 - self.share) * self.gap_at_anchor


class Gauge:
    """Surveys a shard's coordinates. `metric` is each one's typical curvature.

    `scale` is the size of the loss, or infinity if it has no duality gap.
    """

    def __init__(self, terms: Coordinatewise, anchors: Vector, metric: Vector, scale: float):
        l1, l2, lower, upper = terms
        faint = FAINT_PENALTY * metric
        held = ((l1 + anchors) ** 2 > faint * scale) | (l2 > faint)
        priced = held & ((lower == 0) | (lower == -np.inf)) & (upper == np.inf) & (scale < np.inf)
        self._fixed = tuple(map(frozen, (*terms, anchors, metric, priced)))
        self.scores = np.empty(len(metric))
        """From the last survey: infinite on the support, else what a step would gain."""

    def survey(self, x: Vector, gradient: Vector) -> Survey:
        return Survey(*_survey(frozen(x), frozen(gradient), *self._fixed, self.scores))


@compiled
def _survey(
    x: Vector,
    gradient: Vector,
    l1: Vector,
    l2: Vector,
    lower: Vector,
    upper: Vector,
    anchors: Vector,
    metric: Vector,
    priced: Any,
    scores: Vector,
) -> tuple[float, float, float, float, float, int, int, int]:
    penalty = bregman_gap = at_gradient = at_anchor = 0.0
    share, count, support, violators = 1.0, 0, 0, 0
    for j in range(len(x)):
        slope, scores[j] = gradient[j], 0.0
        count += priced[j]
        if x[j] == 0 and abs(slope) < l1[j]:
            continue
        own = l1[j] * abs(x[j]) + l2[j] / 2 * x[j] ** 2
        penalty += own
        resting = x[j] == lower[j] or x[j] == upper[j] or (x[j] == 0 and l1[j] > 0)
        if resting or not priced[j]:
            pull = metric[j] * x[j] - slope
            target = (pull - min(max(pull, -l1[j]), l1[j])) / (metric[j] + l2[j])
            move = min(max(target, lower[j]), upper[j]) - x[j]
            scores[j] = (metric[j] + l2[j]) / 2 * move**2
        if priced[j]:
            excess = (-slope if lower[j] == 0 else abs(slope)) - l1[j]
            at_gradient += own + x[j] * slope
            at_anchor += own + x[j] * anchors[j]
            if excess > 0 and l2[j] > FAINT_PENALTY * metric[j]:
                at_gradient += excess**2 / (2 * l2[j])
            elif excess > 0:
                share = min(share, (l1[j] + anchors[j]) / (l1[j] + anchors[j] + excess))
        else:
            bregman_gap += scores[j]
        if resting:
            violators += scores[j] > 0
        else:
            support, scores[j] = support + 1, math.inf
    return penalty, bregman_gap, share, at_gradient, at_anchor, count, support, violators
