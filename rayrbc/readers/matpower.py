"""MATPOWER case files (format 2), read without executing them.

Assignments are evaluated in order, so the unit conversions at the end of a file apply. Any other
statement is refused with its line.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.files import PathLike, existing_file, line_error
from rayrbc.readers.matpower_arithmetic import Expression
from rayrbc.readers.matpower_syntax import NotUnderstood, Token, statements
from rayrbc.readers.text import read_text


def _numbered(names: str, numbers: list[int] | range) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's index functions return, in their order, which is not always that of the columns.
INDICES = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _numbered(
        "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]
    ),
}
COLUMNS = {name: number for names in INDICES.values() for name, number in names.items()}
LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4}
LABELS = ("bus_name", "gentype", "genfuel")  # they change no number


@dataclass(frozen=True)
class Table:
    """One of a case's matrices, which remembers the line of each row."""

    path: Path
    values: Matrix
    lines: list[int]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> Vector:
        """A column by MATPOWER's name for it; zeros if the file leaves it out."""
        there = COLUMNS[column] <= self.values.shape[1]
        return self.values[:, COLUMNS[column] - 1] if there else np.zeros(len(self))

    def where(self, chosen: ArrayLike) -> "Table":
        rows = np.flatnonzero(chosen).tolist()
        return Table(self.path, self.values[rows], [self.lines[row] for row in rows])

    def refuse(self, wrong: ArrayLike, cause: str) -> None:
        """Raise an error at the first row that is wrong, if there is one."""
        if np.any(wrong):
            raise line_error(self.path, self.lines[np.argmax(wrong)], cause)


@dataclass(frozen=True)
class Case:
    """A case after its conversions. `gencost` has no rows if the file has none."""

    base: float
    bus: Table
    gen: Table
    branch: Table
    gencost: Table


def read_matpower(path: PathLike) -> Case:
    file, script = existing_file(path), _Script()
    try:
        with np.errstate(all="ignore"):  # what comes of it is refused below, by its row
            for number, statement in enumerate(statements(read_text(file))):
                script.run(statement, first=number == 0)
    except NotUnderstood as error:
        raise line_error(file, error.line, str(error)) from None
    found = {name.partition(".")[2]: value for name, value in script.variables.items()}
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in found:
            raise InputError(f"{file} is no complete MATPOWER case: it never sets mpc.{name}.")
    base, tables = found["baseMVA"].ravel(), {}
    if base.size != 1 or not 0 < base[0] < np.inf:
        raise line_error(file, script.set_at["baseMVA"], "baseMVA must be one positive number.")
    for name, least in LEAST_COLUMNS.items():
        given = name in found and found[name].size
        values = found[name] if given else np.empty((0, least))
        table = Table(file, values, script.lines[name])
        table.refuse(table.values.shape[1] < least, f"a {name} row needs {least} columns or more.")
        tables[name] = table
    return Case(float(base[0]), **tables)


@dataclass
class _Script:
    """The variables of a case file, as its statements set them."""

    FIELDS = ("baseMVA", "areas", *LEAST_COLUMNS)

    case: str = "mpc"
    ended: bool = False
    variables: dict[str, Matrix] = field(default_factory=dict)
    set_at: dict[str, int] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=lambda: {n: [] for n in LEAST_COLUMNS})

    def run(self, statement: list[Token], first: bool) -> None:
        words, reader = [token.text for token in statement], Expression(statement, self.variables)
        if self.ended:
            raise reader.refuse("a statement after the function's end.")
        if words[0] == "function" and first:
            self._header(reader)
        elif words in (["end"], ["endfunction"], ["return"]):
            self.ended = True
        elif words == ["define_constants"]:
            self.variables |= {name: np.array([[float(n)]]) for name, n in COLUMNS.items()}
        elif words[0] == "[" and words[-1] in INDICES:
            self._name_columns(reader)
        elif "=" in words and statement[0].kind == "name" and statement[1].kind in "=.(":
            self._assign(reader)
        else:
            raise reader.refuse(
                f"the statement that starts with {words[0]!r} is not understood. Only "
                "assignments with plain arithmetic are; a case file is never executed."
            )

    def _header(self, reader: Expression) -> None:
        reader.expect("name")
        bracket = reader.take("[")
        self.case = reader.expect("name").text
        if bracket and not reader.take("]"):
            raise reader.refuse("this is MATPOWER's format 1. Save the case in format 2.")
        for kind in ("=", "name"):
            reader.expect(kind)
        if reader.take("("):
            reader.expect(")")
        reader.expect("end")

    def _name_columns(self, reader: Expression) -> None:
        reader.expect("[")
        names = []
        while token := reader.take("name", "~"):
            names.append(token.text)
            reader.take(",")
        for kind in ("]", "="):
            reader.expect(kind)
        numbers = INDICES.get(reader.expect("name").text, {}).values()
        reader.expect("end")
        if len(names) > len(numbers) or self.case in names:
            raise reader.refuse("these names do not fit what the index function returns.")
        self.variables |= {k: np.array([[float(n)]]) for k, n in zip(names, numbers, strict=False)}

    def _assign(self, reader: Expression) -> None:
        line, name = reader.next.line, reader.name()
        owner, _, part = name.partition(".")
        if owner == self.case and part in ("version", *LABELS):
            return self._label(reader, part)
        if (owner == self.case or part) and not (owner == self.case and part in self.FIELDS):
            raise NotUnderstood(line, f"{name} is not understood, and could change the case.")
        if reader.next.kind == "(":
            return self._assign_cells(reader, name)
        reader.expect("=")
        literal = reader.next.kind == "["
        value = self.variables[name] = reader.value().copy()
        reader.expect("end")
        self.set_at[part] = line
        known = literal and len(reader.row_lines) == len(value)
        self.lines[part] = reader.row_lines if known else [line] * len(value)

    def _assign_cells(self, reader: Expression, name: str) -> None:
        if name not in self.variables:
            raise reader.refuse(f"{name} is changed before it is set.")
        table = self.variables[name]
        cells = reader.cells(table)
        reader.expect("=")
        value = reader.value()
        reader.expect("end")
        if value.size != 1 and value.shape != table[cells].shape:
            raise reader.refuse(f"the shapes {table[cells].shape} and {value.shape} differ.")
        table[cells] = value

    def _label(self, reader: Expression, part: str) -> None:
        reader.expect("=")
        if part == "version":
            if reader.next.text.strip("'\"") != "2":
                raise reader.refuse("only MATPOWER's format 2 is understood.")
            reader.take("text", "number")
        else:
            reader.expect("{")
            while reader.take("text", ";", ","):
                pass
            reader.expect("}")
        reader.expect("end")
