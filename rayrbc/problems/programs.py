"""Linear and quadratic programs from files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rayrbc.core.csv_tables import write_table
from rayrbc.core.errors import check_flags
from rayrbc.core.result import Result
from rayrbc.forms.constrained.answer import Answer
from rayrbc.forms.constrained.ranged import Ranged
from rayrbc.readers.files import PathLike
from rayrbc.readers.programs import ProgramFile, read_program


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
    def __init__(self, given: ProgramFile, blocks: int | Sequence[int] | None) -> None:
        self.given, self.sign = given, -1.0 if given.maximises else 1.0
        self.notes = list(given.notes)
        costs = self.sign * given.cost, np.zeros(len(given.cost))
        super().__init__(given.matrix, given.limits, given.bounds, costs, blocks)
        if given.hessian.nnz:
            self.take_hessian(self.sign * given.hessian, given.column_names)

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
