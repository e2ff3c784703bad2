"""What a proximal map is, and its form as plain numbers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector


class Coordinatewise(NamedTuple):
    """`l1·|x| + l2/2·x²` on `lower ≤ x ≤ upper`, for each coordinate: what compiled code takes."""

    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector


class Grouped(NamedTuple):
    """The same with `l1·‖x_g‖` for consecutive groups, whose members have the same terms.

    A group of several has no bound but perhaps a lower one of 0.
    """

    terms: Coordinatewise
    bounds: Indices


class Conic(NamedTuple):
    """The same, with second-order cones on ranges in which those terms do nothing."""

    terms: Coordinatewise
    ranges: Indices  # a row for each cone, with its first coordinate and its stop


class Prox(ABC):
    """The base class of proximal maps. Subclass it for a penalty or a constraint of your own.

    A subclass needs only `__call__`. Add `value` to have the penalty counted in the reported
    objective, and `restrict` if the map can act on each block separately.
    `rayrbc.checks.check_prox` tests a map.

    A PyProximal operator needs no subclass, and its own value is counted in the objective. If you
    put a constraint inside a PyProximal sum or stack, PyProximal gives it the value 1 where it
    holds. That shifts the reported objective, but not the solution.

    Attributes:
        dimension: The length that `x` must have, or None if any length will do.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import Prox
        >>> class LogBarrier(Prox):
        ...     def __call__(self, x, step):
        ...         return (x + np.sqrt(x * x + 4 * step)) / 2
        ...
        ...     def value(self, x):
        ...         return -np.log(x).sum()
        >>> LogBarrier()(np.array([0.0, 3.0]), 4.0).tolist()
        [2.0, 4.0]
    """

    dimension: int | None = None  # the length that `x` must have, if it is fixed

    def __init_subclass__(cls) -> None:
        """A user's new map is not run or judged by the numbers that describe its parent's."""
        if "__call__" in vars(cls) and not cls.__module__.startswith("rayrbc."):
            for name in ("restrict", "coordinatewise", "grouped", "conic"):
                owner = next(base for base in cls.__mro__ if name in vars(base))
                if owner.__module__.startswith("rayrbc."):
                    setattr(cls, name, vars(Prox)[name])

    @abstractmethod
    def __call__(self, x: Array, step: float) -> Array:
        """Return the `u` that minimises `step·r(u) + ‖u - x‖²/2`.

        Args:
            x: The point, as a vector.
            step: A positive step size.
        """

    def value(self, x: Array) -> float:
        """Return `r(x)` for the reported objective. A constraint counts as 0.

        Args:
            x: The point, as a vector.
        """
        return 0.0

    def restrict(self, rows: slice, dimension: int) -> "Prox | None":
        """Return the map that acts on `x[rows]` alone, or None if `r` couples those to others.

        Args:
            rows: A slice of consecutive coordinates.
            dimension: The length of all of `x`.
        """
        return self if rows.stop - rows.start == dimension else None

    def coordinatewise(self, dimension: int) -> Coordinatewise | None:
        """Describe `r` to compiled code as an elastic net with bounds, or return None.

        Only the built-in maps need to define this.

        Args:
            dimension: The length of `x`.
        """
        return None

    def grouped(self, dimension: int) -> Grouped | None:
        """Like `coordinatewise`, but the description may also have norms of groups.

        Args:
            dimension: The length of `x`.
        """
        terms = self.coordinatewise(dimension)
        return terms and Grouped(terms, np.arange(dimension + 1))

    def conic(self, dimension: int) -> Conic | None:
        """Like `coordinatewise`, but the description may also have second-order cones.

        Args:
            dimension: The length of `x`.
        """
        terms = self.coordinatewise(dimension)
        return terms and Conic(terms, np.empty((0, 2), np.int64))
