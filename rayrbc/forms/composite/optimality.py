"""How far a point is from optimal: a duality gap, and the paper's Bregman gap where none exists.

A coordinate is *priced* if its penalty or the loss's anchor keeps a dual point near the gradient
feasible. The duality gap bounds what the priced coordinates can still gain. The others, such as
an intercept, are measured by `D_H(T(x), x)`, in a metric that does not depend on the step sizes.
"""

from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.linalg.elementary import shrunk_slope
from rayrbc.linalg.storage import entry, stored_part
from rayrbc.pieces.losses import DualLoss, Loss
from rayrbc.pieces.prox import Coordinatewise

FAINT_PENALTY = 1e-12  # beside its column's curvature; rounding would swamp such a price
INFINITY_OR_ZERO = np.array([np.inf, 0.0])


class Survey(NamedTuple):
    """A part's share of the measurement. All but `share` add up across parts."""

    penalty: float
    bregman_gap: float
    unsettled: int = 0  # coordinates without a price that are in the support, or would join it
    magnitude: float = 0.0  # of their terms in `Ax`, in the root of the loss's unit
    gap_at_gradient: float = 0.0  # the penalty's part of the duality gap, at share 1
    gap_at_anchor: float = 0.0  # and at share 0
    priced: int = 0
    support: int = 0  # coordinates that do not rest on a kink or a bound
    violators: int = 0  # coordinates that do, and would leave it
    share: float = 1.0  # of the gradient in the dual point; the rest is the anchor

    @classmethod
    def total(cls, parts: list["Survey"]) -> "Survey":
        if len(parts) == 1:
            return parts[0]
        sums = cls._make(map(sum, zip(*parts, strict=True)))
        return sums._replace(share=min(part.share for part in parts))

    @property
    def penalty_gap(self) -> float:
        """By convexity, a bound on the penalty's part of the duality gap."""
        return self.share * self.gap_at_gradient + (1 - self.share) * self.gap_at_anchor

    def loss_gap(self, loss: Loss, image: Vector) -> float:
        """The loss's part of the duality gap."""
        if self.share >= 1 or not isinstance(loss, DualLoss):
            return 0.0
        return max(loss.dual_gap(image, max(self.share, 1e-300)), 0.0)


class Gauge:
    """Surveys a part's coordinates. `metric` is each one's typical curvature.

    `scale` is the size of the loss, or infinity if nothing is to be priced.
    """

    def __init__(self, terms: Coordinatewise, anchors: Vector, metric: Vector, scale: float):
        l1, l2, lower, upper = map(stored_part, terms)
        faint = FAINT_PENALTY * metric
        held = ((l1 + anchors) ** 2 > faint * scale) | (l2 > faint)
        priceable = held & ((lower <= 0) & (upper > 0) & (scale < np.inf))
        self.terms, self._fixed = (
            terms,
            tuple(map(stored_part, (*terms, anchors, metric, priceable))),
        )
        self.scores = np.empty(len(metric))
        """From the last survey: infinite on the support, else what a step would gain."""

    def survey(self, x: Vector, gradient: Vector) -> Survey:
        survey: Survey = _survey(read_only(x), read_only(gradient), *self._fixed, self.scores)
        return survey

    def unpriced(self, x: Vector) -> Any:
        _, _, lower, upper, _, _, priceable = self._fixed
        return ~(priceable & _is_clear.py_func(x, lower, upper))


@inlined
def _is_clear(x: Any, lower: Any, upper: Any) -> Any:
    """Far bounds count as none. Leaving one out can only widen the gap."""
    return (lower <= 2 * x) & (2 * x <= upper)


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
    priceable: Any,
    scores: Vector,
) -> Survey:
    penalty = bregman_gap = magnitude = gap_at_gradient = gap_at_anchor = 0.0
    priced = unsettled = support = violators = 0
    share = 1.0
    for j in range(len(x)):
        here, slope, weight, bend = x[j], gradient[j], entry(l1, j), entry(l2, j)
        if weight > 0 and here == 0 and abs(slope) <= weight and priceable[j]:  # most of a lasso
            priced, scores[j] = priced + 1, 0.0
            continue
        low, high = entry(lower, j), entry(upper, j)
        own = weight * abs(here) + bend / 2 * here**2
        resting = (here == low) | (here == high) | ((here == 0) & (weight > 0))
        excess = (-slope if low == 0 else abs(slope)) - weight  # over the dual constraint
        has_price = priceable[j] & _is_clear(here, low, high)
        penalty += own
        priced += has_price
        support += not resting
        scores[j] = INFINITY_OR_ZERO[int(resting)]  # a branch here would be mispredicted
        if has_price:
            gap_at_gradient += own + here * slope
            gap_at_anchor += own + here * anchors[j]
            if bend > 0 and bend > FAINT_PENALTY * metric[j]:
                gap_at_gradient += max(excess, 0.0) ** 2 / (2 * bend)
            elif share * (weight + anchors[j] + excess) > weight + anchors[j]:
                share = (weight + anchors[j]) / (weight + anchors[j] + excess)
        if excess * resting > 0 or not has_price:
            move = -(shrunk_slope(slope, metric[j] * here, weight) + bend * here) / (
                metric[j] + bend
            )
            gain = (metric[j] + bend) / 2 * min(max(move, low - here), high - here) ** 2
            violators += resting & (gain > 0)
            scores[j] += gain
            if not has_price:
                least = min(max(0.0, low), high)
                gap_at_anchor += (weight + anchors[j]) * abs(here - least)
                gap_at_anchor += bend / 2 * (here**2 - least**2)
                bregman_gap += gain
                unsettled += (gain > 0) | (not resting)
                magnitude += abs(here) * np.sqrt(metric[j])
    return Survey(
        penalty,
        bregman_gap,
        unsettled,
        magnitude,
        gap_at_gradient,
        gap_at_anchor,
        priced,
        support,
        violators,
        share,
    )
