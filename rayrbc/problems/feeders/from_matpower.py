"""A feeder from a MATPOWER case. What the model does not cover is refused with its line."""

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import InputError
from rayrbc.problems.feeders.network import Feeder, Substations, orient
from rayrbc.readers.files import PathLike
from rayrbc.readers.matpower import Case, Table, read_matpower

REFERENCE = 3
POLYNOMIAL = 2
HUGE = 1e12  # no quantity of a real network comes near it


def matpower_feeder(path: PathLike) -> Feeder:
    case = read_matpower(path)
    bus = case.bus
    _check_buses(bus)
    numbers, roots = bus["BUS_I"].astype(np.int64), np.flatnonzero(bus["BUS_TYPE"] == REFERENCE)
    if not roots.size:
        raise InputError(f"{path} has no reference bus (type 3) to serve as the substation.")
    branch = _closed_branches(case.branch)
    ends = np.c_[*(_positions(numbers, branch, column) for column in ("F_BUS", "T_BUS"))]
    try:
        parents, branches = orient(numbers, ends, roots)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    def by_bus(column: str) -> Vector:
        return np.r_[branch[column], 0.0][branches]

    return Feeder(
        numbers=numbers,
        parents=parents,
        base=case.base,
        resistance=by_bus("BR_R"),
        reactance=by_bus("BR_X"),
        charging=by_bus("BR_B"),
        rating=np.where(by_bus("RATE_A") > 0, by_bus("RATE_A"), np.inf),
        load=bus["PD"][:, None],
        reactive_load=bus["QD"][:, None],
        conductance=bus["GS"],
        susceptance=bus["BS"],
        voltage_limits=np.c_[bus["VMIN"], bus["VMAX"]],
        substations=_substations(case, numbers, roots),
    )


def _check_finite(table: Table, columns: str) -> None:
    for column in columns.split():
        table.refuse(~(abs(table[column]) < HUGE), f"{column} is not finite, or absurdly large.")


def _check_limits(table: Table, lower: str, upper: str) -> None:
    fit = (table[lower] <= table[upper]) & (table[lower] < HUGE) & (table[upper] > -HUGE)
    table.refuse(~fit, f"no number lies between {lower} and {upper}.")


def _repeated(values: Vector | Indices) -> NDArray[np.bool_]:
    return ~np.isin(np.arange(len(values)), np.unique(values, return_index=True)[1])


def _check_buses(bus: Table) -> None:
    _check_finite(bus, "BUS_I PD QD GS BS VMIN VMAX")
    bus.refuse(bus["BUS_I"] % 1 != 0, "a bus number must be a whole number.")
    bus.refuse(_repeated(bus["BUS_I"]), "this bus number is used twice.")
    bus.refuse(bus["BUS_TYPE"] == 4, "this bus is isolated (type 4), and has no price. Remove it.")
    bus.refuse(~np.isin(bus["BUS_TYPE"], (1, 2, REFERENCE)), "a bus's type must be 1, 2 or 3.")
    _check_limits(bus, "VMIN", "VMAX")
    bus.refuse((bus["VMIN"] < 0) | (bus["VMAX"] == 0), "voltage limits must be positive.")


def _closed_branches(branch: Table) -> Table:
    branch.refuse(~np.isin(branch["BR_STATUS"], (0, 1)), "a branch's status must be 0 or 1.")
    branch = branch.where(branch["BR_STATUS"] == 1)
    _check_finite(branch, "BR_R BR_X BR_B")
    branch.refuse(branch["BR_R"] < 0, "a negative resistance is not modelled.")
    branch.refuse(~(branch["RATE_A"] >= 0), "RATE_A must be positive, or 0 for no limit.")
    branch.refuse(~np.isin(branch["TAP"], (0, 1)), "a tap ratio other than 1 is not modelled.")
    branch.refuse(branch["SHIFT"] != 0, "a phase shift is not modelled.")
    least, most = branch["ANGMIN"], branch["ANGMAX"]
    free = ((least <= -360) & (most >= 360)) | ((least == 0) & (most == 0))
    branch.refuse(~free, "limits on the angle difference are not modelled. Use -360 and 360.")
    return branch


def _positions(numbers: Indices, table: Table, column: str) -> Indices:
    table.refuse(~np.isin(table[column], numbers), f"{column} is not among the buses.")
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers[order], table[column])]


def _substations(case: Case, numbers: Indices, roots: Indices) -> Substations:
    _check_finite(case.gen, "GEN_STATUS")
    running = case.gen["GEN_STATUS"] > 0
    gen = case.gen.where(running)
    buses = _positions(numbers, gen, "GEN_BUS")
    gen.refuse(
        ~np.isin(buses, roots) | _repeated(buses),
        "only one generator at each reference bus is modelled. Take this one out of service, "
        "and give it to an aggregator in a YAML case.",
    )
    case.bus.where(case.bus["BUS_TYPE"] == REFERENCE).refuse(
        ~np.isin(roots, buses), "this reference bus has no generator in service."
    )
    _check_limits(gen, "PMIN", "PMAX")
    _check_limits(gen, "QMIN", "QMAX")
    gen.refuse(gen["PC1"] != gen["PC2"], "a PQ capability curve is not modelled.")
    fixed, price, quadratic = _costs(case.gencost, running).T
    limits = np.array([np.c_[gen["PMIN"], gen["PMAX"]], np.c_[gen["QMIN"], gen["QMAX"]]])
    active, reactive = np.where(abs(limits) < HUGE, limits, np.copysign(np.inf, limits))
    return Substations(buses, active, reactive, price[:, None], quadratic[:, None], fixed.sum())


def _costs(gencost: Table, running: NDArray[np.bool_]) -> Vector:
    """A row of three coefficients for each generator in service, the constant first."""
    if not len(gencost):
        return np.tile([0.0, 1.0, 0.0], (running.sum(), 1))
    gencost.refuse(
        len(gencost) != len(running),
        f"gencost has {len(gencost)} rows for {len(running)} generators. Each needs one; costs of "
        "reactive power are not modelled.",
    )
    gencost = gencost.where(running)
    gencost.refuse(
        gencost["MODEL"] != POLYNOMIAL,
        "only polynomial costs (model 2) are modelled, not piecewise.",
    )
    room = gencost.values.shape[1] - 4
    gencost.refuse(~np.isin(gencost["NCOST"], range(room + 1)), f"NCOST must be 0 to {room}.")
    terms, spare = np.zeros((len(gencost), max(room, 3))), []
    for row, count in enumerate(gencost["NCOST"].astype(int)):
        terms[row, :count] = gencost.values[row, 4 : 4 + count][::-1]
        spare.append(gencost.values[row, 4 + count :].any())
    gencost.refuse(spare, "this cost has more coefficients than NCOST says.")
    gencost.refuse(~(abs(terms) < HUGE).all(axis=1), "a cost is not finite, or absurdly large.")
    gencost.refuse(terms[:, 3:].any(axis=1), "costs above the second degree are not modelled.")
    gencost.refuse(terms[:, 2] < 0, "a concave cost is not modelled.")
    return terms[:, :3]
