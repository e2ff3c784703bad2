"""AcFedDR: federated Douglas-Rachford splitting with ARCOG's or ARBC's momentum.

With the server's point `û = prox(Σ w_i u_i)` and the gap `g_i = û - J_i(2û - u_i)`, a round is

    u_i⁺ = u_i + θ_k (u_i - u_i⁻) - [i is active]·ω/p_i·(η_k g_i - θ_k g_i⁻)/β

A client keeps its velocity `v = u - u⁻` and `anchor = u + reach·v`. While it sits out, the anchor
stays and the velocity only fades, by a factor common to all. So it catches up when it is next
active, and a round costs nothing for the others.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.errors import check_choice
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.views import FederatedBatch, FederatedView
from rayrbc.methods.feddr import FedDR
from rayrbc.methods.feddr_anderson import AndersonFedDR
from rayrbc.methods.feddr_secant import SecantFedDR
from rayrbc.methods.momentum import Decay, check_damping
from rayrbc.protocol import Coordinator, Setup, Shard

WITHOUT_MOMENTUM = {"anderson": AndersonFedDR, "secant": SecantFedDR, "none": FedDR}


@dataclass(frozen=True, kw_only=True)
class AcFedDR(FedDR):
    """Federated Douglas-Rachford splitting with momentum. Its name is `acfeddr`.

    With `restart=False` and a `resolvent_step`, this is Algorithm 2 of Tran-Dinh and Luo,
    *Randomized Block-Coordinate Optimistic Gradient Algorithms for Root-Finding Problems*. With
    `schedule="arbc"` too, it is Algorithm 1 of Tran-Dinh, *Accelerated Randomized Block-Coordinate
    Algorithms for Co-coercive Equations and Applications*.

    It has the best worst-case bound of the Douglas-Rachford methods. Clients must be monotone. An
    active client solves one local problem, or two if it was inactive in the previous round. At each
    restart, all clients send their iterates in an extra round.

    Args:
        resolvent_step: A fixed `β`. By default it adapts, as in [`FedDR`][rayrbc.methods.FedDR].
        relaxation: The factor on each move, above 0 and below 2. The default is 1.5,
            or 1 for stochastic clients.
        restart: Whether the run restarts after epochs of growing length, which is when `β` adapts.
        local_steps: The minibatch steps with which a stochastic client solves its local problem.
        schedule: The momentum: `arcog` by default, or `arbc`. The values `anderson`, `secant` and
            `none` run `feddr_anderson`, `feddr_secant` and `feddr` instead, and the result names
            those.
        damping: `r` in the schedule `arcog`, above 2, or `ω` in `arbc`, above 3.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.AcFedDR()
        >>> rayrbc.solve(problem, method).x.round(3)
        array([2.])
    """

    schedule: str | None = None
    damping: float = 50.0

    name = "acfeddr"
    noisy_relaxation = 1.0  # with more, the momentum makes the loss burst now and then
    modes = ("sync",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.schedule is not None:
            check_choice("algorithm.schedule", self.schedule, ("arcog", "arbc", *WITHOUT_MOMENTUM))
        check_damping(self.damping, self.schedule)

    def in_effect(self) -> FedDR:
        kind = WITHOUT_MOMENTUM.get(self.schedule or "arcog")
        return kind(**{name: getattr(self, name) for name in vars(FedDR())}) if kind else self

    def split(self, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if (method := self.in_effect()) is not self:
            return method.split(problem, setup)
        return super().split(problem, setup)

    @property
    def decay(self) -> Decay:
        return (Decay.arbc if self.schedule == "arbc" else Decay.arcog)(self.damping)

    def init_block(self, clients: FederatedBatch, own: State, x: Array) -> None:
        self.take_positions(clients, own, (clients.copies(x), clients.copies(x)))

    def announce(self, problem: FederatedView, shared: State) -> tuple[Any, ...]:
        previous = shared.previous if shared.sends_previous and shared.k else None
        return shared.x, previous, shared.k, shared.fade, shared.step

    def update(self, clients: FederatedBatch, own: State, message: tuple[Any, ...]) -> Array:
        (point, previous, k, fade, step), decay = message, self.decay
        steps = clients.rows_of(own.steps)
        accuracy = self.accuracy / (1 + decay.reach(k))  # momentum carries an error this far

        def gaps_at(
            x: Array, some: FederatedBatch, u: Array, expected: Array, steps: Array
        ) -> Array:
            given = 2 * x - u, steps, x, x - expected, accuracy
            return x - some.resolvent(*given, local_steps=self.local_steps)

        u, v = self._caught_up(clients, own, k, fade)
        gaps = gaps_at(point, clients, u, last := clients.rows_of(own.gaps), steps)
        if previous is not None and (sat_out := own.rounds[clients.local] != k).any():
            last = clients.where(sat_out, partial(gaps_at, previous), last, u - v, gaps, steps)
        direction = decay.lead_weight(k) * gaps - decay.momentum(k) * (last if k else gaps)
        change = clients.column(-step / clients.probabilities) * direction

        v = decay.momentum(k) * v + change
        anchors = clients.rows_of(own.anchors) + (1 + decay.reach(k + 1)) * change
        for state, rows in ((own.gaps, gaps), (own.velocities, v), (own.anchors, anchors)):
            clients.set_rows(state, rows)
        own.rounds[clients.local], own.fades[clients.local] = k + 1, self._faded(k, fade)
        return change

    def absorb(self, problem: FederatedView, shared: State, replies: list[Vector]) -> None:
        change = self.mean_of(problem, shared, problem.stacked(replies), problem.active)
        shared.velocity = self.decay.momentum(shared.k) * shared.velocity + change
        shared.previous, shared.fade = shared.x, self._faded(shared.k, shared.fade)
        shared.k += 1
        self.locate(problem, shared, shared.mean + shared.velocity)
        self.end_round(problem, shared)

    def _faded(self, k: int, fade: float) -> float:
        """The logarithm of the product of all `θ` so far. The first may be 0, and is left out."""
        return fade + math.log(self.decay.momentum(k)) if k else 0.0

    def _caught_up(
        self, clients: FederatedBatch, own: State, k: int, fade: float
    ) -> tuple[Array, Array]:
        """The clients' positions and velocities in round `k`."""
        fading = clients.column(np.exp(fade - own.fades[clients.local]))
        v = fading * clients.rows_of(own.velocities)
        return clients.rows_of(own.anchors) - self.decay.reach(k) * v, v

    def positions(self, problem: FederatedView, shared: State) -> Vector:
        return problem.ask(self.give_positions, (shared.k, shared.fade))

    def give_positions(
        self, clients: FederatedBatch, own: State, message: tuple[int, float]
    ) -> Array:
        return self._caught_up(clients, own, *message)[0]

    def stand_at(self, problem: FederatedView, shared: State, u: Vector) -> None:
        rarest = float(problem.probabilities.min())
        shared.step = shared.relaxation * rarest  # `ω/β`
        shared.sends_previous = rarest < 1  # else every client has its last gap
        shared.k, shared.fade, shared.previous, shared.velocity = 0, 0.0, shared.x, 0 * shared.x
        steps = problem.by_client(shared.steps.of_clients)
        problem.tell(self.take_positions, (problem.by_client(u), steps))

    def take_positions(
        self, clients: FederatedBatch, own: State, message: tuple[Array, Array]
    ) -> None:
        u, own.steps = message
        own.anchors, own.velocities, own.gaps = 1 * u, 0 * u, 0 * u
        own.rounds, own.fades = 0 * clients.numbers, 0.0 * clients.numbers  # after its last update
