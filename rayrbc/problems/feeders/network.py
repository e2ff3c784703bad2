"""A radial network: buses, the line from each bus to its parent, and substations at the roots."""

from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import InputError


@dataclass(frozen=True)
class Substations:
    """One row for each substation. Powers are in MW or MVAr, and costs are per hour."""

    buses: Indices
    active_limits: Vector  # columns: lower, upper
    reactive_limits: Vector
    price: Vector  # a column for each period, or one for all
    quadratic: Vector  # the same; the cost is price·p + quadratic·p²
    fixed_cost: float = 0.0


@dataclass(frozen=True)
class Feeder:
    """Arrays run over buses in the case's order. A root has zeros for its line."""

    numbers: Indices  # by which the case calls its buses
    parents: Indices  # positions; -1 for a root
    base: float  # MVA, of the per-unit values
    resistance: Vector  # per unit
    reactance: Vector
    charging: Vector  # the line's whole susceptance, half at each end
    rating: Vector  # MVA; infinite if there is none
    load: Vector  # MW, inflexible; a column for each period, or one for all
    reactive_load: Vector
    conductance: Vector  # MW drawn at a voltage of 1
    susceptance: Vector  # MVAr supplied at a voltage of 1
    voltage_limits: Vector  # per unit; columns: lower, upper
    substations: Substations

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def lines(self) -> Indices:
        """The buses that have a parent."""
        return np.flatnonzero(self.parents >= 0)

    def line_name(self, bus: int) -> str:
        return f"{self.numbers[self.parents[bus]]}-{self.numbers[bus]}"

    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in self.numbers]
        for bus in self.lines.tolist():
            children[self.parents[bus]].append(bus)
        return children

    def depth_first(self) -> list[int]:
        """The buses, each before its children, and each lateral in one piece."""
        children, order, waiting = self.children(), [], self.substations.buses.tolist()[::-1]
        while waiting:
            order.append(waiting.pop())
            waiting += reversed(children[order[-1]])
        return order

    def downstream(self, values: Vector) -> Vector:
        """For each bus, the sum of `values` over it and all that it feeds."""
        totals = np.array(values, float)
        for bus in reversed(self.depth_first()):
            if self.parents[bus] >= 0:
                totals[self.parents[bus]] += totals[bus]
        return totals


def orient(numbers: Indices, ends: Indices, roots: Indices) -> tuple[Indices, Indices]:
    """Each bus's parent and the branch to it, or -1. `ends` has a row for each closed branch."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in numbers]
    for branch, (one, other) in enumerate(ends.tolist()):
        neighbours[one].append((other, branch))
        neighbours[other].append((one, branch))
    parents, branches = np.full((2, len(numbers)), -1)
    reached = np.isin(np.arange(len(numbers)), roots)
    queue = roots.tolist()
    for bus in queue:
        for neighbour, branch in neighbours[bus]:
            if branch == branches[bus]:
                continue
            if reached[neighbour]:
                raise InputError(_meshed(numbers, parents, bus, neighbour))
            parents[neighbour], branches[neighbour], reached[neighbour] = bus, branch, True
            queue.append(neighbour)
    if not reached.all():
        raise InputError(
            f"No closed branches lead from a substation to bus {numbers[~reached][0]}."
        )
    return parents, branches


def _meshed(numbers: Indices, parents: Indices, one: int, other: int) -> str:
    left, right = [one], [other]
    for path in (left, right):
        while parents[path[-1]] >= 0:
            path.append(parents[path[-1]])
    while len(left) > 1 and len(right) > 1 and left[-2] == right[-2]:
        del left[-1], right[-1]
    buses = "-".join(str(numbers[bus]) for bus in [*reversed(left), *right])
    what = "form a loop" if left[-1] == right[-1] else "join two substations"
    return f"The network is not radial: the buses {buses} {what}. Open one of these branches."
