"""The operator's block: the cone relaxation of the branch-flow model, (42) in the paper."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.forms.market.parties import Participant
from rayrbc.pieces.conic import ConicSet
from rayrbc.problems.feeders.network import Feeder
from rayrbc.problems.feeders.scenario import Scenario


class Units(NamedTuple):
    """The power and the price that count as 1 while solving. They come from public data."""

    power: float
    price: float


class Quantities(NamedTuple):
    """The operator's variables in their order, each with the periods as its last axis."""

    supply: Any  # for each substation
    reactive_supply: Any
    flow: Any  # `f`: for each line, what leaves its bus toward the parent
    reactive_flow: Any  # `g`
    current: Any  # `ℓ`, squared
    voltage: Any  # `v`, squared, for each bus

    @classmethod
    def split(cls, feeder: Feeder, periods: int, stacked: Any) -> "Quantities":
        """Cut the rows of a vector or a matrix."""
        sizes = [0, *[len(feeder.substations.buses)] * 2, *[len(feeder.lines)] * 3, len(feeder)]
        ends = periods * np.cumsum(sizes)
        return cls(*(stacked[ends[i] : ends[i + 1]] for i in range(6)))


def operator(scenario: Scenario, units: Units) -> Participant:
    """Its bid is the left side of the active and then the reactive balances, without the loads."""
    feeder, periods = scenario.feeder, scenario.periods
    lines, stations = feeder.lines, feeder.substations

    def each(values: Vector) -> Vector:
        return np.broadcast_to(np.c_[values], (len(values), periods)).ravel()

    def times(values: Vector, expression: Matrix) -> Matrix:
        return scipy.sparse.diags_array(each(values)) @ expression

    def pick(buses: Indices) -> Matrix:
        chosen = scipy.sparse.eye_array(len(feeder), format="csr")[buses]
        return scipy.sparse.kron(chosen, scipy.sparse.eye_array(periods), format="csr")

    # A line's variables are in units of its likely flow, or far laterals would get no accuracy.
    share = np.sqrt(feeder.downstream(np.ones(len(feeder)))[lines] / len(feeder))
    ones = np.ones(2 * len(stations.buses))
    sizes = each(np.r_[ones, share, share, share**2, np.ones(len(feeder))])
    stacked = scipy.sparse.diags_array(sizes, format="csr")
    supply, reactive_supply, f, g, current, v = Quantities.split(feeder, periods, stacked)

    rebase = units.power / feeder.base
    r, x = feeder.resistance[lines] * rebase, feeder.reactance[lines] * rebase
    own, parent, roots = pick(lines), pick(feeder.parents[lines]), pick(stations.buses)
    half_charging = feeder.charging[lines] / rebase / 2
    # What leaves the bus and what reaches its parent, at the line's terminals.
    sent = f, g - times(half_charging, own @ v)
    received = f - times(r, current), g - times(x, current) + times(half_charging, parent @ v)
    shunts = times(feeder.conductance / units.power, v), times(-feeder.susceptance / units.power, v)
    balances = [
        own.T @ out - parent.T @ arriving + shunt - roots.T @ bought
        for out, arriving, shunt, bought in zip(
            sent, received, shunts, (supply, reactive_supply), strict=True
        )
    ]

    feasible = ConicSet()
    drop = 2 * (times(r, f) + times(x, g)) - times(r**2 + x**2, current)
    feasible.equal(own @ v - drop - parent @ v, 0.0)
    # f² + g² ≤ v·ℓ, as a rotated cone
    left, right = own @ v, times(share**-2, current)
    feasible.norm_at_most([times(2 / share, f), times(2 / share, g), left - right], left + right, 0)

    def names(template: str, values: Any) -> list[str]:
        return [template.format(value) for value in values for _ in range(periods)]

    rated = np.isfinite(feeder.rating[lines])
    rows, ratings = np.flatnonzero(each(rated)), each(feeder.rating[lines] / units.power)
    titles = names("rating of line {}", map(feeder.line_name, lines[rated]))
    for end in (sent, received):
        terms = [term.tocsr()[rows] for term in end]
        feasible.norm_at_most(terms, 0 * terms[0], ratings[rows], titles)
    at_stations = feeder.numbers[stations.buses]
    for quantity, limits, what, numbers in (
        (v, feeder.voltage_limits**2, "voltage", feeder.numbers),
        (supply, stations.active_limits / units.power, "active supply", at_stations),
        (reactive_supply, stations.reactive_limits / units.power, "reactive supply", at_stations),
    ):
        lower, upper = map(each, limits.T)
        feasible.between(quantity, lower, upper, names(what + " limit at bus {}", numbers))

    linear = supply.T @ each(stations.price) + scenario.loss_price * (current.T @ each(r))
    curvature = supply.T @ each(2 * stations.quadratic * units.power)
    powers = np.full(len(ones) + 2 * len(lines), units.power)
    user = each(np.r_[powers, np.full(len(lines), rebase**2), np.ones(len(feeder))])
    coupling = scipy.sparse.vstack(balances, format="csr")
    costs = linear / units.price, curvature / units.price
    return Participant(
        "the operator", np.arange(coupling.shape[0]), coupling, feasible, *costs, user * sizes
    )
