"""Limits that nobody meant, as pandapower writes them into a case saved for a power flow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.problems.feeders.network import Feeder
from rayrbc.readers.matpower_case import Case

ANY_VOLTAGE = (0.0, 2.0)
AT_OPEN_SWITCH = (0.9, 1.1)  # on the bus that it adds there
ANY_RATING = 100.0
ANY_POWER = 1e9
VOLTAGE_CONTROLLED = 2  # a type of bus


def without_placeholders(feeder: Feeder, case: Case, running: Indices) -> Feeder:
    """With a note that lists them. `running` has the case's row for each of the supplies."""
    roots, readings = feeder.roots, []
    stations = case.gen.take(running[: len(roots)])
    voltage, rating = feeder.voltage_limits.copy(), feeder.branches.rating.copy()
    reactive = feeder.supplies.reactive_limits.copy()
    if (held := (voltage[roots] == ANY_VOLTAGE).all(axis=1)).any():
        stations.refuse(
            held & ~((stations["VG"] > 0) & (stations["VG"] < 2)),
            "VG must be the voltage in per unit, as its bus has only placeholders for limits.",
        )
        voltage[roots[held]] = stations["VG"][held, None]
        place = feeder.bus_names(roots[held])
        readings.append(f"a voltage of 0 to 2 at the reference {place} means the set point VG")
    # Beside real voltage limits, 0 to 0 is meant if another generator can make up for it.
    helped = np.isin(roots, feeder.trees()[feeder.supplies.buses[reactive.any(axis=1)]])
    if (free := np.flatnonzero(~reactive[: len(roots)].any(axis=1) & (held | ~helped))).size:
        reactive[free], place = (-np.inf, np.inf), feeder.bus_names(roots[free])
        readings.append(f"reactive power of 0 to 0 at the reference {place} means no limit")
    if held.any() and (ends := _open_switches(feeder)).size:
        voltage[ends], place = ANY_VOLTAGE, feeder.bus_names(ends)
        readings.append(f"a voltage of 0.9 to 1.1 at the open {place} means no limit")
    if held.any() and rating.size and (rating == ANY_RATING).all():
        rating[:] = np.inf
        readings.append("a RATE_A of 100 on every branch means no limit")
    if (unset := np.isnan(rating)).any():
        rating[unset] = np.inf
        readings.append(f"a RATE_A of NaN on {unset.sum()} of the branches means no limit")
    active = feeder.supplies.active_limits.copy()
    if not len(case.gencost):
        readings += _set_points(feeder, case, running, (active, reactive, voltage))
    return replace(
        feeder,
        voltage_limits=voltage,
        branches=replace(feeder.branches, rating=rating),
        supplies=replace(feeder.supplies, active_limits=active, reactive_limits=reactive),
        notes=(f"Some limits are placeholders: {'; '.join(readings)}.",) if readings else (),
    )


def _set_points(
    feeder: Feeder, case: Case, running: Indices, limits: tuple[Vector, Vector, Vector]
) -> Iterator[str]:
    """A generator with neither a cost nor a limit does what it does in a power flow.

    This narrows the `limits` on active power, reactive power and voltage.
    """
    (active, reactive, voltage), buses = limits, feeder.supplies.buses
    gen = case.gen.take(running)
    is_set = (active[:, 1] >= ANY_POWER) & (np.arange(len(gen)) >= len(feeder.roots))
    is_free = is_set & (abs(reactive) >= ANY_POWER).all(axis=1)
    controls = is_free & (case.bus["BUS_TYPE"][buses] == VOLTAGE_CONTROLLED)
    gen.refuse(
        controls & ~((gen["VG"] > 0) & (gen["VG"] < 2)),
        "VG must be the voltage in per unit, as this generator has only placeholders for limits.",
    )
    for chosen, column, narrowed, rows, limit in (
        (is_set, "PG", active, np.arange(len(gen)), "PMAX"),
        (is_free & ~controls, "QG", reactive, np.arange(len(gen)), "QMAX"),
        (controls, "VG", voltage, buses, "QMAX"),
    ):
        if chosen.any():
            gen.where(chosen).check_finite(column)
            narrowed[rows[chosen]] = gen[column][chosen, None]
            place = feeder.bus_names(np.unique(buses[chosen]))
            yield f"a {limit} of 1e9 without costs at {place} means the set point {column}"


def _open_switches(feeder: Feeder) -> Indices:
    """The dead ends with their placeholder, if no other bus below a substation has a limit."""
    limits = feeder.voltage_limits
    drawn = np.c_[feeder.load, feeder.reactive_load, feeder.conductance, feeder.susceptance]
    dead = ~drawn.any(axis=1)
    dead[np.r_[feeder.parents[feeder.lines], feeder.supplies.buses]] = False
    ends = dead & (limits == AT_OPEN_SWITCH).all(axis=1)
    others = limits[feeder.lines[~ends[feeder.lines]]]
    return np.flatnonzero(ends & (others.size > 0) & (others == ANY_VOLTAGE).all())
