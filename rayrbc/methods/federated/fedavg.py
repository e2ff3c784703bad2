"""Federated averaging, the baseline.

An active client takes steps `x_i ← x_i - step·G_i x_i` from the server's point. The server moves
by the weighted mean of their changes, and applies the proximal map.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import check_count, check_positive
from rayrbc.core.saved import keys
from rayrbc.forms.federated.charter import Convener
from rayrbc.forms.federated.form import Federated
from rayrbc.methods.federated.server import Server
from rayrbc.methods.federated.shard import ClientShard
from rayrbc.protocol import Coordinator, Method, Setup, Shard
from rayrbc.samplings.distributions import Nice, Sampling

MOST_LOCAL_STEPS = 100_000  # a round cannot be interrupted
HALVINGS = 4  # of an automatic step, after which a run may count as settled
OUT_OF_REACH = 1e3  # a residual over the tolerance; each halving gains 2, and takes twice as long
DRIFT = (
    "FedAvg settles near the solution, not at it, since clients that differ drift apart in their "
    "local steps. For high accuracy use acfeddr; or raise stop.tol."
)


@dataclass(frozen=True, kw_only=True)
class FedAvg(Method):
    """Federated averaging: local forward steps, then a weighted mean.

    By default a fifth of the clients is active. Unless all are, with one local step, it settles
    near the solution and not at it.
    """

    step: float | None = None
    """The local step. The default follows the largest Lipschitz constant, and backs off."""
    local_steps: int = 5
    """Full-batch steps that an active client takes in a round."""

    name = "fedavg"
    solves = Federated
    alternative = "acfeddr"

    def __post_init__(self) -> None:
        if self.step is not None:
            check_positive("algorithm.step", self.step)
        check_count("algorithm.local_steps", self.local_steps, most=MOST_LOCAL_STEPS)

    def default_sampling(self, problem: Federated) -> Sampling:
        return Nice(math.ceil(problem.blocks / 5))

    def split(self, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        shards: list[Shard] = [
            AveragingShard(problem.client_group(own), own) for own in setup.owned
        ]
        return AveragingServer(self, problem.convener, setup), shards


class Message(NamedTuple):
    point: Vector
    step: float
    local_steps: int


class AveragingShard(ClientShard):
    def update(self, message: Message, blocks: Indices) -> tuple[Vector]:
        active = blocks - self.owned.start
        x = start = self.group.copies(message.point, len(active))
        for _ in range(message.local_steps):
            x = x - message.step * self.group.evaluate(active, x)
        return (self.device.get(x - start),)


class AveragingServer(Server):
    saved = Server.saved | keys("step")

    def __init__(self, method: FedAvg, convener: Convener, setup: Setup) -> None:
        super().__init__(convener, setup)
        self.method, self.has_halved = method, False

    def open(self, start: Vector, warm: bool) -> None:
        self.point = start
        self.step = self.method.step or 1 / float(self.constants.max())
        if self.method.step is None:
            self.count_constants()
        # Dividing by the round's own total would favour small clients. This constant divisor
        # keeps the mean unbiased, and is that total when the clients are of equal size.
        shares = np.sort(self.weights / self.sampler.marginals)
        divisor = shares[-math.ceil(self.sampler.mean_size - 1e-6) :].sum()
        self.gains = 1 / (divisor * self.sampler.marginals)

    def message(self) -> Message:
        return Message(self.point, self.step, self.method.local_steps)

    def combine(self, clients: Indices, *replies: Vector) -> None:
        if len(clients):
            gains = self.gains[clients]
            mean = self.point + self.weighted_sum(gains[:, None] * replies[0], clients)
            reach = self.step * self.method.local_steps * float(self.weighted_sum(gains, clients))
            self.point = self.charter.proximal(mean, reach)

    def back_off(self) -> bool:
        self.has_halved = self.method.step is None
        if self.has_halved:
            self.step /= 2
        return self.has_halved

    @property
    def drifts(self) -> bool:
        return bool(self.method.local_steps > 1 or self.sampler.marginals.min() < 1)

    def stall(self, rows: Vector) -> str | None:
        settled = self.headway.is_stuck and self.method.step is not None
        if self.has_halved and self.step * self.constants.max() < 1.5 / 2**HALVINGS:
            settled = self.headway.lows[0] > OUT_OF_REACH * self.setup.tol
        self.has_halved = False
        cause = super().stall(rows)
        return cause or (
            DRIFT if settled and self.drifts and not self.headway.slopes_wrongly else None
        )

    def hindrances(self) -> list[str]:
        return super().hindrances() or [DRIFT] * (self.drifts and not self.is_held_back)
