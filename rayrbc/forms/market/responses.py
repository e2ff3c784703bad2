"""A participant's best response to prices, as a cone program."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Vector
from rayrbc.forms.market.parties import Participant
from rayrbc.pieces.conic import EMPTY, SOLVED, ConicSet, cone_solver

REMOTE = 1e4  # in the market's units: a limit beyond this would spoil the solver's accuracy


class Call(NamedTuple):
    """A request for the bid that minimises `cost + prices·bid + stiffness/2·(bid - anchor)²`."""

    prices: Vector
    stiffness: Vector
    anchor: Vector


class Unsolved(Exception):
    """A cone program gave no schedule."""

    def __init__(self, status: str, limits: list[str]) -> None:
        super().__init__(status)
        self.status = status  # Clarabel's
        self.limits = limits  # those that contradict each other, if that is the status


class Responder:
    """Remote limits count as none, unless an answer would break one."""

    def __init__(self, participant: Participant) -> None:
        self.participant = participant
        near, self.remote = participant.feasible.split_at(REMOTE)
        self.limits = [near, participant.feasible] if self.remote.parts else [participant.feasible]
        self.solvers: dict[tuple[int, bool], Any] = {}

    def best_schedule(self, call: Call) -> Vector:
        for level, limits in enumerate(self.limits):
            outcome = self._solve(call, level, hasty=True)
            if str(outcome.status) not in SOLVED:
                outcome = self._solve(call, level, hasty=False)
            status, x = str(outcome.status), np.array(outcome.x[: len(self.participant.linear)])
            if status in EMPTY:
                raise Unsolved(status, limits.binding(outcome.z))
            if status in SOLVED and not (self.remote.parts and self.remote.excess(x).any()):
                break
        if status not in SOLVED:
            raise Unsolved(status, [])
        return x

    def lowest(self, direction: Vector) -> tuple[float, list[str]]:
        """A lower bound on `direction·bid`, and the limits that set it."""
        slope = self.participant.coupling.T @ direction
        for limits in self.limits:
            program = (limits.matrix, limits.bounds, limits.cones)
            outcome = cone_solver(0 * slope, slope, *program, hasty=False).solve()
            if (status := str(outcome.status)) in (*SOLVED, *EMPTY):
                least = np.inf if status in EMPTY else outcome.obj_val_dual
                return least, limits.binding(outcome.z)
        return -np.inf, []

    def _solve(self, call: Call, level: int, hasty: bool) -> Any:
        participant, limits = self.participant, self.limits[level]
        if (level, hasty) not in self.solvers:
            self.solvers[level, hasty] = _step_solver(participant, limits, hasty)
        self.solvers[level, hasty].update(
            P=np.concatenate([participant.curvature, call.stiffness]).tolist(),
            q=np.concatenate([participant.linear, call.prices]).tolist(),
            b=np.concatenate([limits.bounds, call.anchor]).tolist(),
        )
        return self.solvers[level, hasty].solve()


def _step_solver(participant: Participant, feasible: ConicSet, hasty: bool) -> Any:
    """Its last variables are the change of the bid.

    It is set up with neutral data, so that its own scaling does not depend on the run.
    """
    count, change = len(participant.rows), ConicSet()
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
