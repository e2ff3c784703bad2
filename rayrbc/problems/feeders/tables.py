"""A grid's outcome as CSV files, with a row for each bus, line or device and each period."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rayrbc.core.csv_tables import write_table
from rayrbc.core.result import Result
from rayrbc.problems.feeders.branch_flow import Quantities
from rayrbc.problems.feeders.devices import split_schedule
from rayrbc.problems.feeders.public_view import CONGESTED
from rayrbc.problems.feeders.scenario import Scenario

BUS_COLUMNS = {
    "active_price": "active_price",
    "reactive_price": "reactive_price",
    "voltage_pu": "voltage",
    "net_load_mw": "active_load",
    "net_load_mvar": "reactive_load",
}
LINE_COLUMNS = {
    "flow_mw": "active_flow",
    "flow_mvar": "reactive_flow",
    "loss_mw": "loss",
    "loading": "loading",
    "relaxation_gap_mva": "relaxation_gap",
}


def write_tables(scenario: Scenario, result: Result, folder: Path) -> None:
    feeder, arrays, periods = scenario.feeder, result.solution, range(scenario.periods)

    def values(columns: dict[str, str], bus: int, period: int) -> list[float]:
        return [arrays[name][bus, period] for name in columns.values()]

    buses = (
        [number, t, *values(BUS_COLUMNS, bus, t)]
        for bus, number in enumerate(feeder.numbers)
        for t in periods
    )
    congested = arrays["loading"] >= CONGESTED
    lines = (
        [*feeder.numbers[[parent, bus]], t, *values(LINE_COLUMNS, bus, t), int(congested[bus, t])]
        for bus, parent in zip(feeder.lines, feeder.parents[feeder.lines], strict=True)
        for t in periods
    )
    dispatch = (
        [owner, kind, feeder.numbers[bus], t, active[t], reactive[t]]
        for owner, kind, bus, active, reactive in _devices(scenario, result)
        for t in periods
    )
    for name, header, rows in (
        ("buses", ["bus", "period", *BUS_COLUMNS], buses),
        ("lines", ["from_bus", "to_bus", "period", *LINE_COLUMNS, "congested"], lines),
        ("dispatch", ["owner", "device", "bus", "period", "mw", "mvar"], dispatch),
    ):
        write_table(folder / f"{name}.csv", header, rows, digits=9)


def _devices(scenario: Scenario, result: Result) -> Iterator[tuple[Any, ...]]:
    supplies = result.solution["active_supply"], result.solution["reactive_supply"]
    for at, row in enumerate(zip(scenario.feeder.supplies.buses, *supplies, strict=True)):
        yield "operator", "substation" if at < len(scenario.feeder.roots) else "generator", *row
    taken = sum(map(len, Quantities.split(scenario.feeder, scenario.periods, result.x)))
    rest = result.x[taken:].reshape(-1, scenario.periods)
    for aggregator in scenario.aggregators:
        own, rest = np.split(rest, [len(aggregator.loads) + 2 * len(aggregator.generators)])
        used, *made = split_schedule(aggregator, 1, own)
        for load, power in zip(aggregator.loads, used, strict=True):
            yield aggregator.name, "load", load.bus, power, load.reactive_ratio * power
        for generator, *powers in zip(aggregator.generators, *made, strict=True):
            yield aggregator.name, "generator", generator.bus, *powers
