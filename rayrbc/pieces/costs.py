"""The separable objective `Φ + R`, on a stretch of coordinates and on any device."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.core.errors import InputError, check_positive
from rayrbc.pieces.prox import Prox

TERMS = ("linear", "l1", "l2", "lower", "upper")


@dataclass(frozen=True)
class Smooth:
    """A convex cost of one block, by its `gradient` and that gradient's `lipschitz` constant.

    `value` only feeds the reported objective.
    """

    gradient: Callable[[Array], Array]
    lipschitz: float
    value: Callable[[Array], float] | None = None

    def __post_init__(self) -> None:
        if not callable(self.gradient):
            raise InputError(f"A gradient must be a function, not {self.gradient!r}.")
        check_positive("lipschitz", self.lipschitz, or_zero=True)


@dataclass(frozen=True)
class Costs:
    """`linear·x + l1·|x| + l2/2·x²` on `lower ≤ x ≤ upper`, and what whole blocks add to it."""

    linear: Array
    l1: Array
    l2: Array
    lower: Array
    upper: Array
    maps: list[tuple[slice, Prox]]  # in order; `l2` and the steps are constant on each slice
    smooth: list[tuple[slice, Smooth]]

    @property
    def plain(self) -> bool:
        """Whether the five vectors say everything."""
        return not (self.maps or self.smooth)

    def part(self, span: slice) -> "Costs":
        """The costs of some consecutive blocks."""
        terms = {name: getattr(self, name)[span] for name in TERMS}
        return Costs(**terms, maps=_within(self.maps, span), smooth=_within(self.smooth, span))

    def on(self, device: Device) -> "Costs":
        return replace(self, **{name: device.put(getattr(self, name)) for name in TERMS})

    def lipschitz(self) -> Vector:
        constants = np.zeros(self.linear.shape[0])
        for span, smooth in self.smooth:
            constants[span] = smooth.lipschitz
        return constants

    def gradient(self, x: Array) -> Array:
        gradient = namespace(x).asarray(self.linear, copy=True)
        for span, smooth in self.smooth:
            gradient[span] += smooth.gradient(x[span])
        return gradient

    def clip(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def prox(self, x: Array, steps: Array) -> Array:
        xp = namespace(x)
        cut, damping = self.l1 * steps, 1 + self.l2 * steps
        image = self.clip((x - xp.minimum(xp.maximum(x, -cut), cut)) / damping)
        for span, prox in self.maps:
            image[span] = prox(image[span], float(steps[span.start] / damping[span.start]))
        return image

    def value(self, x: Array) -> float:
        xp = namespace(x)
        total = float(xp.sum((self.linear + self.l2 / 2 * x) * x + self.l1 * xp.abs(x)))
        total += sum(prox.value(x[span]) for span, prox in self.maps)
        return total + sum(float(cost.value(x[span])) for span, cost in self.smooth if cost.value)


def _within(entries: list[tuple[slice, Any]], span: slice) -> list[tuple[slice, Any]]:
    first, stop = (
        bisect_left(entries, edge, key=lambda entry: entry[0].start)
        for edge in (span.start, span.stop)
    )
    return [
        (slice(at.start - span.start, at.stop - span.start), cost)
        for at, cost in entries[first:stop]
    ]
