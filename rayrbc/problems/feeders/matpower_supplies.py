"""The generators of a MATPOWER case, and their costs."""

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector
from rayrbc.problems.feeders.supplies import Supplies
from rayrbc.readers.matpower_case import HUGE, Case, CaseTable

PIECEWISE, POLYNOMIAL = 1, 2
ROUNDED = 1e-4  # relative: by how much printed points may make a straight cost bend downward


def generators_in_service(case: Case, numbers: Indices, roots: Indices) -> Indices:
    """Their rows: first the substations, at each reference bus the first that can supply."""
    case.gen.check_finite("GEN_STATUS")
    running = np.flatnonzero(case.gen["GEN_STATUS"] > 0)
    buses = case.gen.take(running).positions("GEN_BUS", numbers)
    case.bus.take(roots).refuse(
        ~np.isin(roots, buses), "this reference bus has no generator in service."
    )
    order = np.argsort(case.gen["PMAX"][running] <= 0, kind="stable")
    first = np.isin(np.arange(len(buses)), order[np.unique(buses[order], return_index=True)[1]])
    return running[np.argsort(~(first & np.isin(buses, roots)), kind="stable")]


def read_supplies(case: Case, numbers: Indices, rows: Indices, substations: int) -> Supplies:
    gen = case.gen.take(rows)
    limits = np.array([gen.limits("PMIN", "PMAX"), gen.limits("QMIN", "QMAX")])
    gen.refuse(gen["PC1"] != gen["PC2"], "a PQ capability curve is not modelled.")
    active, reactive = np.where(abs(limits) < HUGE, limits, np.copysign(np.inf, limits))
    # MATPOWER's dispatchable load keeps the power factor that it has at full load.
    at_full_load = reactive[:, 0] + np.where(reactive[:, 0] == 0, reactive[:, 1], 0)
    is_load = (active[:, 0] < 0) & (active[:, 1] == 0) & ((reactive == 0).sum(axis=1) == 1)
    is_load &= np.isfinite(active[:, 0]) & np.isfinite(at_full_load)
    loads = (row for row in np.flatnonzero(is_load).tolist() if row >= substations)
    ratios = {row: float(at_full_load[row] / active[row, 0]) for row in loads}
    terms, pieces = _costs(case, rows)
    costs = terms[:, 1:2], terms[:, 2:3], terms[:, 0]
    return Supplies(gen.positions("GEN_BUS", numbers), active, reactive, *costs, pieces, ratios)


def _costs(case: Case, rows: Indices) -> tuple[Vector, dict[int, Vector]]:
    """Three coefficients for each generator, the constant first, and the pieces of some."""
    gencost, count = case.gencost, len(case.gen)
    if not len(gencost):
        return np.tile([0.0, 1.0, 0.0], (len(rows), 1)), {}
    gencost.refuse(
        len(gencost) not in (count, 2 * count),
        f"gencost has {len(gencost)} rows for {count} generators. Each needs one.",
    )
    if len(gencost) > count:
        reactive = gencost.take(count + rows)
        reactive.refuse(
            reactive.values[:, 4:].any(axis=1), "costs of reactive power are not modelled."
        )
    gencost = gencost.take(rows)
    gencost.refuse(~np.isin(gencost["MODEL"], (PIECEWISE, POLYNOMIAL)), "MODEL must be 1 or 2.")
    piecewise = gencost["MODEL"] == PIECEWISE
    terms, pieces = np.zeros((len(rows), 3)), {}
    for row, numbers in enumerate(_parameters(gencost, piecewise)):
        if piecewise[row]:
            lines = _pieces(gencost.take([row]), *numbers.reshape(-1, 2).T)
            terms[row, 0] = lines[:, 1].max()  # the cost at 0, which must not swamp the others
            pieces[row] = lines - [0, terms[row, 0]]
        elif numbers[:-3].any():
            raise gencost.error(row, "costs above the second degree are not modelled.")
        else:
            terms[row, : len(numbers)] = numbers[::-1][:3]
    gencost.refuse(terms[:, 2] < 0, "a concave cost is not modelled.")
    return terms, pieces


def _parameters(gencost: CaseTable, piecewise: NDArray[np.bool_]) -> list[Vector]:
    """Each row's coefficients or points."""
    numbers, counts = gencost.values[:, 4:], gencost["NCOST"]
    fits = np.isin(counts, range(numbers.shape[1] + 1)) & ~(piecewise & (counts < 2))
    lengths = np.where(fits, counts, 0).astype(int) * (1 + piecewise)
    gencost.refuse(
        ~fits | (lengths > numbers.shape[1]),
        "NCOST must count the row's coefficients, or its two or more points.",
    )
    spare = np.arange(numbers.shape[1]) >= lengths[:, None]
    gencost.refuse(
        (spare & (numbers != 0)).any(axis=1), "this cost has more coefficients than NCOST says."
    )
    gencost.refuse(~(abs(numbers) < HUGE).all(axis=1), "a cost is not finite, or absurdly large.")
    return [row[:length] for row, length in zip(numbers, lengths, strict=True)]


def _pieces(row: CaseTable, power: Vector, cost: Vector) -> Vector:
    """A slope and an intercept for each segment. As in MATPOWER, the outer ones go on for ever."""
    row.refuse(
        (np.diff(power) <= abs(np.diff(cost)) / HUGE).any(),
        "the points of a piecewise cost must rise in MW.",
    )
    slopes = np.diff(cost) / np.diff(power)
    row.refuse(
        (np.diff(slopes) < -ROUNDED * abs(slopes[1:])).any(),
        "a piecewise cost whose slope falls is not convex, and is not modelled.",
    )
    return np.c_[slopes, cost[:-1] - slopes * power[:-1]]
