"""Why the relaxation burns power in a line: a surplus that has nowhere to go, or pays to lose."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.problems.feeders.branch_flow import Units
from rayrbc.problems.feeders.network import Feeder

LOOSE = 1e-5  # of the feeder's power: what a line may burn beyond its physical losses
NEAR = 1e-4  # in the market's units: to a limit that binds, or to a price of zero
MOST_NAMED = 5


def loose_lines_warning(feeder: Feeder, arrays: dict[str, Any], units: Units) -> str:
    """Nothing if the relaxation is tight."""
    gaps = arrays["relaxation_gap"]
    worst = gaps.max(axis=1)
    loose = np.argsort(-worst)[: np.count_nonzero(worst > LOOSE * units.power)]
    if not loose.size:
        return ""
    period = int(gaps.max(axis=0).argmax())
    state = {name: values[:, period] for name, values in arrays.items() if values.ndim == 2}
    # Only what happens in that period, and under the same substations, can be the cause.
    burning = np.flatnonzero(state["relaxation_gap"] > LOOSE * units.power)
    nearby = np.isin(trees := feeder.trees(), trees[burning])
    costs = feeder.supplies.marginal_costs(arrays["active_supply"])[:, period]
    causes = [
        *_supplies(feeder, state, costs, nearby, units),
        *_network(feeder, state, nearby),
    ] or [_in_general(feeder, state, burning, units)]
    when = f" in period {period}" if gaps.shape[1] > 1 else ""
    return (
        f"The relaxation is not tight on {len(loose)} of the lines, most of all on "
        f"{', '.join(map(feeder.line_name, loose[:MOST_NAMED]))}: up to {gaps.max():.3g} MVA is "
        "burnt beyond the physical losses. The flows and prices are not those of a real network. "
        f"The likely cause{when}: {'; '.join(causes[:MOST_NAMED])}."
    )


def _supplies(
    feeder: Feeder, state: dict[str, Vector], costs: Vector, nearby: Any, units: Units
) -> Iterator[str]:
    """Those that feed a bus at which more power is worth nothing."""
    supplies, power, price = feeder.supplies, NEAR * units.power, NEAR * units.price
    for row in np.flatnonzero(nearby[supplies.buses]).tolist():
        bus, station = supplies.buses[row], row < len(feeder.roots)
        who = f"the {'substation' if station else 'generator'} at bus {feeder.numbers[bus]}"
        least, least_reactive = supplies.active_limits[row, 0], supplies.reactive_limits[row, 0]
        if state["active_price"][bus] < price:
            if state["active_supply"][row] > least + power:
                yield f"the price of {round(costs[row], 6):z.4g} per MWh of {who}"
            elif station or least > 0:
                yield f"the lower limit PMIN = {least:z.4g} MW of {who}"
        pressed = state["reactive_supply"][row] < least_reactive + power
        if pressed and state["reactive_price"][bus] < price and (station or least_reactive > 0):
            yield f"the lower limit QMIN = {least_reactive:z.4g} MVAr of {who}"


def _network(feeder: Feeder, state: dict[str, Vector], nearby: Any) -> Iterator[str]:
    """Burning power lowers the voltages, and relieves a line that carries a surplus away."""
    lines = feeder.lines[nearby[feeder.lines]]
    for bus in lines[state["voltage"][lines] > feeder.voltage_limits[lines, 1] - NEAR]:
        most = feeder.voltage_limits[bus, 1]
        yield f"the upper voltage limit VMAX = {most:.4g} at bus {feeder.numbers[bus]}"
    exporting = np.minimum(state["active_flow"], state["reactive_flow"])[lines] < 0
    for bus in lines[exporting & (state["loading"][lines] > 1 - NEAR)]:
        yield f"the rating of line {feeder.line_name(bus)}"


def _in_general(feeder: Feeder, state: dict[str, Vector], burning: Indices, units: Units) -> str:
    bus, prices = burning[state["relaxation_gap"][burning].argmax()], state["active_price"]
    impedance, place = feeder.leaders.impedance[bus], f"at bus {feeder.numbers[bus]}"
    if prices[bus] < NEAR * units.price:
        return f"the price of {prices[bus]:z.3g} per MWh {place}"
    if impedance.real < NEAR * abs(impedance):
        return f"line {feeder.line_name(bus)} has no resistance, so its current costs nothing"
    worth = impedance.real * prices[bus] + impedance.imag * state["reactive_price"][bus]
    if worth < NEAR * units.price * abs(impedance):
        return f"the price of {state['reactive_price'][bus]:z.3g} per MVArh {place}"
    return "the run ended before it was accurate enough"
