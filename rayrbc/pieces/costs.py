"""The separable objective `Φ + R`, on a stretch of coordinates and on any device."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace, read_only, sized
from rayrbc.core.errors import InputError, check_positive
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.elementary import soft_threshold_of
from rayrbc.linalg.fused import fused
from rayrbc.pieces.cones import NO_CONES, Cones, PackedCones
from rayrbc.pieces.prox import Prox

Terms: TypeAlias = tuple[Vector, ...]
TERMS = ("linear", "l1", "l2", "lower", "upper")
IDLE = 0.0, 0.0, 0.0, -np.inf, np.inf  # the values at which they do nothing


@dataclass(frozen=True)
class Smooth:
    """A smooth convex cost on one block of variables, given by its gradient.

    Use it in `LinearlyConstrained` or `consensus`. Your functions get a copy of the block's
    variables, so they may overwrite their argument.

    Args:
        gradient: A function of the block's variables that returns the cost's gradient.
        lipschitz: A Lipschitz constant of the gradient. If it is too small, the run may end as
            `diverged` or `stalled`.
        value: A function that returns the cost itself. It is used only for the reported objective.

    Examples:
        Minimise `‖x‖²/2` subject to `x₀ + x₁ = 2`.

        >>> import rayrbc
        >>> from rayrbc.problems import LinearlyConstrained, Smooth
        >>> cost = Smooth(gradient=lambda x: x, lipschitz=1.0, value=lambda x: x @ x / 2)
        >>> result = rayrbc.solve(LinearlyConstrained([[1, 1]], [2], smooth=[cost]))
        >>> result.x.round(4).tolist(), round(result.objective, 4)
        ([1.0, 1.0], 1.0)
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
    cones: Cones | None = None  # in each, `l2` is constant, and there is no `l1` and no bound
    _idle: tuple[str, ...] = ()

    @property
    def plain(self) -> bool:
        """Whether the five vectors and the cones say everything."""
        return not (self.maps or self.smooth)

    @property
    def is_smooth(self) -> bool:
        """Whether there are no bounds and no penalty."""
        is_free = np.isinf(self.lower) & np.isinf(self.upper) & (self.l1 == 0)
        return not (self.maps or self.cones) and bool(is_free.all())

    @property
    def opaque(self) -> list[slice]:
        """The blocks of which the five vectors do not say everything."""
        spans = {span.start: span for span, _ in [*self.maps, *self.smooth]}
        return list(spans.values())

    @property
    def joined(self) -> list[slice]:
        """The coordinates that share a unit."""
        return [span for span, _ in self.maps] + (self.cones.spans if self.cones else [])

    @property
    def boxed(self) -> "Costs":
        """On the host, with the bounds that the cones imply for their heads."""
        if not self.cones:
            return self
        lower = self.lower.copy()
        lower[self.cones.firsts] = self.cones.apexes
        return replace(self, lower=lower)

    def part(self, span: slice) -> "Costs":
        """The costs of some consecutive blocks."""
        terms = {name: getattr(self, name)[span] for name in TERMS}
        maps, smooth = _within(self.maps, span), _within(self.smooth, span)
        cones = self.cones and self.cones.part(span)
        return replace(self, **terms, maps=maps, smooth=smooth, cones=cones)

    def on(self, device: Device) -> "Costs":
        """Ready for many steps, in which each term that does nothing is left out."""
        terms = {name: device.put_constant(getattr(self, name)) for name in TERMS}
        idle = (
            t for t, value in zip(TERMS, IDLE, strict=True) if (getattr(self, t) == value).all()
        )
        cones = self.cones and replace(self.cones, device=device)
        return replace(self, **terms, cones=cones, _idle=tuple(idle))

    @property
    def terms(self) -> Terms:
        """The five vectors, as compiled code takes them."""
        return tuple(read_only(getattr(self, name)) for name in TERMS)

    @property
    def packed_cones(self) -> PackedCones:
        return self.cones.packed if self.cones else NO_CONES

    @property
    def active_terms(self) -> tuple[Array | None, ...]:
        """The five vectors, as `plain_prox` takes them."""
        return tuple(None if name in self._idle else getattr(self, name) for name in TERMS)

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
        return plain_prox(x, None, None, None, None, *self.active_terms[3:])

    def in_cones(self, x: Array, steps: Array) -> Array:
        """What the cones add to `plain_prox`."""
        return self.cones.projected(x, steps / (1 + self.l2 * steps)) if self.cones else x

    def prox(self, x: Array, steps: Array) -> Array:
        """Of all but the linear and the smooth costs."""
        x = self.in_cones(plain_prox(x, steps, None, *self.active_terms[1:]), steps)
        if self.maps:
            steps = steps / (1 + self.l2 * steps)
        for span, prox in self.maps:
            near = prox(x[span] * 1.0, float(steps[span.start]))
            x[span] = sized(near, span.stop - span.start, "The proximal map")
        return x

    def opaque_value(self, x: Array) -> float:
        """What whole blocks add, as far as their functions tell."""
        values = [prox.value(x[span] * 1.0) for span, prox in self.maps]
        values += [cost.value(x[span] * 1.0) for span, cost in self.smooth if cost.value]
        return sum(map(float, values))


@fused
def plain_prox(x: Array, steps: Array, *terms: Array | None) -> Array:
    """The proximal map of the five terms, of which those that do nothing may be None."""
    xp, (linear, l1, l2, lower, upper) = namespace(x), terms
    x = x if linear is None else x - linear * steps
    x = x if l1 is None else soft_threshold_of(x, l1 * steps)
    x = x if l2 is None else x / (1 + l2 * steps)
    x = x * 1.0 if lower is None else xp.maximum(x, lower)
    return x if upper is None else xp.minimum(x, upper)


@inlined
def minimiser(terms: Terms, j: int, weight: float, force: float) -> float:
    """Of `weight/2·x² - force·x` plus the cost of coordinate `j`."""
    linear, l1, l2, lower, upper = terms
    force -= linear[j]
    free: float = (force - min(max(force, -l1[j]), l1[j])) / (weight + l2[j])
    inside: float = min(max(free, lower[j]), upper[j])
    return inside


def _within(entries: list[tuple[slice, Any]], span: slice) -> list[tuple[slice, Any]]:
    first, stop = (
        bisect_left(entries, edge, key=lambda entry: entry[0].start)
        for edge in (span.start, span.stop)
    )
    return [
        (slice(at.start - span.start, at.stop - span.start), cost)
        for at, cost in entries[first:stop]
    ]
