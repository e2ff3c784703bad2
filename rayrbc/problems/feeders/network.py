"""A radial network: buses, the branches from each to its parent, and substations at the roots."""

from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.problems.feeders.branches import Branches
from rayrbc.problems.feeders.supplies import Supplies

MOST_NAMED = 5


@dataclass(frozen=True)
class Feeder:
    """Arrays run over buses in the case's order. A line is all that joins one to its parent."""

    numbers: Indices  # by which the case calls its buses
    parents: Indices  # positions; -1 for a root
    base: float  # MVA, of the per-unit values
    branches: Branches
    load: Vector  # MW, inflexible; a column for each period, or one for all
    reactive_load: Vector
    conductance: Vector  # MW drawn at a voltage of 1
    susceptance: Vector  # MVAr supplied at a voltage of 1
    voltage_limits: Vector  # per unit; columns: lower, upper
    supplies: Supplies
    notes: tuple[str, ...] = ()  # on how the case was read

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def lines(self) -> Indices:
        """The buses that have a parent."""
        return np.flatnonzero(self.parents >= 0)

    @property
    def roots(self) -> Indices:
        """The buses of the substations."""
        return self.supplies.buses[: np.count_nonzero(self.parents < 0)]

    @property
    def leaders(self) -> Branches:
        """For each bus, the branch that leads its line. A root gets one without impedance."""
        buses = np.arange(len(self))
        table = Branches.plain(buses, np.zeros(len(self), complex), np.full(len(self), np.inf))
        for name, column in vars(self.branches.take(self.branches.leaders())).items():
            getattr(table, name)[self.lines] = column
        return table

    def bus_names(self, buses: Indices) -> str:
        named = ", ".join(map(str, self.numbers[buses[:MOST_NAMED]]))
        more = f" and {len(buses) - MOST_NAMED} more" if len(buses) > MOST_NAMED else ""
        return f"{'buses' if len(buses) > 1 else 'bus'} {named}{more}"

    def line_name(self, bus: int) -> str:
        return f"{self.numbers[self.parents[bus]]}-{self.numbers[bus]}"

    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in self.numbers]
        for bus in self.lines.tolist():
            children[self.parents[bus]].append(bus)
        return children

    def depth_first(self) -> list[int]:
        """The buses, each before its children, and each lateral in one piece."""
        children, order, waiting = self.children(), [], self.roots.tolist()[::-1]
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

    def trees(self) -> Indices:
        """For each bus, its root."""
        roots = np.arange(len(self))
        for bus in self.depth_first():
            if self.parents[bus] >= 0:
                roots[bus] = roots[self.parents[bus]]
        return roots


class NotRadial(Exception):
    """A branch closes a loop at this bus or, without one, nothing reaches the bus."""

    def __init__(self, cause: str, bus: int, branch: int | None = None) -> None:
        super().__init__(cause)
        self.bus, self.branch = bus, branch


def orient(numbers: Indices, ends: Indices, roots: Indices) -> Indices:
    """Each bus's parent, or -1. `ends` has a row for each closed branch; some may be parallel."""
    neighbours: list[dict[int, int]] = [{} for _ in numbers]
    for branch, (one, other) in enumerate(ends.tolist()):
        neighbours[one][other] = neighbours[other][one] = branch
    parents = np.full(len(numbers), -1)
    reached = np.isin(np.arange(len(numbers)), roots)
    queue = roots.tolist()
    for bus in queue:
        for neighbour, branch in neighbours[bus].items():
            if neighbour == parents[bus]:
                continue
            if reached[neighbour]:
                raise NotRadial(_meshed(numbers, parents, bus, neighbour), bus, branch)
            parents[neighbour], reached[neighbour] = bus, True
            queue.append(neighbour)
    if not reached[bus := int(reached.argmin())]:
        raise NotRadial(f"no closed branches lead from a substation to bus {numbers[bus]}.", bus)
    return parents


def _meshed(numbers: Indices, parents: Indices, one: int, other: int) -> str:
    left, right = [one], [other]
    for path in (left, right):
        while parents[path[-1]] >= 0:
            path.append(parents[path[-1]])
    while len(left) > 1 and len(right) > 1 and left[-2] == right[-2]:
        del left[-1], right[-1]
    buses = "-".join(str(numbers[bus]) for bus in [*reversed(left), *right])
    what = "form a loop" if left[-1] == right[-1] else "join two substations"
    return f"the network is not radial: the buses {buses} {what}. Open one of these branches."
