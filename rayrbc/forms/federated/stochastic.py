"""The server and the shards that run a `BlockMethod` on stochastic clients.

The server keeps a step that suits the curvature which the clients meet, and any buffers of their
model. Both travel with the method's messages. Nothing is measured unless a row is asked for.
"""

import math
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.core.work import spend
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import SETTING_UP
from rayrbc.forms.federated.calls import count_bytes
from rayrbc.forms.federated.federation import Federation, weighted_sum
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.monitor import Monitor, OperatorMonitor
from rayrbc.forms.federated.rounds import FederatedServer, FederatedShard, parts_of
from rayrbc.forms.federated.stochastic_clients import Conditions, StochasticClients
from rayrbc.pieces.operators.stochastic import (
    EXTRA_ROUND,
    MONITORING,
    NO_VERDICT,
    UPDATE,
    step_decay,
)
from rayrbc.protocol import (
    Arrays,
    Coordinator,
    Judgement,
    Measurement,
    Reply,
    Setup,
    Shard,
    Solution,
)

# Of a client's value by one step, relative to it: on average, and at most. A loss that flattens out
# changes by 1 under any long step, and a quadratic one is unstable from 2 on.
MEAN_CHANGE, LARGEST_CHANGE = 0.8, 1.9
FADING = 0.8  # of the curvature, in a round that meets a smaller one
REPLIES_FOR_BUFFERS = 10  # that they are averaged over, at least


