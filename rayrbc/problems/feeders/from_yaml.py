"""A scenario from a YAML file: periods, prices and aggregators on top of a feeder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rayrbc.core.errors import check_limit
from rayrbc.problems.feeders.dlmp15 import dlmp15
from rayrbc.problems.feeders.from_matpower import matpower_feeder
from rayrbc.problems.feeders.network import Feeder
from rayrbc.problems.feeders.scenario import Aggregator, Generator, Load, Scenario
from rayrbc.problems.feeders.yaml_nodes import YamlEntry
from rayrbc.readers.files import PathLike, existing_file
from rayrbc.readers.limits import check_memory

CASE_KEYS = (
    *("feeder", "periods", "hours", "load_profile", "substation", "loss_price"),
    *("voltage_limits", "ratings", "aggregators"),
)
LOAD_KEYS = (
    "bus",
    "lower",
    "upper",
    "energy",
    "reactive_ratio",
    "price",
    "discomfort",
    "preferred",
)
DEVICE_KINDS = ("loads", "generators")
GENERATOR_KEYS = ("bus", "available", "reactive_ratios", "price", "quadratic")
NOT_NEGATIVE = dict.fromkeys(("discomfort", "available", "quadratic"), 0.0)
BYTES_PER_BUS_AND_PERIOD = 20_000
LARGEST_CASE = 1_000_000  # periods, times buses and devices


def yaml_scenario(path: PathLike) -> Scenario:
    file = existing_file(path)
    case = YamlEntry.read(file).fields(CASE_KEYS, required=["feeder"])
    source = case["feeder"].text()
    feeder = dlmp15().feeder if source == "dlmp15" else matpower_feeder(file.parent / source)
    periods = case["periods"].whole(least=1) if "periods" in case else 1
    _check_size(file, periods, len(feeder))
    scenario = Scenario(
        _adjusted(feeder, case, periods),
        [],
        periods,
        hours=case["hours"].number(above=0) if "hours" in case else 1.0,
        loss_price=case["loss_price"].number(least=0) if "loss_price" in case else 0.0,
    )
    aggregators = case["aggregators"].fields() if "aggregators" in case else {}
    parts = len(feeder)
    for name, entry in aggregators.items():
        for kind in entry.fields(DEVICE_KINDS).values():
            for device in kind.items():  # YAML's aliases let a short file hold very many
                parts += len(device.fields().get("bus", device).items())
                _check_size(file, periods, parts)
        scenario.aggregators.append(_aggregator(name, entry, scenario))
    return scenario


def _check_size(file: Path, periods: int, parts: int) -> None:
    name = f"{file}: the number of periods times that of buses and devices"
    check_limit(name, periods * parts, LARGEST_CASE, "Solve fewer periods at a time.")
    check_memory(file, f"{periods} periods", periods * parts * BYTES_PER_BUS_AND_PERIOD)


def _adjusted(feeder: Feeder, case: dict[str, YamlEntry], periods: int) -> Feeder:
    changes: dict[str, Any] = {}
    if entry := case.get("load_profile"):
        profile = entry.series(periods)
        changes |= {"load": feeder.load * profile, "reactive_load": feeder.reactive_load * profile}
    if entry := case.get("voltage_limits"):
        changes["voltage_limits"] = feeder.voltage_limits.copy()
        changes["voltage_limits"][feeder.lines] = entry.interval(least=0)
    if entry := case.get("ratings"):
        changes["branches"] = replace(feeder.branches, rating=_ratings(feeder, entry))
    if entry := case.get("substation"):  # it replaces the substations' costs whole
        costs = entry.fields(("price", "quadratic"), required=["price"])
        series = {"quadratic": np.zeros(periods)} | _series(costs, periods)
        changes["supplies"] = feeder.supplies.repriced(len(feeder.roots), **series)
    elif (priced := feeder.supplies.price.shape[1]) not in (1, periods):
        raise case["feeder"].refuse(f"this feeder has prices for {priced} periods. Add substation.")
    return replace(feeder, **changes)


def _ratings(feeder: Feeder, entry: YamlEntry) -> Any:
    ends = {frozenset(feeder.line_name(bus).split("-")): bus for bus in feeder.lines}
    ratings = feeder.branches.rating.copy()
    for name, rating in entry.fields().items():
        bus = ends.pop(frozenset(part.strip() for part in name.split("-")), None)
        if bus is None:
            raise rating.refuse(f"{name} is no closed line of the feeder, or is rated twice.")
        ratings[feeder.branches.buses == bus] = rating.number(above=0)
    return ratings


def _series(fields: dict[str, YamlEntry], periods: int) -> dict[str, Any]:
    return {key: e.series(periods, NOT_NEGATIVE.get(key, -np.inf)) for key, e in fields.items()}


def _aggregator(name: str, entry: YamlEntry, scenario: Scenario) -> Aggregator:
    kinds = entry.fields(DEVICE_KINDS)
    loads, generators = (kinds[k].items() if k in kinds else [] for k in DEVICE_KINDS)
    aggregator = Aggregator(
        name,
        [load for item in loads for load in _loads(item, scenario)],
        [generator for item in generators for generator in _generators(item, scenario)],
    )
    if not aggregator.buses:
        raise entry.refuse(f"{name} has neither loads nor generators.")
    for other in scenario.aggregators:
        if shared := set(other.buses) & set(aggregator.buses):
            number = scenario.feeder.numbers[min(shared)]
            raise entry.refuse(f"bus {number} belongs to {other.name}, so it cannot be {name}'s.")
    return aggregator


def _buses(entry: YamlEntry, feeder: Feeder) -> list[int]:
    buses = []
    for item in entry.items():
        if not (found := np.flatnonzero(feeder.numbers == item.whole())).size:
            raise item.refuse(f"the feeder has no bus {item.text()}.")
        buses.append(int(found[0]))
    if not buses or len(set(buses)) < len(buses):
        raise entry.refuse("bus must name one bus or several different ones.")
    return buses


def _loads(entry: YamlEntry, scenario: Scenario) -> list[Load]:
    fields = entry.fields(LOAD_KEYS, required=("bus", "upper"))
    buses = _buses(fields.pop("bus"), scenario.feeder)
    if "preferred" in fields and "discomfort" not in fields:
        raise entry.refuse("preferred has no effect without discomfort.")
    numbers: dict[str, Any] = {
        key: fields.pop(key).number() for key in ("energy", "reactive_ratio") if key in fields
    }
    series: dict[str, Any] = {"lower": np.zeros(scenario.periods)} | _series(
        fields, scenario.periods
    )
    load = Load(buses[0], **numbers, **series)
    if np.any(load.lower > load.upper):
        raise entry.refuse(f"lower exceeds upper in period {np.argmax(load.lower > load.upper)}.")
    if load.energy > (most := load.upper.sum() * scenario.hours) + 1e-12 * abs(most):
        raise entry.refuse(f"this load needs {load.energy:g} MWh, but upper allows only {most:g}.")
    return [replace(load, bus=bus) for bus in buses]


def _generators(entry: YamlEntry, scenario: Scenario) -> list[Generator]:
    fields = entry.fields(GENERATOR_KEYS, required=("bus", "available"))
    buses = _buses(fields.pop("bus"), scenario.feeder)
    ratios = fields.pop("reactive_ratios").interval() if "reactive_ratios" in fields else (0.0, 0.0)
    series = _series(fields, scenario.periods)
    return [Generator(bus, reactive_ratios=ratios, **series) for bus in buses]
