"""Limits that nobody meant, as pandapower writes them into a case saved for a power flow."""

from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.problems.feeders.network import Feeder
from rayrbc.readers.matpower_case import Table

ANY_VOLTAGE = (0.0, 2.0)
AT_OPEN_SWITCH = (0.9, 1.1)  # on the bus that it adds there
ANY_RATING = 100.0


def without_placeholders(feeder: Feeder, stations: Table) -> Feeder:
    """With a note that lists them. `stations` has the generators' rows of the substations."""
    roots, readings = feeder.roots, []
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
    return replace(
        feeder,
        voltage_limits=voltage,
        branches=replace(feeder.branches, rating=rating),
        supplies=replace(feeder.supplies, reactive_limits=reactive),
        notes=(f"Some limits are placeholders: {'; '.join(readings)}.",) if readings else (),
    )


def _open_switches(feeder: Feeder) -> Indices:
    """The dead ends with their placeholder, if no other bus below a substation has a limit."""
    limits = feeder.voltage_limits
    drawn = np.c_[feeder.load, feeder.reactive_load, feeder.conductance, feeder.susceptance]
    dead = ~drawn.any(axis=1)
    dead[np.r_[feeder.parents[feeder.lines], feeder.supplies.buses]] = False
    ends = dead & (limits == AT_OPEN_SWITCH).all(axis=1)
    others = limits[feeder.lines[~ends[feeder.lines]]]
    return np.flatnonzero(ends & (others.size > 0) & (others == ANY_VOLTAGE).all())
