"""FedBuff, from Nguyen et al., *Federated Learning with Buffered Asynchronous Aggregation*.

Clients take FedAvg's local steps, from whichever point they were sent. The server collects their
changes `Δ_i` as they come, and moves once it has `K` of them:

    x ← x + server_step·mean(Δ_i / √(1 + τ_i))

`τ_i` counts the server's moves since client `i` was sent its point. The mean has FedAvg's weights.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.errors import check_count, check_positive
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.views import FederatedBatch, FederatedView
from rayrbc.methods.fedavg import FedAvg
from rayrbc.protocol import Measurement

BIAS = (
    "FedBuff settles near the solution, not at it, since clients that reply sooner count for more. "
    "For high accuracy use the default method; or raise stop.tol."
)


@dataclass(frozen=True, kw_only=True)
class FedBuff(FedAvg):
    """Buffered asynchronous FedAvg, from Nguyen et al. Its name is `fedbuff`.

    Clients take FedAvg's local steps. The server moves once it has collected `buffer_size` changes.
    A change is divided by `√(1 + τ)` if the server has moved `τ` times since the client began.
    Under `async`, fast clients contribute more often, which biases the result toward their data.

    Args:
        step: The local step, as for [`FedAvg`][rayrbc.methods.FedAvg].
        local_steps: The steps of an active client in a round: by default 5, or 20 on minibatches.
        buffer_size: How many changes the server collects. The default is the number of clients in a
            round, with which a synchronous run is FedAvg.
        server_step: The factor on the mean of the collected changes.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.FedBuff(buffer_size=2)
        >>> rayrbc.solve(problem, method, sampling="full").x.round(3)
        array([2.])
    """

    buffer_size: int | None = None
    server_step: float = 1.0

    name = "fedbuff"
    modes = ("sync", "async")  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("algorithm.server_step", self.server_step)
        if self.buffer_size is not None:
            check_count("algorithm.buffer_size", self.buffer_size)

    def init(self, problem: FederatedView, shared: State, replies: list[None]) -> None:
        super().init(problem, shared, replies)
        usual = math.ceil(problem.probabilities.sum() - 1e-6)
        shared.size = self.buffer_size or usual
        shared.shares = self.server_step * usual / shared.size * shared.gains * problem.weights
        shared.buffer, shared.reach, shared.held, shared.moves = 0 * shared.x, 0.0, 0, 0
        shared.total = 0.0  # of the buffer's shares

    def announce(self, problem: FederatedView, shared: State) -> tuple[Array, ...]:
        return *super().announce(problem, shared), shared.moves

    def update(self, clients: FederatedBatch, own: State, message: tuple[Array, ...]) -> Array:
        return super().update(clients, own, message[:2])

    def absorb(self, problem: FederatedView, shared: State, replies: list[Vector]) -> None:
        _, step, sent_at = problem.answered or (None, shared.step, shared.moves)
        for client, change in zip(problem.active, problem.stacked(replies), strict=True):
            share = float(shared.shares[client] / np.sqrt(1 + shared.moves - sent_at))
            shared.buffer += share * change
            shared.reach += share * step * (self.local_steps or problem.usual_steps)
            shared.held, shared.total = shared.held + 1, shared.total + shared.shares.item(client)
            if shared.held == shared.size:
                gain = self.server_step / shared.total if problem.is_stochastic else 1.0
                shared.x = problem.prox(shared.x + gain * shared.buffer, gain * shared.reach)
                shared.buffer, shared.reach, shared.held, shared.total = 0 * shared.x, 0.0, 0, 0.0
                shared.moves += 1

    def review(self, problem: FederatedView, shared: State) -> Measurement:
        found = super().review(problem, shared)
        return replace(found, advice=BIAS) if problem.staleness else found
