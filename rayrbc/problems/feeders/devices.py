"""An aggregator's block: flexible loads and renewable output, (43) in the paper."""

from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.market.parties import Participant
from rayrbc.pieces.conic import ConicSet
from rayrbc.problems.feeders.branch_flow import Units
from rayrbc.problems.feeders.scenario import Aggregator, Scenario


def split_schedule(aggregator: Aggregator, periods: int, stacked: Any) -> tuple[Any, Any, Any]:
    """Cut rows into the loads' power, and the generators' active and reactive power."""
    loads, generators = (periods * len(d) for d in (aggregator.loads, aggregator.generators))
    return stacked[:loads], stacked[loads : loads + generators], stacked[loads + generators :]


def participant(aggregator: Aggregator, scenario: Scenario, units: Units) -> Participant:
    """Its bid is its net active and reactive load at each of its buses."""
    loads, generators, periods = aggregator.loads, aggregator.generators, scenario.periods
    size = periods * (len(loads) + 2 * len(generators))
    identity = scipy.sparse.eye_array(size, format="csr")
    used, made, made_reactive = split_schedule(aggregator, periods, identity)

    def each(values: Any) -> Vector:
        return np.array([np.broadcast_to(value, periods) for value in values], float).ravel()

    def times(values: Any, expression: Matrix) -> Matrix:
        return scipy.sparse.diags_array(each(values)) @ expression

    def at_buses(devices: list[Any]) -> Matrix:
        places = np.equal.outer(aggregator.buses, [device.bus for device in devices])
        return scipy.sparse.kron(places.astype(float), scipy.sparse.eye_array(periods), "csr")

    feasible = ConicSet()
    lower, upper = each(load.lower for load in loads), each(load.upper for load in loads)
    feasible.between(used, lower / units.power, upper / units.power)
    totals = scipy.sparse.kron(scipy.sparse.eye_array(len(loads)), np.ones((1, periods))) @ used
    energy = np.array([load.energy for load in loads]) / (scenario.hours * units.power)
    feasible.between(totals, energy, np.full(len(loads), np.inf))
    available = each(generator.available for generator in generators)
    feasible.between(made, 0 * available, available / units.power)
    least, most = ([generator.reactive_ratios[end] for generator in generators] for end in (0, 1))
    rigid = (each(least) == each(most)) | (available == 0)
    feasible.between(made_reactive - times(least, made), 0 * available, np.where(rigid, 0, np.inf))
    feasible.at_most((made_reactive - times(most, made))[np.flatnonzero(~rigid)], 0.0)

    drawn, fed = at_buses(loads), at_buses(generators)
    reactive = drawn @ times((load.reactive_ratio for load in loads), used) - fed @ made_reactive
    coupling = scipy.sparse.vstack([drawn @ used - fed @ made, reactive], format="csr")
    balances = np.arange(2 * len(scenario.feeder) * periods).reshape(2, -1, periods)

    discomfort = each(load.discomfort for load in loads)
    preferred = each(load.preferred for load in loads)
    linear = used.T @ (each(load.price for load in loads) - 2 * discomfort * preferred)
    linear += made.T @ each(generator.price for generator in generators)
    quadratic = used.T @ discomfort + made.T @ each(generator.quadratic for generator in generators)
    return Participant(
        aggregator.name,
        balances[:, aggregator.buses].ravel(),
        coupling,
        feasible,
        linear / units.price,
        2 * quadratic * units.power / units.price,
        np.full(size, units.power),
        constant=float(discomfort @ preferred**2) / (units.price * units.power),
    )
