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
    """The proximal map of a convex function `r`. Your own needs only `__call__`."""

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

    def grouped(self, dimension: int) -> Grouped | None:
        """The same for the wider form."""
        terms = self.coordinatewise(dimension)
        return terms and Grouped(terms, np.arange(dimension + 1))

    def conic(self, dimension: int) -> Conic | None:
        """The same for the form with cones."""
        terms = self.coordinatewise(dimension)
        return terms and Conic(terms, np.empty((0, 2), np.int64))
