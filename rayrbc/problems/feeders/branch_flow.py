"""The operator's block: the cone relaxation of the branch-flow model, (42) in the paper."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.market.parties import Participant
from rayrbc.pieces.conic import ConicSet
from rayrbc.problems.feeders.branches import Phasors
from rayrbc.problems.feeders.network import Feeder
from rayrbc.problems.feeders.scenario import Scenario


class Units(NamedTuple):
    """The power and the price that count as 1 while solving. They come from public data."""

    power: float
    price: float


class Quantities(NamedTuple):
    """The operator's variables in their order, each with the periods as its last axis."""

    supply: Any  # for each substation and generator of the operator
    reactive_supply: Any
    flow: Any  # `f`: for each line, what enters its leader's impedance toward the parent
    reactive_flow: Any  # `g`
    current: Any  # `ℓ`, squared
    voltage: Any  # `v`, squared, for each bus
    cost: Any  # for each supply whose cost is piecewise linear

    @classmethod
    def split(cls, feeder: Feeder, periods: int, stacked: Any) -> "Quantities":
        """Cut the rows of a vector or a matrix."""
        supplies = feeder.supplies
        sizes = [*[len(supplies)] * 2, *[len(feeder.lines)] * 3, len(feeder), len(supplies.pieces)]
        return cls(*(stacked[i:j] for i, j in pairwise(periods * np.cumsum([0, *sizes]))))


def operator(scenario: Scenario, units: Units) -> Participant:
    """Its bid is the left side of the active and then the reactive balances, without the loads."""
    model, feeder, supplies = _Model(scenario, units), scenario.feeder, scenario.feeder.supplies
    x, each = model.variables, model.each
    sent, received = map(model.at_terminals, feeder.branches.terminal_powers())

    fed, sources = feeder.branches.buses, model.pick(supplies.buses)
    own, parent = model.pick(fed), model.pick(feeder.parents[fed])
    shunts = (
        model.times(drawn / units.power, x.voltage)
        for drawn in (feeder.conductance, -feeder.susceptance)
    )
    balances = [
        own.T @ out - parent.T @ arriving + shunt - sources.T @ bought
        for out, arriving, shunt, bought in zip(sent, received, shunts, x[:2], strict=True)
    ]
    coupling = scipy.sparse.vstack(balances, format="csr")

    model.obey_ohms_law()
    model.keep_limits(sent, received)
    model.describe_supplies()

    losses = (sent[0] - received[0]).sum(axis=0)
    linear = x.supply.T @ each(supplies.price) + scenario.loss_price * losses
    curvature = x.supply.T @ each(2 * supplies.quadratic * units.power)
    costs = linear / units.price + x.cost.sum(axis=0), curvature / units.price
    rows = np.arange(coupling.shape[0])
    return Participant("the operator", rows, coupling, model.feasible, *costs, model.user_units)


