"""A shard of a market. Prices come in and bids go out; costs and limits stay."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.arrays import Indices, Vector
from rayrbc.methods.primal_dual.conic import EMPTY, SOLVED, ConicSet, cone_solver
from rayrbc.methods.primal_dual.market import Participant
from rayrbc.protocol import Shard


class Call(NamedTuple):
    """A request for the bid that minimises `cost + prices·bid + stiffness/2·(bid - anchor)²`."""

    prices: Vector
    stiffness: Vector
    anchor: Vector


class Failure(NamedTuple):
    """Sent in place of a bid."""

    empty: bool  # whether the participant's limits contradict each other
    causes: list[str]


class Bidders(Shard):
    """Some participants, each with a solver whose last variables are the change of its bid."""

    saved = ("x",)

    def __init__(self, first_block: int, participants: list[Participant]) -> None:
        self.members = dict(enumerate(participants, first_block))
        ends = np.cumsum([0, *(len(member.linear) for member in participants)]).tolist()
        self.spans = {block: slice(*ends[i : i + 2]) for i, block in enumerate(self.members)}
        self.x = np.zeros(ends[-1])

    def load(self) -> None:
        self.x = self.x.copy()  # through Ray it arrives read-only
        self.solvers: dict[tuple[int, bool], Any] = {}

    def update(self, message: list[Call], blocks: Indices) -> list[Vector | Failure]:
        return [
            self._bid(block, call) for block, call in zip(blocks.tolist(), message, strict=True)
        ]

    def _bid(self, block: int, call: Call) -> Vector | Failure:
        member, outcome = self.members[block], self._solve(block, call, hasty=True)
        if str(outcome.status) not in SOLVED:
            outcome = self._solve(block, call, hasty=False)
        if (status := str(outcome.status)) not in SOLVED:
            empty = status in EMPTY
            return Failure(empty, _blame(block, member, outcome.z) if empty else [status])
        x = self.x[self.spans[block]] = np.array(outcome.x[: len(member.linear)])
        return member.coupling @ x

    def _solve(self, block: int, call: Call, hasty: bool) -> Any:
        member = self.members[block]
        if (block, hasty) not in self.solvers:
            self.solvers[block, hasty] = _step_solver(member, hasty)
        self.solvers[block, hasty].update(
            P=np.concatenate([member.curvature, call.stiffness]).tolist(),
            q=np.concatenate([member.linear, call.prices]).tolist(),
            b=np.concatenate([member.feasible.bounds, call.anchor]).tolist(),
        )
        return self.solvers[block, hasty].solve()

    def cost(self) -> float:
        """The total cost of the present schedules, for the reported objective."""
        parts = ((self.members[block], self.x[span]) for block, span in self.spans.items())
        return sum(
            own.constant + float((own.linear + own.curvature / 2 * x) @ x) for own, x in parts
        )

    def schedules(self) -> Vector:
        return np.concatenate([member.units for member in self.members.values()]) * self.x

    def lowest(self, direction: Vector) -> tuple[float, list[str]]:
        """The least `direction·bids` that the limits allow, and who or what stands in the way."""
        total, causes = 0.0, []
        for block, member in self.members.items():
            feasible, slope = member.feasible, member.coupling.T @ direction[member.rows]
            program = (feasible.matrix, feasible.bounds, feasible.cones)
            outcome = cone_solver(0 * slope, slope, *program, hasty=False).solve()
            total += outcome.obj_val_dual if str(outcome.status) in SOLVED else -np.inf
            if block == 0 or abs(direction[member.rows]).max() > 0.01 * abs(direction).max():
                causes += _blame(block, member, outcome.z)
        return total, causes


def _step_solver(member: Participant, hasty: bool) -> Any:
    """It is set up with neutral data, so that its own scaling does not depend on the run."""
    count, feasible = len(member.rows), member.feasible
    change = ConicSet()
    change.equal(scipy.sparse.hstack([member.coupling, -scipy.sparse.eye_array(count)]), 0.0)
    limits = feasible.matrix
    limits.resize(limits.shape[0], change.matrix.shape[1])
    return cone_solver(
        np.r_[member.curvature, np.ones(count)],
        np.r_[member.linear, np.ones(count)],
        scipy.sparse.vstack([limits, change.matrix]),
        np.r_[feasible.bounds, change.bounds],
        feasible.cones + change.cones,
        hasty,
    )


def _blame(block: int, member: Participant, multipliers: Any) -> list[str]:
    """The network's limits are public. An aggregator gives only its name."""
    return [f"limits of {member.name}"] if block else member.feasible.binding(multipliers)