def split(method: BlockMethod, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    if setup.tol:
        raise InputError(NO_VERDICT)
    return parts_of(StochasticServer, StochasticShard, method, problem, setup)


class StochasticShard(FederatedShard):
    group: StochasticClients

    def begin(self, conditions: Conditions) -> None:
        self.group.begin(self.seed, conditions)

    def replies_to(self, message: tuple[Any, ...], blocks: Indices) -> list[Any]:
        round_, told, conditions = message
        self.begin(conditions)
        replies = super().replies_to((round_, told), blocks)
        return [*replies, self.group.findings(blocks - self.owned.start)]

    def ask_under(self, conditions: Conditions, question: str, arguments: tuple[Any, ...]) -> Any:
        self.begin(conditions)
        return self.ask_group(question, arguments)

    def run_hook(self, name: str, round_: int, message: Any) -> Any:
        self.begin(message[1])
        return super().run_hook(name, round_, message[0])


class StochasticMonitor(OperatorMonitor):
    def calibrate(self, warm: Vector | None) -> tuple[Vector, Vector]:
        federation, zero = self.federation, np.zeros(self.federation.dimension)
        given = federation.start if warm is None else warm.astype(federation.dtype)
        cold = [] if given is not None else [federation.proximal(zero + at) for at in (0, 1)]
        x, _, constants = self._probed(cold or [given], federation.prox)
        self.step = 1 / float(federation.pooled(constants))
        return x, constants

    def judge(self, x: Vector) -> Judgement:
        return Judgement(math.inf)

    def answer(self, point: Vector, start: Vector) -> Vector:
        return point.astype(self.federation.dtype)


class StochasticServer(FederatedServer):
    saved = FederatedServer.saved | keys("curvature", "buffers", "measured_at")
    round, curvature = SETTING_UP, 1.0
    measured_at = SETTING_UP

    def monitor_for(self, federation: Federation) -> Monitor:
        self.buffers = federation.buffers_in(self.setup.start)
        return StochasticMonitor(federation, self.calls, 0.0)

    def open(self) -> tuple[Vector, State]:
        opened = super().open()
        self.curvature = _for_a_step(self.constants, self.federation.weights)
        self.team.tell(StochasticShard.begin, self._conditions(UPDATE))
        return opened

    def safe_step(self) -> float:
        self.counted_constants()
        return self._step()

    def _step(self) -> float:
        return step_decay(self.traffic.client_updates / self.clients) / self.curvature

    def _conditions(self, purpose: int) -> Conditions:
        follows = self.has_constants and purpose == UPDATE
        return Conditions(self.round, purpose, self._step(), follows, self.buffers)

    def _ask_groups(self, question: str, arguments: tuple[Any, ...]) -> list[Any]:
        purpose = MONITORING if question == "totals" else EXTRA_ROUND
        conditions = self._conditions(purpose)
        return self.team.ask(StochasticShard.ask_under, conditions, question, arguments)

    def _calls_of(self, hook: str, message: Any) -> dict[int, tuple[Any, ...]]:
        calls, conditions = super()._calls_of(hook, message), self._conditions(EXTRA_ROUND)
        return {at: (*call, (told, conditions)) for at, (*call, told) in calls.items()}

    def announce(self, worker: int, blocks: Indices) -> Any:
        message = super().announce(worker, blocks)
        self.traffic.bytes_sent += len(blocks) * (8 + self.buffers.nbytes)
        return *message, self._conditions(UPDATE)

    def absorb(self, replies: list[Reply]) -> None:
        stripped = [reply._replace(value=copy(reply.value)) for reply in replies]
        findings = [reply.value.pop() for reply in stripped]
        super().absorb(stripped)
        self.shared.x = self.shared.x.astype(self.federation.dtype, copy=False)
        if replies:
            self.traffic.bytes_sent += count_bytes(findings)
            curvatures, buffers = map(np.concatenate, zip(*findings, strict=True))
            is_seen = np.isfinite(curvatures)
            self._follow(curvatures[is_seen], self.federation.weights[self.active][is_seen])
            self._average(buffers)

    def _follow(self, curvatures: Vector, weights: Vector) -> None:
        """The start's is a floor, since its power method sees what a single probe may miss."""
        if len(curvatures):
            floor = (
                0.0 if self.federation.flattens else float(self.constants.max()) / LARGEST_CHANGE
            )
            self.curvature = max(_for_a_step(curvatures, weights), FADING * self.curvature, floor)

    def _average(self, buffers: Vector) -> None:
        weights = self.federation.weights[self.active]
        share = min(len(weights) / min(REPLIES_FOR_BUFFERS, self.clients), 1.0) / weights.sum()
        self.buffers = self.buffers + weighted_sum(share * weights, buffers - self.buffers)

    def reviewed(self, measurement: Measurement) -> Measurement:
        return measurement

    def measure(self) -> Measurement:
        point = self.reported(self.shared.x)
        self.totals, self._buffers_then = self.monitor.totals(point), self.buffers
        spend(1)
        if self.measured_at == SETTING_UP:
            self.monitor.reference = self.monitor.measure(self.totals).residual or 1.0
        if self.measured_at != self.round:  # a resumed run measures its first point again
            self.traffic.count_monitoring(self.clients, self.start)
        self.measured_at = self.round
        return self.monitor.measure(self.totals)

    def judge(self, arrays: Arrays) -> Judgement:
        return self.monitor.judge(arrays["x"])

    def keep_best(self) -> None:
        self._kept = self.totals.point, self._buffers_then

    def best_solution(self) -> Solution:
        return self._solution_with(*self._kept)

    def solution(self) -> Solution:
        return self._solution_with(self.reported(self.shared.x), self.buffers)

    def extras(self) -> dict[str, float]:
        steps = {"safe_step": self._step()} if self.has_constants else {}
        return steps | self._summary_with(self.totals.point, self._buffers_then)

    def _solution_with(self, point: Vector, buffers: Vector) -> Solution:
        x = self.monitor.answer(point, self.start)
        found = self.federation.solution(x, self._summary_with(x, buffers))
        return replace(found, arrays={"x": x, "buffers": buffers.copy()}) if buffers.size else found

    def _summary_with(self, x: Vector, buffers: Vector) -> dict[str, float]:
        scores = self.federation.scores
        return vars(self.traffic) | (scores(x, buffers) if scores else {})


def _for_a_step(curvatures: Vector, weights: Vector) -> float:
    """One over the longest step that keeps to both bounds."""
    mean = np.average(curvatures, weights=weights)
    return float(max(mean / MEAN_CHANGE, curvatures.max() / LARGEST_CHANGE))
