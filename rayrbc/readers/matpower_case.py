"""The tables of a MATPOWER case, with the place in the file of each row."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.errors import InputError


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
FIELDS = ("baseMVA", "areas", "branch_g", *LEAST_COLUMNS)
HUGE = 1e12  # no quantity of a real network comes near it


@dataclass(frozen=True)
class CaseTable:
    """One of a case's matrices."""

    path: Path
    values: Matrix
    places: list[str]  # of the rows, such as "line 17"

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> Vector:
        """A column by MATPOWER's name for it; zeros if the file leaves it out."""
        there = COLUMNS[column] <= self.values.shape[1]
        return self.values[:, COLUMNS[column] - 1] if there else np.zeros(len(self))

    def take(self, rows: Indices | list[int]) -> "CaseTable":
        return CaseTable(self.path, self.values[rows], [self.places[row] for row in rows])

    def where(self, chosen: ArrayLike) -> "CaseTable":
        return self.take(np.flatnonzero(chosen))

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, {self.places[row]}: {cause}")

    def refuse(self, wrong: ArrayLike, cause: str) -> None:
        """Raise an error at the first row that is wrong, if there is one."""
        if np.any(wrong):
            raise self.error(int(np.argmax(wrong)), cause)

    def check_finite(self, columns: str) -> None:
        for column in columns.split():
            self.refuse(~(abs(self[column]) < HUGE), f"{column} is not finite, or absurdly large.")

    def limits(self, lower: str, upper: str) -> Vector:
        """Two columns that must leave some room."""
        fit = (self[lower] <= self[upper]) & (self[lower] < HUGE) & (self[upper] > -HUGE)
        self.refuse(~fit, f"no number lies between {lower} and {upper}.")
        return np.c_[self[lower], self[upper]]

    def positions(self, column: str, numbers: Indices) -> Indices:
        """Where the buses that a column names are among all."""
        self.refuse(~np.isin(self[column], numbers), f"{column} is not among the buses.")
        order = np.argsort(numbers)
        return order[np.searchsorted(numbers[order], self[column])]


@dataclass(frozen=True)
class Case:
    """A case after its conversions. `gencost` has no rows if the file has none."""

    base: float
    bus: CaseTable
    gen: CaseTable
    branch: CaseTable
    gencost: CaseTable
    branch_conductance: Vector  # pandapower's `branch_g`: iron losses, beside BR_B


def assembled(path: Path, found: dict[str, Matrix], places: dict[str, list[str]]) -> Case:
    """From a file's fields by name, and the places of their rows. An empty one has one place."""
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in found:
            raise InputError(f"{path} is no complete MATPOWER case: it never sets mpc.{name}.")

    def table(name: str, least: int = 0) -> CaseTable:
        if name not in found or not found[name].size:
            return CaseTable(path, np.empty((0, least)), places.get(name, []))
        given = CaseTable(path, found[name], places[name])
        given.refuse(found[name].shape[1] < least, f"a {name} row needs {least} columns or more.")
        return given

    base = found["baseMVA"].ravel()
    if base.size != 1 or not 0 < base[0] < np.inf:
        raise table("baseMVA").error(0, "baseMVA must be one positive number.")
    tables = {name: table(name, least) for name, least in LEAST_COLUMNS.items()}
    count, given = len(tables["branch"]), table("branch_g")
    conductance = given.values.ravel() if len(given) else np.zeros(count)
    given.refuse(
        len(conductance) != count or not (abs(conductance) < HUGE).all(),
        f"branch_g needs one finite number for each of the {count} branches.",
    )
    return Case(float(base[0]), **tables, branch_conductance=conductance)


def not_understood(field: str) -> str:
    return f"{field} is not understood, and could change the case."
