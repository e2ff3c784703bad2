"""Federated averaging, the baseline.

An active client takes steps `x_i ← x_i - step·G_i x_i` from the server's point. The server moves
by the weighted mean of their changes, and applies the proximal map.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.errors import check_count, check_positive
from rayrbc.core.work import unmetered
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.federation import weighted_sum
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.views import FederatedBatch, FederatedView
from rayrbc.protocol import Measurement
from rayrbc.samplings.distributions import Nice, Sampling
from rayrbc.solvers.stalls import step_watch

MOST_LOCAL_STEPS = 100_000  # a round cannot be interrupted
HALVINGS = 4  # of an automatic step, after which a run may count as settled
OUT_OF_REACH = 1e3  # a residual over the tolerance; each halving gains 2, and takes twice as long
DRIFT = (
    "{} settles near the solution, not at it, since clients that differ drift apart in their "
    "local steps. For high accuracy use acfeddr or the default method; or raise stop.tol."
)


@dataclass(frozen=True, kw_only=True)
class FedAvg(BlockMethod):
    """Federated averaging, from McMahan et al. Its name is `fedavg`.

    Each active client takes gradient steps from the server's point. The server moves by the
    weighted mean of their changes, and applies the proximal map. By default a fifth of the clients
    is active. Clients must be gradients or strongly monotone. The method only gets near the
    solution, unless all clients are active and take one step.

    For stochastic clients it is the default. The mean then weighs the active clients by their
    sizes, as in the paper, which favours small clients where few are active. For exact clients,
    each change is instead divided by the client's probability of being active, so the mean is
    unbiased.

    Args:
        step: The local step. The default is `1/L` for the largest of the clients' estimated
            Lipschitz constants. It is halved when the residual grows tenfold, or has not fallen for
            half of the run. For stochastic clients the default follows the curvature that they
            meet, and the history records it as `safe_step`.
        local_steps: The steps of an active client in a round, at most 100,000. The default is 5, or
            20 for stochastic clients.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.FedAvg(local_steps=1)
        >>> rayrbc.solve(problem, method, sampling="full").x.round(3)
        array([2.])
    """

    step: float | None = None
    local_steps: int | None = None

    name = "fedavg"
    solves = Federated
    modes = ("sync",)
    alternative = "feddr"
    batched = True
    drifts = True

    def __post_init__(self) -> None:
        if self.step is not None:
            check_positive("algorithm.step", self.step)
        if self.local_steps is not None:
            check_count("algorithm.local_steps", self.local_steps, most=MOST_LOCAL_STEPS)

    def default_sampling(self, problem: Federated) -> Sampling:
        return Nice(math.ceil(problem.blocks / 5))

    def init(self, problem: FederatedView, shared: State, replies: list[None]) -> None:
        shared.step = self.step or problem.safe_step
        shared.watch = step_watch()
        # Dividing by the round's own total would favour small clients. This constant divisor
        # keeps the mean unbiased, and is that total when the clients are of equal size.
        usual = math.ceil(problem.probabilities.sum() - 1e-6)
        divisor = np.sort(problem.weights / problem.probabilities)[-usual:].sum()
        shared.gains = 1 / (divisor * problem.probabilities)

    def announce(self, problem: FederatedView, shared: State) -> tuple[Array, ...]:
        if problem.is_stochastic:
            shared.step = self.step or problem.safe_step
        return shared.x, shared.step

    def update(self, clients: FederatedBatch, own: State, message: tuple[Array, ...]) -> Array:
        start, step = message
        moves = clients.descend(start, step, self.local_steps or clients.usual_steps)
        moves -= start
        return moves

    def absorb(self, problem: FederatedView, shared: State, replies: list[Vector]) -> None:
        if replies:
            shared.x = problem.prox(*self.averaged(problem, shared, problem.stacked(replies)))

    def averaged(
        self, problem: FederatedView, shared: State, moves: Vector
    ) -> tuple[Vector, float]:
        """The point that the clients' moves lead to, and the single step that it stands for."""
        gains = shared.gains[active := problem.active].astype(moves.dtype)
        if problem.is_stochastic:  # McMahan's own mean, which trains about twice as fast
            gains /= problem.pooled(gains, active)
        mean = shared.x + weighted_sum(gains * problem.weights[active], moves)
        steps = self.local_steps or problem.usual_steps
        return mean, shared.step * steps * float(problem.pooled(gains, active))

    def review(self, problem: FederatedView, shared: State) -> Measurement:
        with unmetered(unless=self.step is None):
            found, has_settled = problem.measure(), problem.is_stuck and self.step is not None
        if self.step is None and shared.watch.is_astray(problem.stationarity(found)):
            shared.step /= 2
            is_short = shared.step * problem.lipschitz.max() < 1.5 / 2**HALVINGS
            has_settled = is_short and found.residual > OUT_OF_REACH * problem.tol
        if not self.drifts or (self.local_steps == 1 and problem.probabilities.min() == 1):
            return found
        is_stalled = has_settled and found.residual > problem.tol
        return replace(
            found,
            advice=DRIFT.format(type(self).__name__),
            verdict="stalled" if is_stalled else None,
        )
