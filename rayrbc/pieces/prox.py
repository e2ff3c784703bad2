"""The proximal maps that `rayrbc.prox` offers, and their form as plain numbers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Vector, as_vector, like, namespace, sized, unmasked
from rayrbc.core.blocks import Partition
from rayrbc.core.errors import InputError, check_count, check_positive


class Coordinatewise(NamedTuple):
    """`l1·|x| + l2/2·x²` on `lower ≤ x ≤ upper`, for each coordinate: what compiled code takes."""

    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector


class Prox(ABC):
    """The proximal map of a convex function `r`. Your own needs only `__call__`."""

    dimension: int | None = None  # the length that `x` must have, if it is fixed

    @abstractmethod
    def __call__(self, x: Array, step: float) -> Array:
        """The proximal point."""

    def value(self, x: Array) -> float:
        """`r(x)`, where a constraint counts as met. It only feeds the reported objective."""
        return 0.0

    def restrict(self, rows: slice, dimension: int) -> "Prox | None":
        """The map on `x[rows]` alone, or None if it ties those coordinates to others."""
        return self if rows.stop - rows.start == dimension else None

    def coordinatewise(self, dimension: int) -> Coordinatewise | None:
        """The map as numbers, or None if it does not have that form."""
        return None


class _Function(Prox):
    def __init__(self, function: Callable[[Array, float], Array]) -> None:
        self.function = function

    def __call__(self, x: Array, step: float) -> Array:
        return _guarded(self.function, x, step)


def _guarded(function: Callable[[Array, float], Array], x: Array, step: float) -> Array:
    """The user's code may work in place, and may return the same array each time."""
    return sized(function(x * 1.0, step), x.shape[0], "The proximal map") * 1.0


def image(prox: Prox | None, x: Array, step: Any) -> Array:
    """The proximal point, safe from a class of the user's own. None leaves `x` where it is."""
    if prox is None:
        return x
    return prox(x, step) if type(prox).__module__ == __name__ else _guarded(prox, x, step)


def projection(prox: Prox | None) -> Callable[[Array], Array]:
    """The nearest point that meets the map's constraints: its limit for short steps."""
    return lambda x: image(prox, x, 1e-100)


def as_prox(prox: Prox | Callable[[Array, float], Array] | None, dimension: int) -> Prox:
    """A `Prox`, a function of `(x, step)` or None, as a `Prox` that fits the dimension."""
    if prox is None:
        return Zero()
    if not isinstance(prox, Prox):
        if not callable(prox):
            raise InputError(f"A proximal map must be a Prox or a function, not {prox!r}.")
        return _Function(prox)
    if prox.dimension not in (None, dimension):
        name = type(prox).__name__
        raise InputError(f"{name} is for {prox.dimension} coordinates, but gets {dimension}.")
    return prox


class _Separable(Prox):
    """A weighted elastic net on a box. Each parameter is a number or has one entry a coordinate.

    `step` may have one entry a coordinate too.
    """

    defined_by = ("terms",)

    def __init__(self, l1: Any = 0.0, l2: Any = 0.0, lower: Any = None, upper: Any = None) -> None:
        given = (l1, l2, -np.inf if lower is None else lower, np.inf if upper is None else upper)
        self.terms = Coordinatewise(
            *(
                np.array(unmasked(name, term), float).reshape(-1)
                for name, term in zip(Coordinatewise._fields, given, strict=True)
            )
        )
        lengths = {term.size for term in self.terms} - {1}
        if len(lengths) > 1:
            raise InputError(f"{type(self).__name__} got vectors of lengths {sorted(lengths)}.")
        self.dimension = lengths.pop() if lengths else None
        l1, l2, lower, upper = self.terms
        for name, weight in (("l1", l1), ("l2", l2)):
            check_positive(name, float(as_vector(name, weight).min()), or_zero=True)
        empty = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        if empty.size:
            raise InputError(f"No number lies between lower and upper at entry {empty[0] + 1}.")
        self._shrinks = bool(l1.any() or l2.any())
        self._clips = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        self._placed: dict[str, list[Array]] = {}

    def _terms_like(self, x: Array) -> list[Array]:
        place = f"{type(x).__module__} {x.device}"
        if place not in self._placed:
            self._placed[place] = [like(term, x) for term in self.terms]
        return self._placed[place]

    def __call__(self, x: Array, step: float | Array) -> Array:
        xp = namespace(x)
        l1, l2, lower, upper = self._terms_like(x)
        if self._shrinks:
            x = (x - xp.minimum(xp.maximum(x, -l1 * step), l1 * step)) / (1 + l2 * step)
        return xp.minimum(xp.maximum(x, lower), upper) if self._clips else x

    def value(self, x: Array) -> float:
        xp = namespace(x)
        l1, l2, _, _ = self._terms_like(x)
        return float(xp.sum(l1 * xp.abs(x) + l2 / 2 * x * x))

    def restrict(self, rows: slice, dimension: int) -> Prox:
        if self.dimension is None:
            return self
        return _Separable(*(term[rows] for term in self.coordinatewise(dimension)))

    def coordinatewise(self, dimension: int) -> Coordinatewise:
        return Coordinatewise(*(np.broadcast_to(term, dimension).copy() for term in self.terms))


def from_terms(terms: Coordinatewise) -> Prox:
    """The inverse of `Prox.coordinatewise`."""
    return _Separable(*terms)


class Zero(_Separable):
    """No penalty and no constraint."""

    def __init__(self) -> None:
        super().__init__()


class L1(_Separable):
    """`weight·‖x‖₁`, with one weight or one for each coordinate."""

    def __init__(self, weight: float | Vector = 1.0) -> None:
        super().__init__(l1=weight)


