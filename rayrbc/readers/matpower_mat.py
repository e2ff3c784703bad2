"""MATPOWER cases in .mat files: one struct, as `savecase` and pandapower write it, or variables."""

import numpy as np

from rayrbc.core.arrays import Matrix, dense
from rayrbc.core.errors import InputError
from rayrbc.readers.formats import Source
from rayrbc.readers.matpower_case import FIELDS, Case, assembled, not_understood
from rayrbc.readers.stored import StoredArray

# What a solver leaves in a case. None of it changes the network.
RESULTS = "internal order et success iterations f x mu var nle nli nln lin qdc nlc cost raw om"
FORMAT_1_COLUMNS = {"gen": 10, "branch": 11}  # the rest are results
FORMAT_2_GEN_COLUMNS = 21
VOLTAGE_DEPENDENCE = [13, 14, 16, 17]  # pandapower's columns of a bus


def read_mat_case(source: Source) -> Case:
    arrays = source.arrays()
    prefix = _prefix(source, arrays)
    fields = {n.removeprefix(prefix): held for n, held in arrays.items() if n.startswith(prefix)}
    for name, held in fields.items():
        known = name.partition(".")[0] in (*FIELDS, "version", *RESULTS.split())
        if prefix and not known and 0 not in held.shape:  # beside variables, others may lie
            raise InputError(f"{source.path}: {not_understood(prefix + name)}")
    found = {name: _table(source, fields[name], prefix + name) for name in FIELDS if name in fields}
    if not prefix and "gen" in found and found["gen"].shape[1] < FORMAT_2_GEN_COLUMNS:
        found |= {name: found[name][:, :n] for name, n in FORMAT_1_COLUMNS.items() if name in found}
    places = {
        name: [f"row {row} of {prefix}{name}" for row in range(1, max(len(values), 1) + 1)]
        for name, values in found.items()
    }
    case = assembled(source.path, found, places)
    if "internal.Ybus" in fields and case.bus.values.shape[1] > max(VOLTAGE_DEPENDENCE):
        case.bus.refuse(
            case.bus.values[:, VOLTAGE_DEPENDENCE].any(axis=1),
            "a load that depends on the voltage is not modelled.",
        )
    return case


def _prefix(source: Source, arrays: dict[str, StoredArray]) -> str:
    """That of the names of the case's tables, such as `mpc.`."""
    owners = [name.rpartition(".")[0] for name in arrays if name.split(".")[-1] == "bus"]
    owners = [owner for owner in owners if "." not in owner]
    wanted = source.name or ("mpc" if "mpc" in owners else None)
    if wanted is None and len(owners) == 1:
        wanted = owners[0]
    if wanted in owners:
        return f"{wanted}." if wanted else ""
    if not owners:
        raise InputError(f"{source.path} is no MATPOWER case: it has no table named bus.")
    raise InputError(
        f"{source.path} holds the cases {', '.join(filter(None, owners))}. Name one, as in "
        f"{source.path}:{max(owners)}"
    )


def _table(source: Source, stored: StoredArray, name: str) -> Matrix:
    if 0 in stored.shape:
        return np.empty((0, 0))
    if len(stored.shape) > 2:
        raise InputError(f"{source.path}: {name} has the shape {stored.shape}, so is no table.")
    values = stored.whole()
    return dense(values)
