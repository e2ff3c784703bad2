"""ARCOG's and ARBC's schedules for federated Douglas-Rachford, in the lazy form.

A client keeps `anchor = u + reach·v` and its velocity `v = u - u⁻`. While it sits out, the anchor
stays and the velocity only fades, by a factor common to all. So it catches up when it is next
active, and a round costs nothing for the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.aids.momentum import Decay, LazyIterate
from rayrbc.methods.federated.splitting import ACCURACY, SplittingServer, SplittingShard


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

    def update(self, message: Message, blocks: Indices) -> tuple[Vector]:
        active, decay, k = blocks - self.owned.start, self.decay, message.phase.rounds
        v = self._velocities(active, message.phase)
        anchors = self.rows(self.anchors, active)
        accuracy = ACCURACY / (1 + decay.reach(k))  # momentum carries an error this much further
        last = self.rows(self.gaps, active)

        gaps = self.solve(active, message.point, anchors - decay.reach(k) * v, last, accuracy)
        previous = self._previous_gaps(active, message, gaps, accuracy) if k else gaps
        steps = self.relaxation * self.rows(self.gains, active)
        change = -steps * (decay.lead_weight(k) * gaps - decay.momentum(k) * previous)
        self.set_rows(self.velocities, active, decay.momentum(k) * v + change)
        self.set_rows(self.anchors, active, anchors + (1 + decay.reach(k + 1)) * change)

        self.set_rows(self.gaps, active, gaps)
        self.stamps[active], self.fades[active] = k, next_phase(message.phase, decay).fade
        return (self.for_server(active, change),)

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
        self.fade = next_phase(self.phase(), self.decay).fade
        self.iterate.step(np.arange(len(self.point)), self.weighted_sum(replies[0], clients))
        self.previous = self.point
        self.locate()


def next_phase(phase: Phase, decay: Decay) -> Phase:
    """The first weight may be 0, but then it meets no velocity and can be left out."""
    count, fade = phase
    return Phase(count + 1, fade + math.log(decay.momentum(count)) if count else 0.0)
