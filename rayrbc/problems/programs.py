"""Linear and quadratic programs from files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.csv_tables import write_table
from rayrbc.core.errors import InputError, check_flags
from rayrbc.core.result import Result
from rayrbc.forms.constrained.answer import Answer
from rayrbc.forms.constrained.convexity import is_rounded_convex
from rayrbc.forms.constrained.quadratic import Quadratic
from rayrbc.forms.constrained.ranged import Ranged
from rayrbc.linalg.square_root import ARITHMETIC_SHIFT, square_root
from rayrbc.readers.files import PathLike
from rayrbc.readers.programs import ProgramFile, read_program

NOTABLE_SHIFT = 1e-10


def program(
    file: PathLike,
    relax: bool = False,
    blocks: int | Sequence[int] | None = None,
    maximize: bool | None = None,
) -> "FiledProgram":
    """The linear or convex quadratic program in an MPS, QPS or LP file, which may be compressed.

    `x` and `y` are in the file's order. `relax` lets integer variables take real values.
    `maximize` overrides the sense that the file states.
    """
    check_flags(relax=relax)
    check_flags(maximize=maximize, or_none=True)
    return FiledProgram(read_program(file, relax, maximize), blocks)


class FiledProgram(Ranged):
    """Where the Hessian couples variables it is `RᵀR`, and the rows of `R` follow the file's.

    That is for the methods alone. The judge and the objective go by the file's Hessian.
    """

    def __init__(self, given: ProgramFile, blocks: int | Sequence[int] | None) -> None:
        self.given, self.sign = given, -1.0 if given.maximises else 1.0
        self.notes = list(given.notes)
        curvature, root = self._separated(self.sign * given.hessian)
        if not root.shape[0] + len(given.row_names):  # the form needs a row
            root = scipy.sparse.csc_array((1, len(curvature)))
        free = np.full(root.shape[0], np.inf)
        super().__init__(
            scipy.sparse.vstack([given.matrix, root], "csc"),
            (np.r_[given.limits[0], -free], np.r_[given.limits[1], free]),
            given.bounds,
            (self.sign * given.cost, curvature),
            blocks,
            np.r_[np.zeros(len(given.row_names)), np.ones(len(free))],
        )

    def _separated(self, hessian: Matrix) -> tuple[Vector, Matrix]:
        """The curvature of the variables that are on their own, and `R` for the others."""
        diagonal = hessian.diagonal()
        is_coupled = np.diff(hessian.indptr) > (diagonal != 0)
        for at in np.flatnonzero((diagonal < 0) | (is_coupled & (diagonal == 0)))[:1]:
            raise self._not_convex(f", as its terms in {self.given.column_names[at]!r} show")
        coupled = np.flatnonzero(is_coupled)
        if not coupled.size:
            return diagonal, scipy.sparse.csc_array((0, len(diagonal)))
        if not (found := square_root(hessian[coupled][:, coupled])):
            raise self._not_convex(", since its Hessian is indefinite")
        root, shift = found
        if shift > NOTABLE_SHIFT:
            self.notes = [
                *self.notes,
                f"The Hessian falls short of convex by less than {shift:g} of its diagonal.",
            ]
        shift = shift if shift > ARITHMETIC_SHIFT else 0.0
        is_convex = not shift or is_rounded_convex(hessian[coupled][:, coupled])
        self.original = self._as_given(hessian, shift, is_convex)
        selection = scipy.sparse.eye_array(len(diagonal), format="csr")[coupled]
        return diagonal * ~is_coupled, root @ selection

    def _as_given(self, hessian: Matrix, shift: float, is_convex: bool) -> Quadratic:
        given, matrix, limits = self.given, self.given.matrix, self.given.limits
        if not given.row_names:  # the form needs a row
            matrix = scipy.sparse.csc_array((1, len(given.cost)))
            limits = np.full(1, -np.inf), np.full(1, np.inf)
        separable = Ranged(
            matrix, limits, given.bounds, (self.sign * given.cost, hessian.diagonal())
        )
        padded = scipy.sparse.csr_array(hessian, copy=True)
        padded.resize((separable.partition.dimension,) * 2)
        return Quadratic(separable, padded, shift, is_convex, self.sign * given.constant)

    def _not_convex(self, reason: str) -> InputError:
        needed = "concave" if self.given.maximises else "convex"
        return InputError(f"The objective must be {needed}, and is not{reason}.")

    @property
    def answer(self) -> Answer:
        given, names = self.given, self.given.row_names
        return Answer(
            self.answer_size, len(names), list(self.notes), self.sign, given.constant, names
        )

    def inputs(self) -> dict[str, object]:
        given = self.given
        objective = given.cost, given.hessian, given.constant, given.maximises
        rest = {"objective": objective, "bounds": given.bounds, "blocks": self.partition}
        return {"matrix": given.matrix, "limits": given.limits, **rest}

    def lift_prices(self, x: Vector, y: Vector) -> Vector:
        return np.r_[y, self.activities(x[: self.answer_size])[len(y) :]]

    def write_outputs(self, result: Result, folder: Path) -> None:
        """Duals and reduced costs are the objective's slopes in the limit or bound that holds."""
        given, x, duals = self.given, result.x, 0.0 - self.sign * result.solution["y"]
        reduced = given.cost + given.hessian @ x - given.matrix.T @ duals
        write_table(
            folder / "variables.csv",
            ["name", "value", "lower", "upper", "reduced_cost"],
            zip(
                given.column_names, *(v.tolist() for v in (x, *given.bounds, reduced)), strict=True
            ),
        )
        of_rows = given.matrix @ x, *given.limits, duals
        write_table(
            folder / "constraints.csv",
            ["name", "value", "lower", "upper", "dual"],
            zip(given.row_names, *(v.tolist() for v in of_rows), strict=True),
        )
