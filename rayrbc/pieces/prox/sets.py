"""Projections on sets that tie coordinates together."""

import math
from functools import lru_cache

import numpy as np

from rayrbc.core.arrays import Array, Vector, as_vector, like, namespace, read_only
from rayrbc.core.errors import check_positive
from rayrbc.linalg.fused import fused
from rayrbc.pieces.prox.base import Conic, Coordinatewise, Prox


def norm(x: Array) -> float:
    return math.sqrt(float(x @ x))


class Simplex(Prox):
    """The constraint that `x ≥ 0` and `sum(x) = total`.

    Args:
        total: The sum, which must be positive.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import Simplex
        >>> Simplex()(np.array([1.0, 0.5, -1.0]), 1.0).tolist()
        [0.75, 0.25, 0.0]
    """

    def __init__(self, total: float = 1.0) -> None:
        check_positive("total", total)
        self.total = total

    def __call__(self, x: Array, step: float) -> Array:
        xp = namespace(x)
        sums = xp.cumulative_sum(xp.flip(xp.sort(x)))
        counts = xp.arange(1, x.shape[0] + 1, dtype=xp.float64, device=x.device)
        return _above(x, xp.max(_mean_excess(sums, self.total, counts)))


@fused
def _mean_excess(sums: Array, total: float, counts: Array) -> Array:
    return (sums - total) / counts


@fused
def _above(x: Array, level: Array) -> Array:
    return namespace(x).maximum(x - level, 0.0)


class Ball(Prox):
    """The constraint `‖x - center‖ ≤ radius`, in the Euclidean norm.

    Args:
        radius: A positive number.
        center: A vector as long as `x`. The default is the origin.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import Ball
        >>> Ball(radius=5.0)(np.array([6.0, 8.0]), 1.0).tolist()
        [3.0, 4.0]
    """

    def __init__(self, radius: float = 1.0, center: Vector | None = None) -> None:
        check_positive("radius", radius)
        self.radius = radius
        self.center = np.zeros(1) if center is None else as_vector("center", center)
        self.dimension = None if center is None else self.center.size

    def __call__(self, x: Array, step: float) -> Array:
        center = like(self.center, x)
        return center + (x - center) * (self.radius / max(norm(x - center), self.radius))


class HalfSpace(Prox):
    """The constraint `normal·x ≤ bound`.

    Args:
        normal: A nonzero vector as long as `x`.
        bound: A number.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import HalfSpace
        >>> HalfSpace([1.0, 1.0], bound=2.0)(np.array([3.0, 1.0]), 1.0).tolist()
        [2.0, 0.0]
    """

    def __init__(self, normal: Vector, bound: float = 0.0) -> None:
        self.normal, self.bound = (
            as_vector("normal", normal),
            float(as_vector("bound", bound, 1)[0]),
        )
        check_positive("The length of normal", norm(self.normal))
        self.dimension = self.normal.size

    def __call__(self, x: Array, step: float) -> Array:
        normal = like(self.normal, x)
        return x - normal * (max(float(normal @ x) - self.bound, 0.0) / float(normal @ normal))


class SecondOrderCone(Prox):
    """The constraint `‖x[1:]‖ ≤ x[0]`.

    A `Product` puts several cones side by side. In a `LinearlyConstrained` problem, a cone's
    coordinates must have the same `curvature` and lie in one block, as they do by default. They are
    scaled together, so give them comparable sizes. To require that `b - Ax` lies in a cone, write
    `Ax + s = b` in consecutive rows, and put the cone on the new variables `s`.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import SecondOrderCone
        >>> SecondOrderCone()(np.array([0.0, 6.0, 8.0]), 1.0).tolist()
        [5.0, 3.0, 4.0]
    """

    def __call__(self, x: Array, step: float) -> Array:
        xp = namespace(x)
        height, width = float(x[0]), norm(x[1:]) if x.shape[0] > 1 else 0.0
        if width <= abs(height):
            return x if height >= 0 else xp.zeros_like(x)
        middle = (height + width) / 2
        return xp.concat([like([middle], x), x[1:] * (middle / width)])

    def conic(self, dimension: int) -> Conic:
        return _one_cone(dimension)


@lru_cache(maxsize=64)  # a program may have millions, of a few sizes
def _one_cone(dimension: int) -> Conic:
    has_tail = dimension > 1
    terms = 0.0, 0.0, -np.inf if has_tail else 0.0, np.inf
    ranges = read_only(np.array([[0, dimension]], np.int64)[: int(has_tail)])
    return Conic(Coordinatewise(*(np.broadcast_to(term, dimension) for term in terms)), ranges)
