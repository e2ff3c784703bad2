"""A program with a Hessian that couples variables, for block methods, whose costs are separable."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.forms.constrained.answer import Answer
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.linalg.square_root import square_root
from rayrbc.pieces.prox import Product


class Lifted(LinearlyConstrained):
    """The Hessian is `RᵀR`, and the last rows are `Rx + s = 0`, with the cost `‖s‖²/2`.

    That is for the method alone. The judge and the objective go by the Hessian itself.
    """

    def __init__(self, coupled: LinearlyConstrained) -> None:
        assert coupled.hessian
        given, is_coupled = coupled.hessian.given, coupled.hessian.is_coupled
        if not (found := square_root(given[is_coupled][:, is_coupled])):
            raise InputError("The objective must be convex, and its Hessian is indefinite.")
        # A row and a slack that only stand in for missing ones are left out.
        height = coupled.answer.rows
        self._width = width = coupled.partition.dimension - (len(coupled.rhs) - height)
        selection = scipy.sparse.eye_array(len(is_coupled), width, format="csr")[is_coupled]
        self._coupled, self._root, costs = coupled, found[0] @ selection, coupled.costs
        rank, blocks = self._root.shape[0], coupled._named_blocks
        if blocks is not None and np.ndim(blocks):  # the slacks and `s` are one block
            own = coupled.partition.sizes[coupled.partition.bounds[1:] <= coupled.answer_size]
            blocks = [*own.tolist(), width + rank - int(own.sum())]
        rows = scipy.sparse.csc_array(coupled.matrix)[:height, :width]
        penalty = coupled._penalty.restrict(slice(0, width), len(is_coupled))
        super().__init__(
            scipy.sparse.block_array([[rows, None], [self._root, scipy.sparse.eye_array(rank)]]),
            np.r_[coupled.rhs[:height], np.zeros(rank)],
            cost=np.r_[costs.linear[:width], np.zeros(rank)],
            curvature=np.r_[costs.l2[:width], np.ones(rank)],
            penalty=Product([(penalty, width), (None, rank)]),
            blocks=blocks,
        )
        self.answer_size, self.exact = coupled.answer_size, coupled.exact
        self.original = coupled.original

    @property
    def answer(self) -> Answer:
        return self._coupled.answer

    def inputs(self) -> dict[str, object]:
        return self._coupled.inputs() | {"blocks": self.partition}

    def lift(self, x: Vector) -> Vector:
        x = self._coupled.lift(x)[: self._width]
        return np.r_[x, -(self._root @ x)]

    def lift_prices(self, x: Vector, y: Vector) -> Vector:
        return np.r_[y, self._root @ x[: self._width]]
