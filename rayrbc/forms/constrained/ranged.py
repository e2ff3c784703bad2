"""Rows with lower and upper limits, as equations with slack variables."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.blocks import Partition
from rayrbc.core.errors import InputError
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.forms.constrained.files import FileMatrix
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.pieces.prox import Box, Product, Prox, SecondOrderCone


class Ranged(LinearlyConstrained):
    """`min cᵀx + curvature/2·‖x‖²` with `limits` on `Ax` and `bounds` on `x`.

    A row `i` whose limits differ becomes `A_i·x + s_i = b_i`, where `b_i` is the limit nearer to
    zero. `cones` are the sizes of second-order cones that hold the slacks of the last rows, which
    have an upper limit alone.
    """

    exact = True

    def __init__(
        self,
        matrix: Matrix | Streamed,
        limits: tuple[Vector, Vector],
        bounds: tuple[Vector, Vector],
        costs: tuple[Vector, Vector],
        blocks: int | Sequence[int] | None = None,
        cones: Sequence[int] = (),
    ) -> None:
        if not matrix.shape[0]:  # the form needs a row
            matrix = scipy.sparse.csc_array((1, matrix.shape[1]))
            limits = np.full(1, -np.inf), np.full(1, np.inf)
        (least, most), (height, width) = limits, matrix.shape
        for row in np.flatnonzero((least > most) | (least == np.inf) | (most == -np.inf))[:1]:
            raise InputError(
                f"No number lies between the limits {least[row]:g} and {most[row]:g} of row "
                f"{row + 1} (counting from 1)."
            )
        rhs = np.nan_to_num(np.where(abs(least) < abs(most), least, most), posinf=0.0)
        self.ranged = ranged = np.flatnonzero(least < most)
        slacks = scipy.sparse.eye_array(height, format="csc")[:, ranged]
        if isinstance(matrix, Streamed):
            matrix = FileMatrix(matrix, slacks)
        elif ranged.size:
            matrix = scipy.sparse.hstack([scipy.sparse.csc_array(matrix), slacks], "csc")
        if blocks is not None and np.ndim(blocks) and ranged.size:  # the slacks are one more
            blocks = [*Partition(width, blocks).sizes.tolist(), len(ranged)]
        lower = np.r_[bounds[0], (rhs - most)[ranged]]
        upper, boxed = np.r_[bounds[1], (rhs - least)[ranged]], len(lower) - sum(cones)
        penalty: Prox = Box(lower[:boxed], upper[:boxed])
        if len(cones):
            penalty = Product([(penalty, boxed), *((SecondOrderCone(), size) for size in cones)])
        super().__init__(
            matrix,
            rhs,
            cost=np.r_[costs[0], np.zeros(len(ranged))],
            curvature=np.r_[costs[1], np.zeros(len(ranged))],
            penalty=penalty,
            blocks=blocks,
        )
        self.answer_size = width

    def activities(self, x: Vector) -> Vector:
        """`Ax`, for the user's variables."""
        return np.asarray((self.file or self.matrix) @ np.r_[x, np.zeros(len(self.ranged))])

    def lift(self, x: Vector) -> Vector:
        slacks, size = (self.rhs - self.activities(x))[self.ranged], self.answer_size
        lifted = np.r_[x, np.clip(slacks, self.costs.lower[size:], self.costs.upper[size:])]
        return self.costs.cones.projected(lifted) if self.costs.cones else lifted
