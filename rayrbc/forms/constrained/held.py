"""A whole program in one process, in its natural units and as an interior-point method takes it."""

from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Matrix, Vector
from rayrbc.forms.constrained.part import NO_BOUND, ProgramPart
from rayrbc.forms.constrained.sharded_program import ShardedProgram
from rayrbc.linalg.sharded import each, gather
from rayrbc.linalg.slabs import scaled
from rayrbc.solvers.interior_point import QuadraticProgram


class HeldProgram:
    """It has no fixed variables, and two for each that may cross the kink of an `l1` cost."""

    def __init__(self, program: ShardedProgram) -> None:
        matrices, *vectors = zip(*gather(each(_data_of, program.parts)), strict=True)
        linear, l1, l2, lower, upper, lengths, slopes = map(np.concatenate, vectors)
        matrix, hessian = _joined(matrices), _diagonal(l2)
        self.parts, self.judge = program.parts, program.judge
        amounts, self.prices = map(self.judge.device.get, (self.judge.amounts, self.judge.prices))

        self.fixed, moving = np.where(lower < upper, 0.0, lower), np.flatnonzero(lower < upper)
        is_split = (l1 > 0) & (lower < 0) & (upper > 0)
        self.columns = at = np.concatenate([moving, np.flatnonzero(is_split)])
        is_positive = (np.arange(len(at)) < len(moving)) & (upper[at] > 0)
        lower = np.where(is_split[at] & is_positive, 0.0, lower[at])
        upper = np.where(is_split[at] & ~is_positive, 0.0, upper[at])
        cost = (linear + hessian @ self.fixed)[at] + np.where(is_positive, l1[at], -l1[at])
        rhs, self.lengths = program.rhs - matrix @ self.fixed, lengths[at]
        if not np.array_equal(at, np.arange(len(linear))):
            matrix, hessian = matrix[:, at], hessian[:, at][at]
        self.even = QuadraticProgram(
            scaled(matrix, 1 / amounts, self.lengths),
            rhs / amounts,
            scaled(hessian, 1 / slopes[at], self.lengths),
            cost / slopes[at],
            np.where(lower > -NO_BOUND, lower / self.lengths, -np.inf),
            np.where(upper < NO_BOUND, upper / self.lengths, np.inf),
        )

    def pair(self, x: Vector, y: Vector) -> tuple[Array, Array]:
        """As the sharded program has them."""
        x = self.fixed + np.bincount(self.columns, x * self.lengths, len(self.fixed))
        return each(_own, self.parts, x), self.judge.device.put(y * self.prices)


def _data_of(part: ProgramPart) -> tuple[Any, ...]:
    return scipy.sparse.csc_array(part.products.host), *part.counted.terms, *part.units


def _joined(columns: tuple[Matrix, ...]) -> Matrix:
    return columns[0] if len(columns) == 1 else scipy.sparse.hstack(columns, "csc")


def _diagonal(entries: Vector) -> Matrix:
    places = np.arange(len(entries) + 1)
    return scipy.sparse.csc_array((entries, places[:-1], places), (len(entries),) * 2)


def _own(part: ProgramPart, x: Vector) -> Array:
    return part.device.put(part.counted.clip(x[part.span]))
