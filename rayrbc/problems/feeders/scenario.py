"""A feeder over some periods, and the aggregators on it. Powers are in MW, a value a period."""

from dataclasses import dataclass, replace

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError, check_count
from rayrbc.problems.feeders.network import Feeder


@dataclass(frozen=True)
class Load:
    """A flexible load. An hour at `p` costs `price·p + discomfort·(p - preferred)²`."""

    bus: int  # a position in the feeder
    lower: Vector
    upper: Vector
    energy: float = -np.inf  # the least MWh over all periods
    reactive_ratio: float = 0.0
    price: Vector | float = 0.0
    discomfort: Vector | float = 0.0
    preferred: Vector | float = 0.0


@dataclass(frozen=True)
class Generator:
    """Output that can be curtailed. An hour at `p` costs `price·p + quadratic·p²`."""

    bus: int
    available: Vector
    reactive_ratios: tuple[float, float] = (0.0, 0.0)  # the least and the most MVAr for a MW
    price: Vector | float = 0.0
    quadratic: Vector | float = 0.0


@dataclass(frozen=True)
class Aggregator:
    name: str
    loads: list[Load]
    generators: list[Generator]

    @property
    def buses(self) -> list[int]:
        devices: list[Load | Generator] = [*self.loads, *self.generators]
        return sorted({device.bus for device in devices})


@dataclass(frozen=True)
class Scenario:
    feeder: Feeder
    aggregators: list[Aggregator]
    periods: int = 1
    hours: float = 1.0  # in a period
    loss_price: float = 0.0  # for a MWh of losses, beyond what the substation charges for it

    def regrouped(self, blocks: int) -> "Scenario":
        """The same devices with `blocks - 1` aggregators, each on neighbouring buses.

        If there are no devices, the aggregators take over the feeder's inflexible loads.
        """
        check_count("blocks", blocks, least=1 + bool(self.aggregators))
        if blocks == len(self.aggregators) + 1:
            return self
        feeder, loads = self.feeder, [load for a in self.aggregators for load in a.loads]
        generators = [generator for a in self.aggregators for generator in a.generators]
        if not self.aggregators:
            feeder, loads = _loads_handed_over(feeder)
        used = set(Aggregator("", loads, generators).buses)
        if blocks - 1 > len(used):
            raise InputError(
                f"{blocks} blocks are too many: there is the operator, and {len(used)} buses "
                "that an aggregator could manage."
            )
        groups = np.array_split([bus for bus in feeder.depth_first() if bus in used], blocks - 1)
        aggregators = [
            Aggregator(
                f"aggregator {number}",
                [load for load in loads if load.bus in buses],
                [generator for generator in generators if generator.bus in buses],
            )
            for number, buses in enumerate(map(set, groups), 1)
        ]
        return replace(self, feeder=feeder, aggregators=aggregators)


def _loads_handed_over(feeder: Feeder) -> tuple[Feeder, list[Load]]:
    active, reactive = feeder.load, feeder.reactive_load
    loads = [
        Load(bus, active[bus], active[bus], reactive_ratio=reactive[bus, 0] / active[bus, 0])
        for bus in np.flatnonzero(active[:, 0]).tolist()
    ]
    return replace(feeder, load=0 * active, reactive_load=reactive * (active == 0)), loads