class _Model:
    """Quantities as sparse rows over the variables, one a period, and the limits on them."""

    def __init__(self, scenario: Scenario, units: Units) -> None:
        feeder = self.feeder = scenario.feeder
        self.periods, self.units, self.feasible = scenario.periods, units, ConicSet()
        self.rebase = units.power / feeder.base
        # A line's variables are in units of its likely flow, or far laterals would get no accuracy.
        self.share = np.sqrt(feeder.downstream(np.ones(len(feeder)))[feeder.lines] / len(feeder))
        supply, voltage = np.ones(len(feeder.supplies)), np.ones(len(feeder))
        cost = np.ones(len(feeder.supplies.pieces))
        sizes = Quantities(supply, supply, self.share, self.share, self.share**2, voltage, cost)
        stacked = scipy.sparse.diags_array(self.each(np.concatenate(sizes)), format="csr")
        self.variables = Quantities.split(feeder, self.periods, stacked)
        meanings = [*[units.power] * 4, self.rebase**2, 1.0, units.power * units.price]
        self.user_units = self.each(np.concatenate(list(map(np.multiply, meanings, sizes))))

    def each(self, values: Any) -> Vector:
        return np.broadcast_to(np.c_[values], (len(values), self.periods)).ravel()

    def times(self, values: Vector, expression: Matrix) -> Matrix:
        return scipy.sparse.diags_array(self.each(values)) @ expression

    def pick(self, chosen: Any, among: int | None = None) -> Matrix:
        """It chooses among the buses, unless another count is given."""
        rows = scipy.sparse.eye_array(len(self.feeder) if among is None else among, format="csr")
        return scipy.sparse.kron(rows[chosen], scipy.sparse.eye_array(self.periods), format="csr")

    def names(self, template: str, values: Any) -> list[str]:
        return [template.format(value) for value in values for _ in range(self.periods)]

    def at_terminals(self, coefficients: Phasors) -> list[Matrix]:
        """The active and the reactive power at one end of each branch."""
        feeder, x, fed = self.feeder, self.variables, self.feeder.branches.buses
        line = self.pick(np.searchsorted(feeder.lines, fed), len(feeder.lines))
        quantities = [
            *(self.pick(buses) @ x.voltage for buses in (fed, feeder.parents[fed])),
            *(line @ quantity for quantity in (x.flow, x.reactive_flow, x.current)),
        ]
        rebased = (
            [*part[:2] / self.rebase, *part[2:4], part[4] * self.rebase]
            for part in (coefficients.real, coefficients.imag)
        )
        return [sum(map(self.times, part, quantities)) for part in rebased]

    def obey_ohms_law(self) -> None:
        """On each line's leader, between the voltages behind its transformers."""
        feeder, times, share = self.feeder, self.times, self.share
        _, _, f, g, current, v, _ = self.variables
        leaders = feeder.leaders.take(feeder.lines)
        r, x = leaders.impedance.real * self.rebase, leaders.impedance.imag * self.rebase
        own, parents = (
            times(abs(ratio) ** -2.0, self.pick(buses) @ v)
            for ratio, buses in zip(
                leaders.ratios.T, (feeder.lines, feeder.parents[feeder.lines]), strict=True
            )
        )
        drop = 2 * (times(r, f) + times(x, g)) - times(r**2 + x**2, current)
        self.feasible.equal(own - drop - parents, 0.0)
        # f² + g² ≤ v·ℓ, as a rotated cone
        scaled = times(share**-2, current)
        sides = [times(2 / share, f), times(2 / share, g), own - scaled]
        self.feasible.norm_at_most(sides, own + scaled, 0)

    def keep_limits(self, *ends: list[Matrix]) -> None:
        feeder, x, power = self.feeder, self.variables, self.units.power
        branches, supplies = feeder.branches, feeder.supplies
        rated = np.isfinite(branches.rating)
        rows, ratings = np.flatnonzero(self.each(rated)), self.each(branches.rating / power)
        titles = self.names("rating of line {}", map(feeder.line_name, branches.buses[rated]))
        for end in ends:
            terms = [term.tocsr()[rows] for term in end]
            self.feasible.norm_at_most(terms, 0 * terms[0], ratings[rows], titles)
        sources = feeder.numbers[supplies.buses]
        for quantity, limits, what, numbers in (
            (x.voltage, feeder.voltage_limits**2, "voltage", feeder.numbers),
            (x.supply, supplies.active_limits / power, "active supply", sources),
            (x.reactive_supply, supplies.reactive_limits / power, "reactive supply", sources),
        ):
            names = self.names(what + " limit at bus {}", numbers)
            lower, upper = map(self.each, limits.T)
            self.feasible.between(quantity, lower, upper, names)

    def describe_supplies(self) -> None:
        """Fixed power factors, and piecewise costs as the least that lies above all pieces."""
        x, supplies, (power, price) = self.variables, self.feeder.supplies, self.units
        for row, ratio in supplies.reactive_ratios.items():
            own = self.pick([row], len(supplies))
            self.feasible.equal(own @ (x.reactive_supply - ratio * x.supply), 0.0)
        for at, (row, pieces) in enumerate(supplies.pieces.items()):
            supply = self.pick([row] * len(pieces), len(supplies)) @ x.supply
            cost = self.pick([at] * len(pieces), len(supplies.pieces)) @ x.cost
            slopes, intercepts = pieces.T / price
            self.feasible.at_most(self.times(slopes, supply) - cost, self.each(-intercepts / power))
