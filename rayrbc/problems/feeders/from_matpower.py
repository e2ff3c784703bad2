"""A feeder from a MATPOWER case. What the model does not cover is refused with its line."""

import numpy as np

from rayrbc.core.errors import InputError
from rayrbc.problems.feeders.matpower_branches import read_branches
from rayrbc.problems.feeders.matpower_supplies import generators_in_service, read_supplies
from rayrbc.problems.feeders.network import Feeder
from rayrbc.problems.feeders.placeholders import without_placeholders
from rayrbc.readers.files import PathLike
from rayrbc.readers.matpower import read_matpower
from rayrbc.readers.matpower_case import CaseTable

REFERENCE = 3


def matpower_feeder(path: PathLike) -> Feeder:
    case = read_matpower(path)
    bus = case.bus
    _check_buses(bus)
    numbers, roots = bus["BUS_I"].astype(np.int64), np.flatnonzero(bus["BUS_TYPE"] == REFERENCE)
    if not roots.size:
        raise InputError(f"{path} has no reference bus (type 3) to serve as the substation.")
    parents, branches = read_branches(case, numbers, roots)
    running = generators_in_service(case, numbers, roots)
    feeder = Feeder(
        numbers=numbers,
        parents=parents,
        base=case.base,
        branches=branches,
        load=bus["PD"][:, None],
        reactive_load=bus["QD"][:, None],
        conductance=bus["GS"],
        susceptance=bus["BS"],
        voltage_limits=bus.limits("VMIN", "VMAX"),
        supplies=read_supplies(case, numbers, running, len(roots)),
    )
    return without_placeholders(feeder, case, running)


def _check_buses(bus: CaseTable) -> None:
    bus.check_finite("BUS_I PD QD GS BS VMIN VMAX")
    bus.refuse(bus["BUS_I"] % 1 != 0, "a bus number must be a whole number.")
    first = np.isin(np.arange(len(bus)), np.unique(bus["BUS_I"], return_index=True)[1])
    bus.refuse(~first, "this bus number is used twice.")
    bus.refuse(bus["BUS_TYPE"] == 4, "this bus is isolated (type 4), and has no price. Remove it.")
    bus.refuse(~np.isin(bus["BUS_TYPE"], (1, 2, REFERENCE)), "a bus's type must be 1, 2 or 3.")
    bus.refuse((bus["VMIN"] < 0) | (bus["VMAX"] == 0), "voltage limits must be positive.")
