"""The federated problem form."""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, as_vector
from rayrbc.core.errors import InputError, check_count
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.federation import Federation, Handshake
from rayrbc.forms.federated.linear_monitor import LinearMonitor
from rayrbc.forms.federated.monitor import Monitor, OperatorMonitor
from rayrbc.forms.federated.stochastic_clients import StochasticClients
from rayrbc.pieces.operators.base import Function, Operator
from rayrbc.pieces.operators.stochastic import NO_VERDICT, Stochastic
from rayrbc.pieces.prox import Prox, as_prox
from rayrbc.protocol import Arrays, Judgement, Problem
from rayrbc.readers.limits import MAX_DIMENSION, check_memory
from rayrbc.samplings.distributions import Full, Sampling
from rayrbc.samplings.stream import Sampler


class Federated(Problem):
    """Find `x` with `0 ∈ Σ w_i G_i x + Tx`, where only client `i` can evaluate `G_i`.

    `G_i` is the gradient of a client's loss, or its operator in a game. `T` stands for constraints
    or a penalty, and the server applies its proximal map. Clients and proximal maps get a copy of
    `x`, and their results are copied, so they may work in place.

    The clients' Lipschitz constants are estimated at points that meet the constraints, near the
    run's `start` if there is one. During the run, a client may also be evaluated outside the
    constraints. If it returns NaN there, a local solve takes a shorter step. Your own clients run
    in Python, so they gain from workers but not from threads. On a GPU they are called one by one,
    unless all are dense `Affine` operators.

    A run has `converged` when no entry of the residual is larger than the change that a relative
    error of `tol` in `x` would cause. That change is measured at eleven points next to `x`. The
    summary has the worst entry's error as `largest_residual`, and its index as
    `largest_residual_at`. The test allows for rounding and does not depend on units, but noise
    counts as residual. It is stricter if multiplying `x` by a number hardly changes the operator,
    or if some terms are so much steeper than others that a point far from the solution could pass.
    The error in `x` is at most about `tol` times the condition number.

    The history of every federated problem has these columns:

    | column | meaning |
    |---|---|
    | `residual` | The norm of `Σ w_i G_i x`, or with `T` of the forward-backward residual. |
    | `rounds` | `iterations`, plus extra rounds with all clients that set up or adapt steps. |
    | `rounds_without_a_site` | The rounds that left out a missing site, if there were any. |
    | `client_updates` | The number of active clients, summed over `iterations`. |
    | `client_requests` | `client_updates`, plus every client in each extra round. |
    | `bytes_sent` | The traffic of all `rounds`, both ways, as if each client were a machine. |
    | `monitoring_bytes` | The same for the stopping test: one evaluation per client and pass. |

    The residual is relative to that at the start. If the check for `converged` ran at a row and
    found a larger error, the row shows that error instead. The traffic of that check is not
    counted.

    Args:
        clients: Each client's `G_i`, a function of `x` or an
            [`Operator`][rayrbc.operators.Operator]. An operator's `load` runs on the worker that
            owns it, and its `objective` is recorded in the history. Without a `resolvent`, local
            problems are solved by Newton's method with finite differences. If a client is
            [`Stochastic`][rayrbc.operators.Stochastic], runs end on their budget, as described in
            docs/networks.md.
        dimension: The length of `x`. Clients that are operators know it.
        prox: The proximal map of `T`: a `Prox`, or a function of a point and a step.
        weights: The clients' positive weights, such as their numbers of samples. They are scaled to
            add up to 1, and are equal by default. Importance sampling picks a client in proportion
            to its weight times its Lipschitz constant.

    Examples:
        Two clients share a game whose players must stay non-negative.

        >>> import numpy as np
        >>> import rayrbc
        >>> def client(demand):
        ...     return lambda x: np.array([x[0] ** 3 + x[1] - demand, x[1] - x[0]])
        >>> problem = rayrbc.problems.Federated(
        ...     [client(1.0), client(5.0)], 2, prox=rayrbc.prox.NonNegative(), weights=[3, 1]
        ... )
        >>> rayrbc.solve(problem).x.round(4)
        array([1., 1.])
    """

    rounds = "rayrbc.forms.federated.rounds"

    default_method = "feddr_anderson"
    movable = False
    handshake: Handshake

    def __init__(
        self,
        clients: Sequence[Callable[[Array], Array]],
        dimension: int | None = None,
        *,
        prox: Prox | Callable[[Array, float], Array] | None = None,
        weights: Sequence[float] | Vector | None = None,
    ) -> None:
        if not isinstance(clients, Sequence) or not clients:
            raise InputError(f"clients must be a list of one or more operators, not {clients!r}.")
        if dimension is None:
            dimension = getattr(clients[0], "dimension", None)
        if dimension is None:
            raise InputError("Clients that are functions need `dimension`, the length of x.")
        check_count("dimension", dimension, most=MAX_DIMENSION)
        check_memory("The server", "a vector for each client", 8 * len(clients) * dimension)
        self.clients = [_operator(i, client, dimension) for i, client in enumerate(clients)]
        self.blocks = len(clients)
        given = np.ones(self.blocks) if weights is None else weights
        sizes = as_vector("weights", given, self.blocks)
        if sizes.min() <= 0:
            raise InputError(f"weights must be positive, but one is {sizes.min():g}.")
        self._given = sizes, as_prox(prox, dimension)
        self.handshake = Federation(dimension, sizes / sizes.sum(), self._given[1])
        if any(isinstance(client, Stochastic) for client in self.clients):
            self.expect_noise()

    def expect_noise(self) -> None:
        self.is_stochastic = True
        self.rounds = "rayrbc.forms.federated.stochastic"
        self.default_method, self.default_tol, self.default_passes = "fedavg", 0.0, 100

    def inputs(self) -> dict[str, object]:
        return {"clients": self.clients, "weights and proximal map": self._given}

    def method_under(
        self, sampling: Sampling | None, mode: str | None, settings: Collection[str]
    ) -> str:
        if {"schedule", "damping"} & set(settings):
            return "acfeddr"
        if self.is_stochastic:
            is_splitting = {"resolvent_step", "relaxation", "restart"} & set(settings)
            return "feddr" if mode == "async" or is_splitting else self.default_method
        if mode == "async":
            return "feddr_secant"
        sampler = Sampler(sampling or Full(), self.blocks, 0)
        is_full = sampler.marginals.min() == 1 and not sampler.wants_constants
        return "feddr_anderson" if is_full else "feddr_secant"

    def client_group(self, owned: range) -> ClientGroup:
        """The given clients, ready to be sent to their worker."""
        clients = self.clients[owned.start : owned.stop]
        return (
            StochasticClients(clients, owned.start) if self.is_stochastic else ClientGroup(clients)
        )

    def default_sampling(self) -> Sampling:
        return Full()

    def judge(self, arrays: Arrays) -> Judgement:
        if self.is_stochastic:
            return Judgement(math.inf, notes=[NO_VERDICT])
        group = self.client_group(range(self.blocks))
        group.load(Device())
        calls = ClientCalls.of(group)
        federation = self.handshake.complete(calls)
        x = federation.coordinates("x", arrays["x"])
        if np.count_nonzero(x) < np.count_nonzero(arrays["x"]):
            raise InputError("x has weights for features that no sample has. Set them to 0.")
        return monitor_of(federation, calls, 0.0, False).judge(x)


def monitor_of(federation: Federation, calls: ClientCalls, tol: float, centres: bool) -> Monitor:
    """A linear model `centres` the clients' columns for the method too, if it may."""
    if federation.regression is None:
        return OperatorMonitor(federation, calls, tol)
    return LinearMonitor(federation, federation.regression, calls, tol, centres)


def _operator(number: int, client: Callable[[Array], Array], dimension: int) -> Operator:
    if not callable(client):
        raise InputError(f"Client {number} is a {type(client).__name__}, not a function of x.")
    if (own := getattr(client, "dimension", dimension)) != dimension:
        raise InputError(f"Client {number} has dimension {own}, but x has {dimension}.")
    return client if isinstance(client, Operator) else Function(client, dimension)
