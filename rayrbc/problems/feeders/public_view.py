"""The public side of a grid: its balance equations, and the outcome in physical units."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.market.parties import PublicView
from rayrbc.forms.market.responses import REMOTE
from rayrbc.problems.feeders.branch_flow import Quantities, Units
from rayrbc.problems.feeders.scenario import Scenario
from rayrbc.protocol import Solution

CONGESTED = 0.9999  # of a line's rating
LOOSE = 1e-5  # of the feeder's power: what a line may burn beyond its physical losses


class GridView(PublicView):
    """It keeps the feeder, and nothing of the aggregators."""

    def __init__(self, scenario: Scenario, units: Units, noise: Vector) -> None:
        feeder = self.feeder = scenario.feeder
        self.shape = (2, len(feeder), scenario.periods)
        self.power_unit, self.price_unit = units
        self.cost_unit = units.power * units.price * scenario.hours
        stations = feeder.substations
        self.fixed_cost = stations.fixed_cost * scenario.periods * scenario.hours
        self.loads = np.broadcast_to([feeder.load, feeder.reactive_load], self.shape)
        self.rhs = (noise - self.loads).ravel() / units.power
        self.usual_prices = np.repeat([1.0, 0.0], len(self.rhs) // 2)
        room = np.zeros((2, *self.shape))
        for kind, limits in enumerate((stations.active_limits, stations.reactive_limits)):
            room[:, kind, stations.buses] = (limits * [-1, 1]).T[::-1, :, None] / units.power
        self.unlimited, self.remote = np.isinf(room).reshape(2, -1), room.reshape(2, -1) > REMOTE

    def balance_name(self, row: int) -> str:
        kind, bus, period = np.unravel_index(row, self.shape)
        power = "reactive" if kind else "active"
        return f"{power} power at bus {self.feeder.numbers[bus]} in period {period}"

    def solution(self, x: Vector, prices: Vector, bids: Vector) -> Solution:
        feeder, periods = self.feeder, self.shape[2]
        parts = (part.reshape(-1, periods) for part in Quantities.split(feeder, periods, x))
        supply, reactive_supply, *on_lines, voltage = parts
        f, g, current = np.zeros((3, *self.shape[1:]))
        f[feeder.lines], g[feeder.lines], current[feeder.lines] = on_lines
        impedance = (feeder.resistance + 1j * feeder.reactance)[:, None] * feeder.base
        charging = 0.5j * feeder.charging[:, None] * feeder.base
        delivered = -(f + 1j * g) + charging * voltage
        entering = -(f + 1j * g) + impedance * current - charging * voltage[feeder.parents]
        physical = (f**2 + g**2) / np.maximum(voltage, 1e-12) / feeder.base**2
        y = self.price_unit * prices.reshape(self.shape)
        loads = self.loads + self.power_unit * bids.reshape(self.shape)
        arrays = {
            "x": x,
            "y": y,
            "active_price": y[0],
            "reactive_price": y[1],
            "voltage": np.sqrt(np.maximum(voltage, 0)),
            "active_load": loads[0],
            "reactive_load": loads[1],
            "active_supply": supply,
            "reactive_supply": reactive_supply,
            "active_flow": entering.real,
            "reactive_flow": entering.imag,
            "loss": impedance.real * current,
            "loading": np.maximum(abs(entering), abs(delivered)) / feeder.rating[:, None],
            "relaxation_gap": abs(impedance) * np.maximum(current - physical, 0),
        }
        congested = np.flatnonzero(arrays["loading"].max(axis=1) >= CONGESTED).tolist()
        gaps = arrays["relaxation_gap"].max(axis=1)
        loose = [bus for bus in np.argsort(-gaps) if gaps[bus] > LOOSE * self.power_unit]
        summary: dict[str, float | str | bool] = {
            "losses_mw": float(arrays["loss"].sum() / periods),
            "lowest_voltage": float(arrays["voltage"].min()),
            "congested_lines": ", ".join(map(feeder.line_name, congested)),
            "relaxation_tight": not loose,
        }
        warning = (
            f"The relaxation is not tight on {len(loose)} of the lines, most of all on "
            f"{', '.join(map(feeder.line_name, loose[:5]))}: up to {gaps.max():.3g} MVA is burnt "
            "beyond the physical losses. The flows and prices are not those of a real network."
        )
        return Solution(arrays, summary, [warning] if loose else [])
