"""What some columns of a program add to the optimality conditions of a pair `(x, y)`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.constrained.reach import Reach, added


class Sums(NamedTuple):
    plain_objective: float  # without the users' functions, whose values may be missing or offset
    plain_terms: float
    complementarity: float
    tilt: float  # the dual residual times `x`
    squared_tilts: float
    squared_residual: float
    squared_pull: float
    squared_size: float
    opaque_terms: float  # slopes times distances, which stand in for the users' functions
    opaque_value: float


class Peaks(NamedTuple):
    """In natural units, but for those in the user's units."""

    relative_residual: float  # over the terms of its own column
    top_residual: float
    top_pull: float
    top_size: float
    relative_excess: float  # over a bound
    users_residual: float
    users_excess: float


class Survey(NamedTuple):
    image: Vector  # Ax
    terms: Vector  # |A||x|
    sums: Sums
    peaks: Peaks


def combined(surveys: Sequence[Survey], reaches: Sequence[Reach], height: int) -> Survey:
    """The survey of all columns."""
    if len(surveys) == 1:
        return surveys[0]
    images, terms, sums, peaks = zip(*surveys, strict=True)
    totals = Sums(*np.sum(sums, axis=0).tolist()), Peaks(*np.max(peaks, axis=0).tolist())
    return Survey(added(images, reaches, height), added(terms, reaches, height), *totals)


class Rows(NamedTuple):
    """What `Ax - b` comes to, less its rounding."""

    relative_violation: float
    worth: float  # at the prices; terms that happen to cancel still count
    norm: float  # in natural units
    large: float  # the largest demand or room that is in use
