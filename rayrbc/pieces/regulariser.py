"""The penalty `r(x)` of a linear model on a shard's coordinates, and how near optimal those are."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Device, Indices, Vector, read_only, sized
from rayrbc.linalg.storage import scaled, stored_part
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.optimality import (
    FAINT_PENALTY,
    Optimality,
    growth_of_norms,
    is_clear,
    move_between,
    optimality_of,
    pool_scores,
    stop_at_kinks,
    weights_below_norms,
)
from rayrbc.pieces.prox import Coordinatewise, Prox

EMPTY = 2 * LEAST_CONSTANT  # a metric below this is that of an empty column
NONE = read_only(np.zeros(1))


@dataclass(frozen=True)
class Regulariser:
    """`l1·|x| + l2/2·x²` within bounds. With `groups`, `l1` is on their norms."""

    terms: Coordinatewise
    groups: Indices | None  # their bounds
    metric: Vector  # the loss's typical curvature along each coordinate
    anchors: Vector  # `Aᵀ·loss.anchor`
    centred_away: Vector | float = 0.0  # what centring took from the metric
    scale: float = math.inf  # the size of the loss, or infinity if nothing is to have a price

    def priced(self, scale: float) -> Self:
        return replace(self, scale=scale)

    def times(self, factor: float) -> Self:
        l1, l2 = (scaled(weights, factor) for weights in self.terms[:2])
        return replace(self, terms=self.terms._replace(l1=l1, l2=l2))

    @cached_property
    def _stored(self) -> list[Vector]:
        """For compiled code."""
        return list(map(stored_part, (*self.terms, self.anchors, self.metric)))

    @cached_property
    def _priceable(self) -> Any:
        l1, l2, lower, upper, anchors, _ = self._stored
        faint = FAINT_PENALTY * self.metric
        held = ((l1 + anchors) ** 2 > faint * self.scale) | (l2 > faint)
        priceable = held & ((lower <= 0) & (upper > 0) & (self.scale < math.inf))
        if self.groups is not None:
            priceable = over_groups(np.logical_and, priceable, self.groups)
        return read_only(priceable)

    @property
    def coarseness(self) -> Vector:
        """The norms of the columns as the user gave them, over their centred norms."""
        return np.sqrt(1 + self.centred_away / np.where(self.metric > EMPTY, self.metric, np.inf))

    def value(self, x: Vector) -> float:
        sizes = 1 if self.groups is None else np.repeat(np.diff(self.groups), np.diff(self.groups))
        return float(self.terms.l1 / sizes @ norms_of(x, self.groups) + self.terms.l2 @ x**2 / 2)

    def clipped(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self._stored[2]), self._stored[3])

    def unpriced(self, x: Vector) -> Any:
        return ~(self._priceable & is_clear.py_func(x, *self._stored[2:4]))

    def l1_below(self, x: Vector, gradient: Vector) -> tuple[Vector, float]:
        """The weights of an l1 norm that stands in for the groups', and what it lacks at `x`."""
        if self.groups is None:
            return self.terms.l1, 0.0
        l1, _, lower, *_ = self._stored
        given = x, gradient, l1, lower, self._priceable, self.groups
        weights, slack = weights_below_norms(*map(read_only, given))
        return weights, slack

    def optimality(self, x: Vector, gradient: Vector) -> tuple[Optimality, Vector]:
        """With a score for each coordinate: infinite on the support, else what a step gains."""
        (l1, slack), scores = self.l1_below(x, gradient), np.empty(len(x))
        given = read_only(x), read_only(gradient), stored_part(l1), *self._stored[1:]
        found = optimality_of(*given, self._priceable, scores)
        if self.groups is None:
            return found, scores
        support, violators = pool_scores(scores, read_only(self.groups))
        return found._replace(
            penalty=found.penalty + slack,
            gap_at_gradient=found.gap_at_gradient + slack,
            gap_at_anchor=found.gap_at_anchor + slack,
            support=support,
            violators=violators,
        ), scores

    def along(self, x: Vector, target: Vector) -> tuple[Vector, float, float]:
        """The move, a slope and a bend. Going `t ≤ 1` of it adds at most `t·slope + t²/2·bend`."""
        (l1, l2, *_), ends, growth = self._stored, (read_only(target), read_only(x)), 0.0
        if self.groups is not None:
            growth, l1 = growth_of_norms(*ends, l1, read_only(self.groups)), NONE
        move, slope, bend = move_between(*ends, l1, l2)
        return move, slope + growth, bend

    def stopped(self, ahead: Vector, sides: Vector) -> Vector:
        """`ahead`, stopped at the bounds, and at zero where it has turned against `sides`."""
        l1, _, lower, upper, *_ = self._stored
        kinks = l1 if self.groups is None else NONE
        ahead = stop_at_kinks(read_only(ahead), read_only(sides), kinks, lower, upper)
        if self.groups is not None:
            turned = over_groups(np.add, ahead * sides, self.groups) <= 0
            ahead[turned & (l1 > 0) & (lower <= 0) & (upper >= 0)] = 0
        return ahead

    def pulls_at_zero(self, gradient: Vector) -> Vector:
        """The part of `-gradient` that no lower bound of 0 holds back."""
        return np.where((self.terms.lower == 0) & (gradient > 0), 0.0, -gradient)

    def vanishing_factor(self, gradient: Vector) -> float:
        """The least factor on `l1` that holds the penalised coordinates at zero."""
        l1, pulls = self.terms.l1, norms_of(self.pulls_at_zero(gradient), self.groups)
        return float(np.max(pulls / np.where(l1 > 0, l1, np.inf)))


@dataclass(frozen=True)
class MappedRegulariser(Regulariser):
    """One that is known only by a proximal map for each block. Its `terms` are those of zero."""

    maps: list[tuple[slice, Prox]] = field(default_factory=list)
    device: Device = field(default_factory=Device)

    def proximal(self, prox: Prox, x: Vector, step: float) -> Vector:
        """A map may keep or change the array that it gets."""
        target = sized(prox(self.device.put(x), step), len(x), "The proximal map")
        return np.array(self.device.get(target), float)

    def value(self, x: Vector) -> float:
        return float(sum(prox.value(self.device.put(x[span].copy())) for span, prox in self.maps))

    def optimality(self, x: Vector, gradient: Vector) -> tuple[Optimality, Vector]:
        gap, magnitude = 0.0, float(np.abs(x) @ np.sqrt(self.metric))
        for span, prox in self.maps:
            step = 1 / float(self.metric[span].max())
            target = self.proximal(prox, x[span] - step * gradient[span], step)
            gap += float(np.sum((target - x[span]) ** 2)) / step / 2
        return Optimality(self.value(x), gap, len(x), magnitude), np.full(len(x), np.inf)


def over_groups(combine: np.ufunc, values: Any, groups: Indices | None) -> Any:
    """For each coordinate, the values of its group combined."""
    if groups is None:
        return values
    return np.repeat(combine.reduceat(values, groups[:-1]), np.diff(groups))


def norms_of(x: Vector, groups: Indices | None) -> Vector:
    """For each coordinate, that of its group."""
    return np.abs(x) if groups is None else np.sqrt(over_groups(np.add, x * x, groups))
