"""The tree of a MATPOWER case, and its branches as seen from the substations."""

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.problems.feeders.branches import Branches
from rayrbc.problems.feeders.network import NotRadial, orient
from rayrbc.readers.matpower_case import Case, CaseTable


def read_branches(case: Case, numbers: Indices, roots: Indices) -> tuple[Indices, Branches]:
    """Each bus's parent, and the closed branches."""
    status = case.branch["BR_STATUS"]
    case.branch.refuse(~np.isin(status, (0, 1)), "a branch's status must be 0 or 1.")
    table, conductance = case.branch.where(status == 1), case.branch_conductance[status == 1]
    table.check_finite("BR_R BR_X BR_B TAP SHIFT")
    table.refuse(table["BR_R"] < 0, "a negative resistance is not modelled.")
    table.refuse(table["RATE_A"] < 0, "RATE_A must be positive, or 0 for no limit.")
    tap = np.where(table["TAP"] == 0, 1.0, table["TAP"])
    table.refuse((tap < 1e-3) | (tap > 1e3), "TAP must be a ratio in per unit, or 0 for a line.")
    start, end = (table.positions(column, numbers) for column in ("F_BUS", "T_BUS"))
    parents = _parents(case, table, numbers, np.c_[start, end], roots)

    outward = (parents[end] == start)[:, None]
    ratios = np.c_[np.ones(len(table)), tap * np.exp(1j * np.radians(table["SHIFT"]))]
    limits = _angle_limits(table)
    branches = Branches(
        buses=np.where(outward[:, 0], end, start),
        impedance=table["BR_R"] + 1j * table["BR_X"],
        shunt=conductance + 1j * table["BR_B"],
        ratios=np.where(outward, ratios, ratios[:, ::-1]),  # the tap is at F_BUS
        rating=np.where(table["RATE_A"] == 0, np.inf, table["RATE_A"]),  # NaN is a placeholder
        angle_limits=np.where(outward, limits, -limits[:, ::-1]),
    )
    table.refuse(
        (branches.impedance == 0) & ~np.isin(np.arange(len(table)), branches.leaders()),
        "this branch and a parallel one have no impedance, so nothing decides their flows.",
    )
    return parents, branches.take(np.argsort(branches.buses, kind="stable"))


def _parents(
    case: Case, table: CaseTable, numbers: Indices, ends: Indices, roots: Indices
) -> Indices:
    try:
        return orient(numbers, ends, roots)
    except NotRadial as fault:
        if fault.branch is not None:
            raise table.error(fault.branch, str(fault)) from None
        raise case.bus.error(fault.bus, str(fault)) from None


def _angle_limits(table: CaseTable) -> Vector:
    limits = table.limits("ANGMIN", "ANGMAX")
    free = (limits * [-1, 1] >= 360) | ~limits.any(axis=1, keepdims=True)
    return np.where(free, [-np.inf, np.inf], limits)
