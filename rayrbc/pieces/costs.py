"""The separable objective `Φ + R`, on a stretch of coordinates and on any device."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace, sized
from rayrbc.core.errors import InputError, check_positive
from rayrbc.linalg.elementary import soft_threshold_of
from rayrbc.pieces.prox import Prox

TERMS = ("linear", "l1", "l2", "lower", "upper")
IDLE = {"l1": 0.0, "l2": 0.0, "lower": -np.inf, "upper": np.inf}  # at which a term does nothing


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

    @property
    def opaque(self) -> list[slice]:
        """The blocks of which the five vectors do not say everything."""
        spans = {span.start: span for span, _ in [*self.maps, *self.smooth]}
        return list(spans.values())

    def part(self, span: slice) -> "Costs":
        """The costs of some consecutive blocks."""
        terms = {name: getattr(self, name)[span] for name in TERMS}
        maps, smooth = _within(self.maps, span), _within(self.smooth, span)
        return replace(self, **terms, maps=maps, smooth=smooth)

    def on(self, device: Device) -> "Costs":
        if device.on_host:
            return self
        terms = {name: device.put_constant(getattr(self, name)) for name in TERMS}
        idle = {name for name, value in IDLE.items() if (getattr(self, name) == value).all()}
        return PlacedCosts(**terms, maps=self.maps, smooth=self.smooth, device=device, idle=idle)

    def lipschitz(self) -> Vector:
        constants = np.zeros(self.linear.shape[0])
        for span, smooth in self.smooth:
            constants[span] = smooth.lipschitz
        return constants

    def gradient(self, x: Array) -> Array:
        gradient = namespace(x).asarray(self.linear, copy=True)
        for span, smooth in self.smooth:
            slope = smooth.gradient(x[span] * 1.0)  # users' functions get copies
            if getattr(slope, "shape", ()) != ():
                sized(slope, span.stop - span.start, "The gradient of a Smooth")
            gradient[span] += slope
        return gradient

    def clip(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def prox(self, x: Array, steps: Array) -> Array:
        damping = 1 + self.l2 * steps
        image = self.clip(soft_threshold_of(x, self.l1 * steps) / damping)
        return self._mapped(image, steps / damping) if self.maps else image

    def _mapped(self, image: Array, steps: Vector) -> Array:
        for span, prox in self.maps:
            near = prox(image[span] * 1.0, float(steps[span.start]))
            image[span] = sized(near, span.stop - span.start, "The proximal map")
        return image

    def opaque_value(self, x: Array) -> float:
        """What whole blocks add, as far as their functions tell."""
        values = [prox.value(x[span] * 1.0) for span, prox in self.maps]
        values += [cost.value(x[span] * 1.0) for span, cost in self.smooth if cost.value]
        return sum(map(float, values))


@dataclass(frozen=True)
class PlacedCosts(Costs):
    """On a device, where each term that is left out spares a launch and a vector."""

    device: Device
    idle: set[str]

    def clip(self, x: Array) -> Array:
        xp = self.device.xp
        x = x * 1.0 if "lower" in self.idle else xp.maximum(x, self.lower)
        return x if "upper" in self.idle else xp.minimum(x, self.upper)

    def prox(self, x: Array, steps: Array) -> Array:
        if "l1" not in self.idle:
            x = soft_threshold_of(x, self.l1 * steps)
        image = self.clip(x if "l2" in self.idle else x / (1 + self.l2 * steps))
        if not self.maps:
            return image
        return self._mapped(image, self.device.get(steps / (1 + self.l2 * steps)))


def _within(entries: list[tuple[slice, Any]], span: slice) -> list[tuple[slice, Any]]:
    first, stop = (
        bisect_left(entries, edge, key=lambda entry: entry[0].start)
        for edge in (span.start, span.stop)
    )
    return [
        (slice(at.start - span.start, at.stop - span.start), cost)
        for at, cost in entries[first:stop]
    ]
