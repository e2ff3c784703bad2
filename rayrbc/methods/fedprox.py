"""FedProx, from Li et al., *Federated Optimization in Heterogeneous Networks*.

It is FedAvg whose local steps are pulled back to the server's point `x`:

    x_i ← x_i - step·(G_i x_i + μ (x_i - x))
"""

from dataclasses import dataclass

from rayrbc.core.arrays import Array
from rayrbc.core.errors import check_positive
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.views import FederatedBatch
from rayrbc.methods.fedavg import FedAvg

PULL = 0.01  # the default of `μ·step`


@dataclass(frozen=True, kw_only=True)
class FedProx(FedAvg):
    """FedAvg with a proximal term, from Li et al. Its name is `fedprox`.

    Local steps are pulled back toward the server's point, which limits how far clients drift apart.
    Like FedAvg, it only gets near the solution.

    Args:
        step: The local step, as for [`FedAvg`][rayrbc.methods.FedAvg].
        local_steps: The steps of an active client in a round: by default 5, or 20 on minibatches.
        mu: The weight `μ` of the proximal term. The default is `0.01/step`.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.FedProx(mu=0.1)
        >>> rayrbc.solve(problem, method, sampling="full").x.round(3)
        array([2.])
    """

    mu: float | None = None

    name = "fedprox"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mu is not None:
            check_positive("algorithm.mu", self.mu, or_zero=True)

    def update(self, clients: FederatedBatch, own: State, message: tuple[Array, ...]) -> Array:
        start, step = message
        pull = PULL if self.mu is None else step * self.mu
        x = clients.copies(start)
        for _ in range(self.local_steps or clients.usual_steps):
            x -= step * clients.evaluate(x) + pull * (x - start)
        return x - start
