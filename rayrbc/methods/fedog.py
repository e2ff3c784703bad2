"""FedOG: RCOG on the forward-backward-forward residual of the consensus problem.

With `u_i = x_i - λ G_i x_i`, the server's point `û = prox(Σ w_i u_i)`, and the residual
`g_i = x_i - û - λ(G_i x_i - G_i û)`, an active client takes the step

    x_i⁺ = x_i - η/p_i·(g_i - γ g_i⁻)
"""

import math
from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.errors import InputError, check_positive
from rayrbc.core.work import unmetered
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.views import FederatedBatch, FederatedView
from rayrbc.protocol import Measurement
from rayrbc.solvers.stalls import step_watch

FORWARD_STEP = 0.7  # times one over the largest Lipschitz constant
RELAXATION = 1.1  # for monotone clients, anything below 2/(1 + λL) converges


@dataclass(frozen=True, kw_only=True)
class FedOG(BlockMethod):
    """Federated optimistic gradient, from Tran-Dinh and Luo (Algorithm 1). Its name is `fedog`.

    An active client only evaluates its operator, two or three times a round. The operators must be
    Lipschitz, and the problem must have a weak Minty solution, but they need not be monotone. On
    minibatches it needs far more rounds than the methods that take many local steps.

    Default steps are halved when the residual grows tenfold, or has not fallen for half of the run.
    Below, `p` is the smallest probability that a client is active.

    Args:
        forward_step: The paper's `λ`. The default is `0.7/L` for the largest of the clients'
            estimated Lipschitz constants.
        step: The paper's `η`. If `optimism` is 0, the default is `1.1·p`.
        optimism: The paper's `γ`, from 0 to below 1. With a given `step`, the default is `4/(4 +
            p)`. Otherwise it is 0, because each client's update already includes an extra-gradient
            step.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.FedOG()
        >>> rayrbc.solve(problem, method).x.round(3)
        array([2.])
    """

    forward_step: float | None = None
    step: float | None = None
    optimism: float | None = None

    name = "fedog"
    solves = Federated
    modes = ("sync",)
    alternative = "feddr"
    batched = True

    def __post_init__(self) -> None:
        for name in ("forward_step", "step", "optimism"):
            if (value := getattr(self, name)) is not None:
                check_positive(f"algorithm.{name}", value, or_zero=name == "optimism")
        if (self.optimism or 0) >= 1:
            raise InputError(f"algorithm.optimism must be below 1, not {self.optimism}.")

    def init_block(self, clients: FederatedBatch, own: State, x: Array) -> None:
        """A client keeps `x_i`, `u_i`, its last residual, and the round after that one's."""
        own.x, own.u, own.residuals = (clients.copies(x) for _ in range(3))
        own.rounds = 0 * clients.numbers

    def init(self, problem: FederatedView, shared: State, replies: list[None]) -> None:
        rarest = float(problem.probabilities.min())
        usual = 4 / (4 + rarest) if self.step else 0.0
        shared.optimism = optimism = usual if self.optimism is None else self.optimism
        # The first bound is on the net step, and the second on the noise that sampling adds.
        safe = RELAXATION * min(rarest / (1 - optimism), math.sqrt(rarest) / (1 + optimism))
        shared.step, shared.watch = self.step or safe, step_watch()
        shared.forward_step = self.forward_step or FORWARD_STEP / float(problem.lipschitz.max())
        shared.sends_previous = bool(optimism) and rarest < 1  # else all saw it a round ago
        self._gather(problem, shared)

    def announce(self, problem: FederatedView, shared: State) -> tuple[Any, ...]:
        if problem.is_stochastic:
            shared.forward_step = self.forward_step or FORWARD_STEP * problem.safe_step
        previous = shared.previous if shared.sends_previous else None
        return shared.x, previous, shared.forward_step, shared.step, shared.optimism

    def update(self, clients: FederatedBatch, own: State, message: tuple[Any, ...]) -> Array:
        point, previous, forward_step, step, optimism = message

        def forward(x: Array, clients: FederatedBatch = clients) -> Array:
            return x - forward_step * clients.evaluate(x)

        def missed(some: FederatedBatch, u: Array, residuals: Array) -> Array:
            return residuals if previous is None else u - forward(some.copies(previous), some)

        u = clients.rows_of(own.u)
        direction = residuals = u - forward(clients.copies(point))
        if optimism:
            last = clients.rows_of(own.residuals)
            if (sat_out := own.rounds[clients.local] != clients.round).any():  # so it stood still
                last = clients.where(sat_out, missed, last, u, residuals)
            direction = residuals - optimism * last
            clients.set_rows(own.residuals, residuals)
            own.rounds[clients.local] = clients.round + 1
        x = clients.rows_of(own.x) - clients.column(step / clients.probabilities) * direction
        clients.set_rows(own.x, x)
        clients.set_rows(own.u, moved := forward(x))
        return moved - u

    def absorb(self, problem: FederatedView, shared: State, replies: list[Vector]) -> None:
        shared.mean = shared.mean + problem.pooled(problem.stacked(replies), problem.active)
        shared.previous, shared.x = shared.x, problem.prox(shared.mean, shared.forward_step)

    def review(self, problem: FederatedView, shared: State) -> Measurement | None:
        with unmetered(unless=self.step is None or self.forward_step is None):
            found = problem.measure()
        if not shared.watch.is_astray(problem.stationarity(found)):
            return found
        if self.step is None:
            shared.step /= 2
        if self.forward_step is None:
            shared.forward_step /= 2
            self._gather(problem, shared)
        return None

    def _gather(self, problem: FederatedView, shared: State) -> None:
        """Have all clients stand at the server's point."""
        shared.mean = problem.pooled(problem.ask(self.stand_at, (shared.x, shared.forward_step)))
        shared.x = shared.previous = problem.prox(shared.mean, shared.forward_step)

    def stand_at(self, clients: FederatedBatch, own: State, message: tuple[Array, float]) -> Array:
        point, forward_step = message
        own.x, own.rounds = clients.copies(point), 0 * own.rounds - 1
        own.u = own.x - forward_step * clients.evaluate(own.x)
        return own.u
