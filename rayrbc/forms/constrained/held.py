"""A whole program in one process, in its natural units and as an interior-point method takes it."""

from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.forms.constrained.hessian import joined_groups
from rayrbc.forms.constrained.part import NO_BOUND, ProgramPart
from rayrbc.linalg.slabs import scaled
from rayrbc.pieces.cones import Cones
from rayrbc.solvers.interior_point import QuadraticProgram


class HeldProgram:
    """It has no fixed variables, and two for each that may cross the kink of an `l1` cost."""

    def __init__(self, shards: list[tuple[Any, ...]], *of_rows: Vector) -> None:
        """From each shard's `data_of`, and the judge's `rhs`, `amounts` and `prices`."""
        matrices, couplings, cones, *vectors = zip(*shards, strict=True)
        rhs, amounts, self.prices = of_rows
        linear, l1, l2, lower, upper, lengths, slopes = map(np.concatenate, vectors)
        matrix, hessian = _joined(matrices), _diagonal(l2)
        if couplings[0] is not None:
            hessian = hessian + _joined(couplings)
            # The Hessian stays symmetric if the variables that it joins share the objective's unit.
            groups = joined_groups(hessian, matrix)
            logarithms = np.log(np.concatenate([lengths * slopes, amounts * self.prices]))
            worths = np.exp(np.bincount(groups, logarithms) / np.bincount(groups))[groups]
            slopes, self.prices = worths[: len(l2)] / lengths, worths[len(l2) :] / amounts

        self.fixed, moving = np.where(lower < upper, 0.0, lower), np.flatnonzero(lower < upper)
        is_split = (l1 > 0) & (lower < 0) & (upper > 0)
        self.columns = at = np.concatenate([moving, np.flatnonzero(is_split)])
        is_positive = (np.arange(len(at)) < len(moving)) & (upper[at] > 0)
        lower = np.where(is_split[at] & is_positive, 0.0, lower[at])
        upper = np.where(is_split[at] & ~is_positive, 0.0, upper[at])
        cost = (linear + hessian @ self.fixed)[at] + np.where(is_positive, l1[at], -l1[at])
        rhs, self.lengths = rhs - matrix @ self.fixed, lengths[at]
        if not np.array_equal(at, np.arange(len(linear))):
            matrix, hessian = matrix[:, at], hessian[:, at][at]
        self.cones = _among(at, cones, lengths)
        self.even = QuadraticProgram(
            scaled(matrix, 1 / amounts, self.lengths),
            rhs / amounts,
            scaled(hessian, 1 / slopes[at], self.lengths),
            cost / slopes[at],
            np.where(lower > -NO_BOUND, lower / self.lengths, -np.inf),
            np.where(upper < NO_BOUND, upper / self.lengths, np.inf),
        )

    def pair(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """In the variables and units of the sharded program."""
        x = self.fixed + np.bincount(self.columns, x * self.lengths, len(self.fixed))
        return x, y * self.prices


def data_of(part: ProgramPart) -> tuple[Any, ...]:
    matrix = scipy.sparse.csc_array(part.products.host)
    return matrix, part.hessian, _cones_of(part), *part.counted.terms, *part.units


def _cones_of(part: ProgramPart) -> Vector:
    """A row for each, with its first column, its size and its apex."""
    if not (cones := part.counted.cones):
        return np.empty((0, 3))
    return np.column_stack(
        [cones.firsts + part.span.start, cones.stops - cones.firsts, cones.apexes]
    )


def _among(columns: Indices, tables: tuple[Vector, ...], lengths: Vector) -> Cones | None:
    table = np.concatenate(tables)
    firsts, sizes = table[:, :2].T.astype(np.int64)
    places = np.empty(len(lengths), np.int64)
    places[columns] = np.arange(len(columns))
    starts, apexes = places[firsts], table[:, 2] / lengths[firsts]
    return Cones(starts, starts + sizes, apexes, np.ones(len(columns))).only(
        table[:, 2] > -NO_BOUND
    )


def _joined(columns: tuple[Matrix, ...]) -> Matrix:
    return columns[0] if len(columns) == 1 else scipy.sparse.hstack(columns, "csc")


def _diagonal(entries: Vector) -> Matrix:
    places = np.arange(len(entries) + 1)
    return scipy.sparse.csc_array((entries, places[:-1], places), (len(entries),) * 2)
