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
    """Federated averaging with a proximal term, which keeps the clients from drifting far."""

    mu: float | None = None
    """The weight `μ` of the proximal term. The default is 0.01 over the step."""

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
