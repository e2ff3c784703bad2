"""AcFedDR: federated Douglas-Rachford splitting with ARCOG's or ARBC's momentum.

With the server's point `û = prox(Σ w_i u_i)` and the gap `g_i = û - J_i(2û - u_i)`, a round is

    u_i⁺ = u_i + θ_k (u_i - u_i⁻) - [i is active]·ω/p_i·(η_k g_i - θ_k g_i⁻)/β

A client keeps its velocity `v = u - u⁻` and `anchor = u + reach·v`. While it sits out, the anchor
stays and the velocity only fades, by a factor common to all. So it catches up when it is next
active, and a round costs nothing for the others. The other schedules have files of their own.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.errors import InputError, check_choice, check_flags, check_positive
from rayrbc.core.saved import keys
from rayrbc.forms.federated.form import Federated
from rayrbc.methods.aids.momentum import Decay, LazyIterate, check_damping
from rayrbc.methods.federated.anderson import AndersonServer, AndersonShard
from rayrbc.methods.federated.plain import PlainServer, PlainShard
from rayrbc.methods.federated.secant import SecantServer, SecantShard
from rayrbc.methods.federated.splitting import RELAXATION, SplittingServer
from rayrbc.methods.federated.splitting_shard import ACCURACY, SplittingShard
from rayrbc.protocol import Coordinator, Method, Setup, Shard

SCHEDULES = ("arcog", "arbc", "anderson", "secant", "none")


@dataclass(frozen=True, kw_only=True)
class AcFedDR(Method):
    """Accelerated federated Douglas-Rachford (Tran-Dinh and Luo, Algorithm 2).

    Clients solve resolvents of their operators, which must be monotone.
    """

    schedule: str | None = None
    """`arcog`, `arbc` (Tran-Dinh's AccFedDR), `anderson`, `secant`, or `none` for no momentum.

    By default `anderson` if every client is active in every round, `none` if asynchronous, and
    else `secant`. Changing `damping` asks for `arcog` in place of that.
    """
    resolvent_step: float | None = None
    """The paper's `β`. By default it adapts, for each coordinate where curvatures are known."""
    relaxation: float | None = None
    """The paper's `ω/(β·p_min)`, above 0 and below 2."""
    damping: float = 50.0
    """`r` in ARCOG's schedule, above 2, or `ω` in ARBC's, above 3."""
    restart: bool = True
    """Whether the schedule starts anew after epochs of growing length, which is when `β` adapts."""

    name = "acfeddr"
    solves = Federated
    modes = ("sync", "async")

    def __post_init__(self) -> None:
        if self.schedule is not None:
            check_choice("algorithm.schedule", self.schedule, SCHEDULES)
        for name in ("resolvent_step", "relaxation"):
            if (value := getattr(self, name)) is not None:
                check_positive(f"algorithm.{name}", value)
        if (self.relaxation or 0) >= 2:
            raise InputError(f"algorithm.relaxation must be below 2, not {self.relaxation}.")
        check_damping(self.damping, self.schedule)
        check_flags(restart=self.restart)

    def split(self, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        schedule, relaxation = self._schedule(problem, setup), self.relaxation or RELAXATION
        shared = (problem.convener, setup, self.resolvent_step, self.restart)
        groups = [(problem.client_group(owned), owned) for owned in setup.owned]
        if schedule == "none":
            return PlainServer(self.relaxation, *shared), [PlainShard(*own) for own in groups]
        if schedule == "secant":
            return SecantServer(relaxation, *shared), [SecantShard(*own) for own in groups]
        if schedule == "anderson":
            return AndersonServer(*shared), [
                AndersonShard(relaxation, problem.blocks, *own) for own in groups
            ]
        decay = (Decay.arcog if schedule == "arcog" else Decay.arbc)(self.damping)
        return MomentumServer(decay, *shared), [
            MomentumShard(decay, relaxation, *own) for own in groups
        ]

    def _schedule(self, problem: Federated, setup: Setup) -> str:
        if setup.mode == "async":
            if self.schedule not in (None, "none"):
                raise InputError(
                    f"The schedule {self.schedule} is not known to converge with "
                    "engine.mode=async. Use algorithm.schedule=none, or engine.mode=sync."
                )
            return "none"
        all_active = setup.sampler.marginals.min() == 1 and not setup.sampler.wants_constants
        if self.schedule == "anderson" and not all_active:
            raise InputError(
                "The schedule anderson needs every client in every round. Use sampling=full, or "
                "algorithm.schedule=secant."
            )
        # A run that began with momentum, which was once the default, goes on with it.
        has_momentum = "fade" in problem.resumed_keys or self.damping != AcFedDR.damping
        return self.schedule or (
            "anderson" if all_active else "arcog" if has_momentum else "secant"
        )


class Phase(NamedTuple):
    rounds: int  # since the schedule began
    fade: float  # the logarithm of the product of their momentum weights


class Message(NamedTuple):
    point: Vector
    previous: Vector | None  # left out if every client saw it in the last round
    phase: Phase


class MomentumShard(SplittingShard):
    saved = SplittingShard.saved | keys("anchors", "velocities", "gaps", "stamps", "fades")

    def __init__(self, decay: Decay, relaxation: float, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.decay, self.relaxation = decay, relaxation

    def update(self, message: Message, blocks: Indices) -> tuple[Vector]:
        active, decay, k = blocks - self.owned.start, self.decay, message.phase.rounds
        v, anchors = self._velocities(active, message.phase), self.rows(self.anchors, active)
        accuracy = ACCURACY / (1 + decay.reach(k))  # momentum carries an error this much further

        u = anchors - decay.reach(k) * v
        gaps = self.solve(active, message.point, u, self.rows(self.gaps, active), accuracy)
        previous = self._previous_gaps(active, message, gaps, accuracy) if k else gaps
        steps = self.relaxation * self.rows(self.gains, active)
        change = -steps * (decay.lead_weight(k) * gaps - decay.momentum(k) * previous)
        self.set_rows(self.velocities, active, decay.momentum(k) * v + change)
        self.set_rows(self.anchors, active, anchors + (1 + decay.reach(k + 1)) * change)

        self.set_rows(self.gaps, active, gaps)
        self.stamps[active], self.fades[active] = k, next_phase(message.phase, decay).fade
        return (self.for_server(active, change),)

    def positions(self, active: Indices, phase: Phase) -> Array:
        reach = self.decay.reach(phase.rounds)
        return self.rows(self.anchors, active) - reach * self._velocities(active, phase)

    def _velocities(self, active: Indices, phase: Phase) -> Array:
        fading = np.exp(phase.fade - self.fades[active])
        return self.device.put(fading[:, None]) * self.rows(self.velocities, active)

    def stand_at(self, positions: Array) -> None:
        xp, count = self.device.xp, len(self.owned)
        self.anchors = positions
        self.velocities, self.gaps = xp.zeros_like(positions), xp.zeros_like(positions)
        self.stamps, self.fades = np.full(count, -2), np.zeros(count)

    def _previous_gaps(
        self, active: Indices, message: Message, gaps: Array, accuracy: float
    ) -> Array:
        """The gaps a round ago, which a client that sat that round out has to solve for."""
        sat_out = np.flatnonzero(self.stamps[active] != message.phase.rounds - 1)
        if message.previous is not None and len(sat_out):
            idle, phase = active[sat_out], message.phase
            u = self.positions(idle, phase) - self._velocities(idle, phase)
            found = self.solve(idle, message.previous, u, self.rows(gaps, sat_out), accuracy)
            self.set_rows(self.gaps, idle, found)
        return self.rows(self.gaps, active)


class MomentumServer(SplittingServer):
    saved = SplittingServer.saved | keys("fade", "previous", iterate=("iterate", LazyIterate.saved))

    def __init__(self, decay: Decay, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.decay = decay

    def open(self, start: Vector, warm: bool) -> None:
        self.sends_previous = bool(self.sampler.marginals.min() < 1)
        super().open(start, warm)

    @property
    def mean(self) -> Vector:
        return self.iterate.x

    def phase(self) -> Phase:
        return Phase(self.iterate.count, self.fade)

    def stand_at(self, mean: Vector) -> None:
        self.iterate, self.fade = LazyIterate(mean, self.decay), 0.0
        self.previous = mean  # not used in the first round

    def message(self) -> Message:
        return Message(self.point, self.previous if self.sends_previous else None, self.phase())

    def combine(self, clients: Indices, *replies: Vector) -> None:
        if self.sends_previous and self.iterate.count:
            self.count_catching_up(clients)
        self.fade = next_phase(self.phase(), self.decay).fade
        self.iterate.step(np.arange(len(self.point)), self.weighted_sum(replies[0], clients))
        self.previous = self.point
        self.locate()


def next_phase(phase: Phase, decay: Decay) -> Phase:
    """The first weight may be 0, but then it meets no velocity and can be left out."""
    count, fade = phase
    return Phase(count + 1, fade + math.log(decay.momentum(count)) if count else 0.0)
