"""How far a point is from optimal: a duality gap, and the paper's Bregman gap where none exists.

A coordinate is *priced* if its penalty or the loss's anchor keeps a dual point near the gradient
feasible. The duality gap bounds what the priced coordinates can still gain. The others, such as
an intercept, are measured by `D_H(T(x), x)`, in a metric that does not depend on the step sizes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.linalg.elementary import shrunk_slope
from rayrbc.linalg.storage import entry

FAINT_PENALTY = 1e-12  # beside its column's curvature; rounding would swamp such a price
LEAST_SHARE = 1e-200  # of a group's weight; it keeps a member's kink at zero
INFINITY_OR_ZERO = np.array([np.inf, 0.0])


class Optimality(NamedTuple):
    """Of some coordinates. All but `share` add up across shards."""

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
    def total(cls, parts: list["Optimality"]) -> "Optimality":
        if len(parts) == 1:
            return parts[0]
        sums = cls._make(map(sum, zip(*parts, strict=True)))
        return sums._replace(share=min(part.share for part in parts))

    @property
    def penalty_gap(self) -> float:
        """By convexity, a bound on the penalty's part of the duality gap."""
        return self.share * self.gap_at_gradient + (1 - self.share) * self.gap_at_anchor


@inlined
def is_clear(x: Any, lower: Any, upper: Any) -> Any:
    """Far bounds count as none. Leaving one out can only widen the gap."""
    return (lower <= 2 * x) & (2 * x <= upper)


@compiled
def optimality_of(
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
) -> Optimality:
    """It fills in `scores`: infinite on the support, and elsewhere what a step would gain."""
    penalty = bregman_gap = magnitude = gap_at_gradient = gap_at_anchor = 0.0
    priced = unsettled = support = violators = 0
    share = 1.0
    for j in range(len(x)):
        here, slope, weight, bend = x[j], gradient[j], entry(l1, j), entry(l2, j)
        if weight > 0 and here == 0 and abs(slope) <= weight and priceable[j]:  # most of a lasso
            priced, scores[j] = priced + 1, 0.0
            continue
        low, high, anchor = entry(lower, j), entry(upper, j), entry(anchors, j)
        own = weight * abs(here) + bend / 2 * here**2
        resting = (here == low) | (here == high) | ((here == 0) & (weight > 0))
        excess = (-slope if low == 0 else abs(slope)) - weight  # over the dual constraint
        has_price = priceable[j] & is_clear(here, low, high)
        penalty += own
        priced += has_price
        support += not resting
        scores[j] = INFINITY_OR_ZERO[int(resting)]  # a branch here would be mispredicted
        if has_price:
            gap_at_gradient += own + here * slope
            gap_at_anchor += own + here * anchor
            if bend > 0 and bend > FAINT_PENALTY * metric[j]:
                gap_at_gradient += max(excess, 0.0) ** 2 / (2 * bend)
            elif share * (weight + anchor + excess) > weight + anchor:
                share = (weight + anchor) / (weight + anchor + excess)
        if excess * resting > 0 or not has_price:
            move = -(shrunk_slope(slope, metric[j] * here, weight) + bend * here) / (
                metric[j] + bend
            )
            gain = (metric[j] + bend) / 2 * min(max(move, low - here), high - here) ** 2
            violators += resting & (gain > 0)
            scores[j] += gain
            if not has_price:
                least = min(max(0.0, low), high)
                gap_at_anchor += (weight + anchor) * abs(here - least)
                gap_at_anchor += bend / 2 * (here**2 - least**2)
                bregman_gap += gain
                unsettled += (gain > 0) | (not resting)
                magnitude += abs(here) * np.sqrt(metric[j])
    return Optimality(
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


@compiled
def weights_below_norms(
    x: Vector, gradient: Vector, l1: Vector, lower: Vector, priceable: Any, bounds: Indices
) -> tuple[Vector, float]:
    """The weights of an l1 norm that lies below the groups' norms, and by how much it does at `x`.

    `‖u‖ ≥ Σ s_j·|u_j|` for any `s` of unit length. With `s` along the gradient, that l1 norm has
    the group's duality gap, but for their difference at `x`. With `s` along `x` there is no
    difference, which suits a Newton step.
    """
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
def pool_scores(scores: Vector, bounds: Indices) -> tuple[int, int]:
    """Give members their group's score. Count those of groups in the support, and of violators."""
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


@compiled
def move_between(target: Vector, x: Vector, l1: Vector, l2: Vector) -> tuple[Vector, float, float]:
    """The move, the growth of `l1·|x|` plus the slope of `l2·x²/2`, and the latter's bend."""
    move, slope, bend = np.empty(len(x)), 0.0, 0.0
    for j in range(len(x)):
        move[j] = step = target[j] - x[j]
        # Reordered sums would lose a small step beside the two sizes.
        growth = step * np.sign(x[j]) if target[j] * x[j] > 0 else abs(target[j]) - abs(x[j])
        slope += entry(l1, j) * growth + entry(l2, j) * step * x[j]
        bend += entry(l2, j) * step**2
    return move, slope, bend


@compiled
def stop_at_kinks(ahead: Vector, sides: Vector, l1: Vector, lower: Vector, upper: Vector) -> Vector:
    """Within the bounds, and zero where `l1` has its kink and the sign is not that of `sides`."""
    stopped = np.empty(len(ahead))
    for j in range(len(ahead)):
        low, high = entry(lower, j), entry(upper, j)
        new = min(max(ahead[j], low), high)
        stopped[j] = 0.0 if (new * sides[j] <= 0) & (entry(l1, j) > 0) & (low < 0) else new
    return stopped
