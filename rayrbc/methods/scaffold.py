"""SCAFFOLD, from Karimireddy et al., *Stochastic Controlled Averaging for Federated Learning*.

A client's control variate `c_i` estimates its own value, and the server's `c` the pooled one. From
the server's point `x`, an active client takes `K` steps, and renews `c_i` by the paper's option II:

    x_i ← x_i - step·(G_i x_i - c_i + c)
    c_i ← c_i - c + (x - x_i)/(K·step)

With a proximal map, `c` also holds the element of `Tx` that the server's last step has found.
"""

from dataclasses import dataclass

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.views import FederatedBatch, FederatedView
from rayrbc.methods.fedavg import FedAvg


@dataclass(frozen=True, kw_only=True)
class Scaffold(FedAvg):
    """FedAvg with control variates, from Karimireddy et al. (option II). Its name is `scaffold`.

    The control variates correct the drift of the local steps, so the method reaches the solution,
    also with a proximal map. A round sends twice as much as one of FedAvg.

    Args:
        step: The local step, as for [`FedAvg`][rayrbc.methods.FedAvg].
        local_steps: The steps of an active client in a round: by default 5, or 20 on minibatches.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.Scaffold(step=0.1)
        >>> rayrbc.solve(problem, method).x.round(3)
        array([2.])
    """

    name = "scaffold"
    drifts = False

    def init_block(self, clients: FederatedBatch, own: State, x: Array) -> None:
        own.controls = 0 * clients.copies(x)

    def init(self, problem: FederatedView, shared: State, replies: list[None]) -> None:
        super().init(problem, shared, replies)
        shared.control, shared.subgradient = 0 * shared.x, 0 * shared.x

    def announce(self, problem: FederatedView, shared: State) -> tuple[Array, ...]:
        return *super().announce(problem, shared), shared.control + shared.subgradient

    def update(self, clients: FederatedBatch, own: State, message: tuple[Array, ...]) -> Array:
        start, step, control = message
        x, controls = clients.copies(start), clients.rows_of(own.controls)
        correction = step * (control - controls)
        for _ in range(count := self.local_steps or clients.usual_steps):
            x -= step * clients.evaluate(x) + correction
        change = (start - x) / (count * step) - control
        clients.set_rows(own.controls, controls + change)
        return clients.device.xp.stack([x - start, change], axis=1)

    def absorb(self, problem: FederatedView, shared: State, replies: list[Vector]) -> None:
        if replies:
            moves, changes = problem.stacked(replies).swapaxes(0, 1)
            mean, reach = self.averaged(problem, shared, moves)
            shared.x = problem.prox(forward := mean + reach * shared.subgradient, reach)
            shared.subgradient = (forward - shared.x) / reach
            shared.control = shared.control + problem.pooled(changes, problem.active)
