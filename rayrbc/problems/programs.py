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
    """A linear or convex quadratic program from an MPS, QPS or LP file.

    The file may be compressed with gzip, bzip2 or xz. Its content tells the format, whatever its
    name. HiGHS parses it, but takes no part in the solving. The solution's `x` and `y` are in the
    file's order. A run of the command also writes two tables:

    - `variables.csv` has the columns `name`, `value`, `lower`, `upper` and `reduced_cost`.
    - `constraints.csv` has the columns `name`, `value`, `lower`, `upper` and `dual`.

    `dual` and `reduced_cost` are the derivatives of the optimal objective with respect to the
    active limit or bound, with the same signs as in HiGHS. So `dual` is `-y` when minimising, and
    `y` when maximising. Rows that contradict each other make the program `infeasible`.

    **What is read**

    - Ranges on rows, maximisation, a constant in the objective, and a convex Hessian. `constrained`
      says how convexity is tested.
    - MPS sections in any order, even if a section appears several times. The first row of type `N`
      is the objective, and any others are left out with a note. A `$` comment after an entry is
      ignored.
    - A first line `*SENSE:Maximize`, as PuLP writes it. A file without a sense is minimised. GLPK's
      MPS files never have one, so they get a note.
    - LP names with indices, such as `x[0]` or `flow[a,b]`, and LP rows with two limits, such as
      `4 <= a + b <= 9`. Rows without a name are called `R1`, `R2` and so on, by their position.
      Repeated terms in an LP row or objective are added up.
    - Tiny entries, which HiGHS alone would drop. A limit of 1e20 or more means no limit.

    The constant that GLPK writes as a comment in an LP file gets a note, and is not part of the
    reported objective. A variable that is in no row and has no cost also gets a note, because its
    name may be misspelt.

    **What is refused**

    - Integer and semi-continuous variables, unless you set `relax`.
    - Quadratic rows, cones, special ordered sets, piecewise-linear objectives, and indicator, lazy
      or general constraints.
    - What HiGHS would silently skip or merge: an MPS entry that is given twice or without its
      number, a second set of right-hand sides, ranges or bounds, two senses, entries after
      `ENDATA`, an MPS bound on an unknown column, and a constant on the left side of a row. The
      error names the line.
    - An upper bound below the lower bound, which is 0 unless the file gives another.
    - A file that lacks its closing `ENDATA` or `End`, because it may have been cut short.
    - A file that is nearly all comments and empty lines. The limit is 2,000,000 of them, plus ten
      for each line of data.

    Args:
        file: The path of the file.
        relax: Whether to solve the relaxation, in which integer and semi-continuous variables take
            real values. In an MPS file, a variable between integer `MARKER` lines that has no
            bounds lies between 0 and 1.
        blocks: The number of blocks of variables, or a list of their sizes. The default is 20, or
            more for many workers.
        maximize: True maximises and False minimises, whatever the file says. By default the file
            decides.

    Returns:
        A `LinearlyConstrained` problem. That class lists what the result holds.

    Examples:
        >>> from pathlib import Path
        >>> import rayrbc
        >>> _ = Path("plan.lp").write_text('''Maximize
        ...  3 chairs + 5 tables
        ... Subject To
        ...  wood: chairs + 2 tables <= 14
        ...  hours: chairs + tables <= 10
        ... End''')
        >>> result = rayrbc.solve(rayrbc.problems.program("plan.lp"))
        >>> result.x.round(4).tolist(), round(result.objective, 4)
        ([6.0, 4.0], 38.0)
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
