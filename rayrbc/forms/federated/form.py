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

    Args:
        clients: For each client its `G_i`, a gradient or a game's operator: a function of `x`, or
            an `Operator`. Of an operator, `load` runs in the worker that owns it, `resolvent`
            replaces Newton's method, and `objective` is the function whose gradient it is.
            With a `Stochastic` one, a run ends on its budget.
        dimension: The length of `x`; by default, that of the operators.
        prox: The proximal map of `T`, which the server applies.
        weights: The clients' shares, such as their numbers of samples; by default equal.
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
