"""FedOG: RCOG on the forward-backward-forward residual of the consensus problem.

With `u_i = x_i - λ G_i x_i`, the server's point `û = prox(Σ w_i u_i)`, and the residual
`g_i = x_i - û - λ(G_i x_i - G_i û)`, an active client takes the step

    x_i⁺ = x_i - η/p_i·(g_i - γ g_i⁻)
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.errors import InputError, check_positive
from rayrbc.core.saved import keys
from rayrbc.forms.federated.charter import Convener
from rayrbc.forms.federated.form import Federated
from rayrbc.methods.federated.server import Server
from rayrbc.methods.federated.shard import ClientShard
from rayrbc.protocol import Coordinator, Method, Setup, Shard

FORWARD_STEP = 0.7  # times one over the largest Lipschitz constant
RELAXATION = 1.1  # for monotone clients, anything below 2/(1 + λL) converges


@dataclass(frozen=True, kw_only=True)
class FedOG(Method):
    """Federated optimistic gradient (Tran-Dinh and Luo, Algorithm 1).

    Clients only evaluate their operators, which must be Lipschitz but need not be monotone.
    """

    forward_step: float | None = None
    """The paper's `λ`. The default follows the largest Lipschitz constant, and backs off."""
    step: float | None = None
    """The paper's `η`. The default follows the sampling, and backs off."""
    optimism: float | None = None
    """The paper's `γ`, from 0 to below 1. With a given step, the default is `4/(4 + p_min)`.

    Otherwise it is 0: the residual has an extra-gradient step built in, and more only slows it.
    """

    name = "fedog"
    solves = Federated
    alternative = "acfeddr"

    def __post_init__(self) -> None:
        for name in ("forward_step", "step", "optimism"):
            if (value := getattr(self, name)) is not None:
                check_positive(f"algorithm.{name}", value, or_zero=name == "optimism")
        if (self.optimism or 0) >= 1:
            raise InputError(f"algorithm.optimism must be below 1, not {self.optimism}.")

    def split(self, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        shards: list[Shard] = [
            OptimisticShard(problem.client_group(own), own) for own in setup.owned
        ]
        return OptimisticServer(self, problem.convener, setup), shards


class Message(NamedTuple):
    point: Vector
    previous: Vector | None  # left out if every client saw it in the last round
    round: int
    forward_step: float
    step: float  # that of the rarest client, `η/p_min`
    optimism: float


class OptimisticShard(ClientShard):
    """Client `i` keeps `x_i`, `u_i = x_i - λ G_i x_i`, its last residual, and that one's round."""

    saved = keys("points", "forwards", "gaps", "stamps")

    def update(self, message: Message, blocks: Indices) -> tuple[Vector]:
        active = blocks - self.owned.start
        before = self.rows(self.forwards, active)
        direction = gaps = self._gaps(active, message.point, message.forward_step)
        if message.optimism:
            direction = gaps - message.optimism * self._previous_gaps(active, message, gaps)
        steps = message.step * self.rows(self.gains, active)
        points = self.rows(self.points, active) - steps * direction
        forwards = self._forward(active, points, message.forward_step)

        for state, rows in ((self.points, points), (self.forwards, forwards), (self.gaps, gaps)):
            self.set_rows(state, active, rows)
        self.stamps[active] = message.round
        return (self.device.get(forwards - before),)

    def reset(self, x: Vector, forward_step: float, now: int) -> Vector:
        self.points = self.group.copies(x)
        self.forwards = self._forward(self.everyone, self.points, forward_step)
        self.gaps = self.device.xp.zeros_like(self.points)
        self.stamps = np.full(len(self.owned), now - 2)
        return self.device.get(self.forwards)

    def _previous_gaps(self, active: Indices, message: Message, gaps: Array) -> Array:
        """The residuals a round ago. A client that sat that round out had its present point."""
        idle = active[self.stamps[active] != message.round - 1]
        if len(idle):
            if message.previous is None:  # nothing has moved yet
                return gaps
            self.set_rows(self.gaps, idle, self._gaps(idle, message.previous, message.forward_step))
        return self.rows(self.gaps, active)

    def _gaps(self, active: Indices, point: Vector, forward_step: float) -> Array:
        """`x_i - û - λ(G_i x_i - G_i û)`."""
        consensus = self._forward(active, self.group.copies(point, len(active)), forward_step)
        return self.rows(self.forwards, active) - consensus

    def _forward(self, active: Indices, points: Array, forward_step: float) -> Array:
        return points - forward_step * self.group.evaluate(active, points)


class OptimisticServer(Server):
    saved = Server.saved | keys("mean", "previous", "forward_step", "step")

    def __init__(self, method: FedOG, convener: Convener, setup: Setup) -> None:
        super().__init__(convener, setup)
        self.method = method

    def open(self, start: Vector, warm: bool) -> None:
        method, rarest = self.method, float(self.sampler.marginals.min())
        self.forward_step = method.forward_step or FORWARD_STEP / float(self.constants.max())
        if method.forward_step is None:
            self.count_constants()
        usual = 4 / (4 + rarest) if method.step else 0.0
        self.optimism = optimism = usual if method.optimism is None else method.optimism
        # The first bound is on the net step, and the second on the noise that sampling adds.
        safe = RELAXATION * min(rarest / (1 - optimism), math.sqrt(rarest) / (1 + optimism))
        self.step = (method.step or safe) / rarest
        self.sends_previous = bool(self.optimism) and rarest < 1
        self._reset(start)

    def _reset(self, x: Vector) -> None:
        forwards = self.exchange(OptimisticShard.reset, x, self.forward_step, self.round)
        self.mean = self.weighted_sum(forwards)
        self.point = self.previous = self.charter.proximal(self.mean, self.forward_step)

    def message(self) -> Message:
        previous = self.previous if self.sends_previous else None
        return Message(
            self.point, previous, self.round, self.forward_step, self.step, self.optimism
        )

    def combine(self, clients: Indices, *replies: Vector) -> None:
        if self.sends_previous:
            self.count_catching_up(clients)
        self.mean = self.mean + self.weighted_sum(replies[0], clients)
        self.previous, self.point = self.point, self.charter.proximal(self.mean, self.forward_step)

    def back_off(self) -> bool:
        if self.method.step is None:
            self.step /= 2
        if self.method.forward_step is None:
            self.forward_step /= 2
            self._reset(self.point)
        return None in (self.method.step, self.method.forward_step)
