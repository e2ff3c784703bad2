"""A shard of a market. Prices come in and bids go out; costs and limits stay."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.market import Participant
from rayrbc.pieces.conic import EMPTY, SOLVED, ConicSet, cone_solver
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

    saved = keys("x")

    def __init__(self, first_block: int, participants: list[Participant]) -> None:
        self.participants = dict(enumerate(participants, first_block))
        ends = np.cumsum([0, *(len(participant.linear) for participant in participants)]).tolist()
        self.spans = {block: slice(*ends[i : i + 2]) for i, block in enumerate(self.participants)}
        self.x = np.zeros(ends[-1])

    def load(self) -> None:
        self.x = self.x.copy()  # through Ray it arrives read-only
        self.solvers: dict[tuple[int, bool], Any] = {}

    def update(self, message: list[Call], blocks: Indices) -> list[Vector | Failure]:
        return [
            self._bid(block, call) for block, call in zip(blocks.tolist(), message, strict=True)
        ]

    def _bid(self, block: int, call: Call) -> Vector | Failure:
        participant, outcome = self.participants[block], self._solve(block, call, hasty=True)
        if str(outcome.status) not in SOLVED:
            outcome = self._solve(block, call, hasty=False)
        if (status := str(outcome.status)) not in SOLVED:
            empty = status in EMPTY
            return Failure(empty, _blame(block, participant, outcome.z) if empty else [status])
        x = self.x[self.spans[block]] = np.array(outcome.x[: len(participant.linear)])
        return participant.coupling @ x

    def _solve(self, block: int, call: Call, hasty: bool) -> Any:
        participant = self.participants[block]
        if (block, hasty) not in self.solvers:
            self.solvers[block, hasty] = _step_solver(participant, hasty)
        self.solvers[block, hasty].update(
            P=np.concatenate([participant.curvature, call.stiffness]).tolist(),
            q=np.concatenate([participant.linear, call.prices]).tolist(),
            b=np.concatenate([participant.feasible.bounds, call.anchor]).tolist(),
        )
        return self.solvers[block, hasty].solve()

    def cost(self) -> float:
        """The total cost of the present schedules, for the reported objective."""
        parts = ((self.participants[block], self.x[span]) for block, span in self.spans.items())
        return sum(
            own.constant + float((own.linear + own.curvature / 2 * x) @ x) for own, x in parts
        )

    def schedules(self) -> Vector:
        return (
            np.concatenate([participant.units for participant in self.participants.values()])
            * self.x
        )

    def lowest(self, direction: Vector) -> tuple[float, list[str]]:
        """The least `direction·bids` that the limits allow, and who or what stands in the way."""
        total, causes = 0.0, []
        for block, participant in self.participants.items():
            feasible, slope = (
                participant.feasible,
                participant.coupling.T @ direction[participant.rows],
            )
            program = (feasible.matrix, feasible.bounds, feasible.cones)
            outcome = cone_solver(0 * slope, slope, *program, hasty=False).solve()
            total += outcome.obj_val_dual if str(outcome.status) in SOLVED else -np.inf
            if block == 0 or abs(direction[participant.rows]).max() > 0.01 * abs(direction).max():
                causes += _blame(block, participant, outcome.z)
        return total, causes


def _step_solver(participant: Participant, hasty: bool) -> Any:
    """It is set up with neutral data, so that its own scaling does not depend on the run."""
    count, feasible = len(participant.rows), participant.feasible
    change = ConicSet()
    change.equal(scipy.sparse.hstack([participant.coupling, -scipy.sparse.eye_array(count)]), 0.0)
    limits = feasible.matrix
    limits.resize(limits.shape[0], change.matrix.shape[1])
    return cone_solver(
        np.r_[participant.curvature, np.ones(count)],
        np.r_[participant.linear, np.ones(count)],
        scipy.sparse.vstack([limits, change.matrix]),
        np.r_[feasible.bounds, change.bounds],
        feasible.cones + change.cones,
        hasty,
    )


def _blame(block: int, participant: Participant, multipliers: Any) -> list[str]:
    """The network's limits are public. An aggregator gives only its name."""
    return [f"limits of {participant.name}"] if block else participant.feasible.binding(multipliers)
