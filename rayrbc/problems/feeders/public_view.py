"""The public side of a grid: its balance equations, and the outcome in physical units."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.market.parties import Breach, PublicView
from rayrbc.forms.market.responses import REMOTE
from rayrbc.problems.feeders.branch_flow import Quantities, Units
from rayrbc.problems.feeders.loose_lines import LOOSE, loose_lines_warning
from rayrbc.problems.feeders.scenario import Scenario
from rayrbc.protocol import Solution

CONGESTED = 0.9999  # of a line's rating


class GridView(PublicView):
    """It keeps the feeder, and nothing of the aggregators."""

    def __init__(self, scenario: Scenario, units: Units, noise: Vector) -> None:
        feeder = self.feeder = scenario.feeder
        self.shape = (2, len(feeder), scenario.periods)
        self.power_unit, self.price_unit = units
        self.cost_unit = units.power * units.price * scenario.hours
        supplies, self.notes = feeder.supplies, list(feeder.notes)
        self.fixed_cost = supplies.total_fixed_cost * scenario.periods * scenario.hours
        self.loads = np.broadcast_to([feeder.load, feeder.reactive_load], self.shape)
        self.rhs = (noise - self.loads).ravel() / units.power
        self.usual_prices = np.repeat([1.0, 0.0], len(self.rhs) // 2)
        room = np.zeros((2, *self.shape))
        for kind, limits in enumerate((supplies.active_limits, supplies.reactive_limits)):
            for side, reach in enumerate((limits[:, 1:], -limits[:, :1])):
                np.add.at(room[side, kind], supplies.buses, reach / units.power)
        self.unlimited, self.remote = np.isinf(room).reshape(2, -1), room.reshape(2, -1) > REMOTE

    def balance_name(self, row: int) -> str:
        kind, bus, period = np.unravel_index(row, self.shape)
        power = "reactive" if kind else "active"
        return f"{power} power at bus {self.feeder.numbers[bus]} in period {period}"

    def breach(self, x: Vector) -> Breach:
        """Flows that no real network has are wrong at any tolerance."""
        gaps = self._on_lines(self._by_bus(x))["relaxation_gap"].max(axis=1)
        if gaps.max() > LOOSE * self.power_unit:
            line = self.feeder.line_name(int(gaps.argmax()))
            return Breach(1.0, f"laws of the power flow on line {line}, by {gaps.max():.3g} MVA")
        return self._angle_breach(x)

    def advice(self, solution: Solution) -> str:
        units = Units(self.power_unit, self.price_unit)
        return loose_lines_warning(self.feeder, solution.arrays, units) or (
            f"The cheapest dispatch breaks the {self._angle_breach(solution.arrays['x']).limit}. "
            "Such a limit is only checked after the solve. Widen it, or hold the flow back with a "
            "rating."
        )

    def _angle_breach(self, x: Vector) -> Breach:
        feeder, branches = self.feeder, self.feeder.branches
        if not np.isfinite(branches.angle_limits).any():
            return Breach()
        state, leaders = self._by_bus(x), feeder.leaders
        own, parents = leaders.ratios.T[:, :, None]
        drop = leaders.impedance[:, None] * (state.flow - 1j * state.reactive_flow) / feeder.base
        angles = np.angle(parents / own * (state.voltage / abs(own) ** 2 - drop), deg=True)
        lower, upper = branches.angle_limits.T[:, :, None]
        angles = _turned_toward(angles[branches.buses], lower, upper)
        excess = np.maximum(lower - angles, angles - upper)
        row, period = np.unravel_index(excess.argmax(), excess.shape)
        bus, (least, most) = int(branches.buses[row]), branches.angle_limits[row]
        return Breach(
            max(float(np.radians(excess.max())), 0.0),
            f"angle limit of line {feeder.line_name(bus)} in period {period}: "
            f"{angles[row, period]:.4g}° is outside {least:zg}° to {most:zg}°",
        )

    def solution(self, x: Vector, prices: Vector, bids: Vector) -> Solution:
        feeder, state = self.feeder, self._by_bus(x)
        y = self.price_unit * prices.reshape(self.shape)
        loads = self.loads + self.power_unit * bids.reshape(self.shape)
        arrays = {
            "x": x,
            "y": y,
            "active_price": y[0],
            "reactive_price": y[1],
            "voltage": np.sqrt(np.maximum(state.voltage, 0)),
            "active_load": loads[0],
            "reactive_load": loads[1],
            "active_supply": state.supply,
            "reactive_supply": state.reactive_supply,
            **self._on_lines(state),
        }
        congested = np.flatnonzero(arrays["loading"].max(axis=1) >= CONGESTED).tolist()
        warning = loose_lines_warning(feeder, arrays, Units(self.power_unit, self.price_unit))
        summary: dict[str, float | str | bool] = {
            "losses_mw": float(arrays["loss"].sum() / self.shape[2]),
            "lowest_voltage": float(arrays["voltage"].min()),
            "congested_lines": ", ".join(map(feeder.line_name, congested)),
            "relaxation_tight": not warning,
        }
        return Solution(arrays, summary, [warning, *self.notes] if warning else self.notes)

    def _by_bus(self, x: Vector) -> Quantities:
        """A column for each period. A line's quantities are at the bus that it feeds."""
        periods = self.shape[2]
        parts = [part.reshape(-1, periods) for part in Quantities.split(self.feeder, periods, x)]
        on_lines = np.zeros((3, *self.shape[1:]))
        on_lines[:, self.feeder.lines] = parts[2:5]
        return Quantities._make([*parts[:2], *on_lines, *parts[5:]])

    def _on_lines(self, state: Quantities) -> dict[str, Vector]:
        """Parallel branches add up, and the fullest of them gives the loading."""
        feeder, branches, fed = self.feeder, self.feeder.branches, self.feeder.branches.buses
        f, g = state.flow / feeder.base, state.reactive_flow / feeder.base
        terms = np.array([state.voltage, state.voltage[feeder.parents], f, g, state.current])
        ends = -feeder.base * np.array(branches.terminal_powers())
        delivered, entering = np.einsum("etb,tbp->ebp", ends, terms[:, fed])
        behind_tap = state.voltage / abs(feeder.leaders.ratios[:, :1]) ** 2
        surplus = np.maximum(state.current - (f**2 + g**2) / np.maximum(behind_tap, 1e-12), 0)
        by_branch = {
            "active_flow": entering.real,
            "reactive_flow": entering.imag,
            "loss": (entering - delivered).real,
            "loading": np.maximum(abs(entering), abs(delivered)) / branches.rating[:, None],
            "relaxation_gap": abs(ends[1, -1, :, None]) * surplus[fed],
        }
        by_line = {name: np.zeros(self.shape[1:]) for name in by_branch}
        for name, values in by_branch.items():
            (np.maximum if name == "loading" else np.add).at(by_line[name], fed, values)
        return by_line


def _turned_toward(angles: Vector, lower: Vector, upper: Vector) -> Vector:
    """By whole turns: behind a shift of 330°, the limits may be around 330° or around -30°."""
    ends = np.where(np.isfinite(upper - lower), [lower, upper], np.clip(0, lower, upper))
    return angles + 360 * np.round((ends.mean(axis=0) - angles) / 360)
