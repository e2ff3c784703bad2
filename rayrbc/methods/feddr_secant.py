"""Federated Douglas-Rachford for rounds in which only some clients are active.

Anderson's extrapolation needs every client's gap at one point, which such rounds never give. So
the server models each client from its last answers. After each pass it runs full rounds on the
models, which costs the clients nothing. Their number is halved when the residual grows or stalls.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.views import FederatedView
from rayrbc.methods.client_models import ClientModels
from rayrbc.methods.feddr import RELAXATION, FedDR
from rayrbc.protocol import Coordinator, Measurement, Setup, Shard

MODEL_ROUNDS = 16  # many more would run far along directions that a model has wrong


@dataclass(frozen=True, kw_only=True)
class SecantFedDR(FedDR):
    """Federated Douglas-Rachford splitting with models of the clients. Its name is `feddr_secant`.

    It is the default where only some clients are active in a round, and under `async`. Clients must
    be monotone. The server fits a model to each client's last replies, up to 8 of them. After each
    pass it runs extra rounds on these models, which cost the clients nothing. So a run with few
    active clients needs about as many client updates in total as one with all. Under `async`, the
    models also correct replies that were computed from an outdated point.

    Args:
        resolvent_step: A fixed `β`. By default it adapts, as in [`FedDR`][rayrbc.methods.FedDR].
        relaxation: The factor on each move, above 0 and below 2. The default is 1.5.
        restart: Whether the run restarts after epochs of growing length, which is when `β` adapts.
        local_steps: Unused, because this method refuses stochastic clients.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.SecantFedDR()
        >>> rayrbc.solve(problem, method, sampling="uniform").x.round(3)
        array([2.])
    """

    name = "feddr_secant"

    def split(self, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        self.refuse_noise(problem)
        return super().split(problem, setup)

    def init(self, problem: FederatedView, shared: State, replies: list[None]) -> None:
        shared.models = ClientModels(problem.blocks, len(shared.x))
        shared.has_news = np.zeros(problem.blocks, bool)
        # Quick workers make several passes between two reviews.
        shared.model_rounds = 2 * MODEL_ROUNDS if problem.staleness else MODEL_ROUNDS
        super().init(problem, shared, replies)
        shared.relaxation = self.relaxation or RELAXATION  # delays need no shorter steps here
        shared.models.resolvents(shared.steps.of_clients)(shared.u)  # loading its code is set-up

    def announce(self, problem: FederatedView, shared: State) -> tuple[Any, ...]:
        """Late answers act through their models, and only now, since a review may come first."""
        if len(news := np.flatnonzero(shared.has_news)):
            resolve = shared.models.resolvents(shared.steps.of_clients, news)
            self.relax(problem, shared, news, shared.x - resolve(2 * shared.x - shared.u[news]))
            shared.has_news[:] = False
        return super().announce(problem, shared)

    def absorb(self, problem: FederatedView, shared: State, replies: list[Vector]) -> None:
        active, gaps = problem.active, problem.stacked(replies)
        x, u = problem.answered or (shared.x, shared.u[active])
        shared.models.note(active, x - gaps, (x + gaps - u) / shared.steps.of_clients[active])
        if problem.answered and shared.model_rounds:
            shared.has_news[active] = True
        else:
            self.relax(problem, shared, active, gaps)

    def review(self, problem: FederatedView, shared: State) -> Measurement:
        if shared.model_rounds:
            resolve = shared.models.resolvents(shared.steps.of_clients)
            is_known = shared.models.counts[:, None] > 0
            for _ in range(shared.model_rounds):
                gaps = shared.x - resolve(2 * shared.x - shared.u)
                self.relax(problem, shared, slice(None), is_known * gaps)
            shared.has_news[:] = False
        return super().review(problem, shared)

    def may_back_off(self, problem: FederatedView, shared: State) -> bool:
        return bool(shared.model_rounds) or super().may_back_off(problem, shared)

    def back_off(self, problem: FederatedView, shared: State) -> None:
        """In the end the rounds are plain ones, which converge for all monotone clients."""
        if not shared.model_rounds:
            super().back_off(problem, shared)
        shared.model_rounds //= 2

    def start_near(self, problem: FederatedView, shared: State, x: Vector, values: Vector) -> None:
        shared.models.counts[:] = 0  # what they said was about another place
        shared.models.note(np.arange(len(values)), np.tile(x, (len(values), 1)), values)
        super().start_near(problem, shared, x, values)