class SquaredL2(_Separable):
    """`weight/2·‖x‖²`, with one weight or one for each coordinate."""

    def __init__(self, weight: float | Vector = 1.0) -> None:
        super().__init__(l2=weight)


class ElasticNet(_Separable):
    """`l1·‖x‖₁ + l2/2·‖x‖²`, with one pair of weights or one for each coordinate."""

    def __init__(self, l1: float | Vector, l2: float | Vector) -> None:
        super().__init__(l1=l1, l2=l2)


class Box(_Separable):
    """`lower ≤ x ≤ upper`. A bound is a number, a vector, or None for no bound."""

    def __init__(
        self, lower: float | Vector | None = None, upper: float | Vector | None = None
    ) -> None:
        super().__init__(lower=lower, upper=upper)


class NonNegative(_Separable):
    """`x ≥ 0`."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)


def _norm(x: Array) -> float:
    return math.sqrt(float(x @ x))


class Simplex(Prox):
    """`x ≥ 0` with `sum(x) = total`."""

    def __init__(self, total: float = 1.0) -> None:
        check_positive("total", total)
        self.total = total

    def __call__(self, x: Array, step: float) -> Array:
        xp = namespace(x)
        excess = xp.cumulative_sum(xp.flip(xp.sort(x))) - self.total
        counts = xp.arange(1, x.shape[0] + 1, dtype=xp.float64, device=x.device)
        return xp.maximum(x - xp.max(excess / counts), xp.zeros_like(x))


class Ball(Prox):
    """`‖x - center‖ ≤ radius`."""

    def __init__(self, radius: float = 1.0, center: Vector | None = None) -> None:
        check_positive("radius", radius)
        self.radius = radius
        self.center = np.zeros(1) if center is None else as_vector("center", center)
        self.dimension = None if center is None else self.center.size

    def __call__(self, x: Array, step: float) -> Array:
        center = like(self.center, x)
        return center + (x - center) * (self.radius / max(_norm(x - center), self.radius))


class HalfSpace(Prox):
    """`normal·x ≤ bound`."""

    def __init__(self, normal: Vector, bound: float = 0.0) -> None:
        self.normal, self.bound = (
            as_vector("normal", normal),
            float(as_vector("bound", bound, 1)[0]),
        )
        check_positive("The length of normal", _norm(self.normal))
        self.dimension = self.normal.size

    def __call__(self, x: Array, step: float) -> Array:
        normal = like(self.normal, x)
        return x - normal * (max(float(normal @ x) - self.bound, 0.0) / float(normal @ normal))


class SecondOrderCone(Prox):
    """`‖x[1:]‖ ≤ x[0]`."""

    def __call__(self, x: Array, step: float) -> Array:
        xp = namespace(x)
        height, width = float(x[0]), _norm(x[1:]) if x.shape[0] > 1 else 0.0
        if width <= abs(height):
            return x if height >= 0 else xp.zeros_like(x)
        middle = (height + width) / 2
        return xp.concat([like([middle], x), x[1:] * (middle / width)])


class Product(Prox):
    """Different maps on consecutive parts of `x`, as in `Product([(L1(), 3), (Simplex(), 5)])`."""

    defined_by = ("partition", "maps")

    def __init__(self, parts: Sequence[tuple[Prox | Callable[..., Array] | None, int]]) -> None:
        check_count("The number of parts of a Product", len(parts))
        sizes = [size for _, size in parts]
        self.partition = Partition(sum(sizes), sizes)
        self.maps = [as_prox(prox, size) for prox, size in parts]
        self.dimension = self.partition.dimension

    def _parts(self) -> list[tuple[Prox, slice]]:
        return [(prox, self.partition[i]) for i, prox in enumerate(self.maps)]

    def __call__(self, x: Array, step: float | Array) -> Array:
        each = getattr(step, "ndim", 0) > 0
        steps: Any = step
        images = [image(p, x[rows], steps[rows] if each else step) for p, rows in self._parts()]
        return namespace(x).concat(images)

    def value(self, x: Array) -> float:
        return sum(prox.value(x[rows]) for prox, rows in self._parts())

    def restrict(self, rows: slice, dimension: int) -> Prox | None:
        kept = []
        first = int(np.searchsorted(self.partition.bounds, rows.start, side="right")) - 1
        for i in range(first, int(np.searchsorted(self.partition.bounds, rows.stop))):
            part = self.partition[i]
            start, stop = max(rows.start, part.start), min(rows.stop, part.stop)
            inside = slice(start - part.start, stop - part.start)
            prox = self.maps[i].restrict(inside, part.stop - part.start)
            if prox is None:
                return None
            kept.append((prox, stop - start))
        return Product(kept) if len(kept) > 1 else kept[0][0]

    def coordinatewise(self, dimension: int) -> Coordinatewise | None:
        parts = [prox.coordinatewise(rows.stop - rows.start) for prox, rows in self._parts()]
        if any(part is None for part in parts):
            return None
        return Coordinatewise(*map(np.concatenate, zip(*parts, strict=True)))


class _Norm(Prox):
    def __init__(self, weight: float) -> None:
        self.weight = weight

    def __call__(self, x: Array, step: float) -> Array:
        length, cut = _norm(x), step * self.weight
        return x * (1 - cut / length if length > cut else 0.0)

    def value(self, x: Array) -> float:
        return self.weight * _norm(x)


class GroupL2(Product):
    """`weight·Σ ‖x_g‖` over consecutive groups of the given `sizes`."""

    def __init__(self, sizes: Sequence[int], weight: float = 1.0) -> None:
        check_positive("weight", weight, or_zero=True)
        super().__init__([(_Norm(weight), size) for size in sizes])
