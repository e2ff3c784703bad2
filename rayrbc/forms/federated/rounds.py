"""The server and the shards that run a `BlockMethod` on a `Federated` problem.

Replies come client by client, and the server adds them up. That order does not depend on the
workers, so neither does the rounding, which inexact local solves would amplify.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.core.work import spend, spend_updates, unmetered
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.calls import ClientCalls, Traffic, addressed, count_bytes
from rayrbc.forms.federated.federation import Federation
from rayrbc.forms.federated.form import Federated, monitor_of
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.monitor import Monitor
from rayrbc.forms.federated.stalls import Headway
from rayrbc.forms.federated.views import FederatedBatch, FederatedBlock, FederatedView
from rayrbc.linalg.sharded import mapped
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

# Rounds between reviews on a device, each of which waits for it. Linear models' rounds are long.
ROUNDS_APART, LINEAR_ROUNDS_APART = 10, 3


def split(method: BlockMethod, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    return parts_of(FederatedServer, FederatedShard, method, problem, setup)


def parts_of(
    server: type["FederatedServer"],
    owner: type["FederatedShard"],
    method: BlockMethod,
    problem: Federated,
    setup: Setup,
) -> tuple[Coordinator, list[Shard]]:
    if method.replies_add_up or not method.needs_server:
        raise InputError(
            f"Clients reply to their server one by one, so {method.name} can set neither "
            "replies_add_up nor needs_server on a Federated problem."
        )
    seed = setup.sampler.seed
    shards: list[Shard] = [owner(method._copied(), problem, own, seed) for own in setup.owned]
    return server(method._copied(), problem, setup), shards


class FederatedShard(shard.BlockShard):
    def __init__(self, method: BlockMethod, problem: Federated, owned: range, seed: int) -> None:
        super().__init__(method, owned, seed)
        self.group = problem.client_group(owned)

    def load(self) -> None:
        self.group.load(self.device, self.threads)

    def copies(self) -> list[Any]:
        return list(getattr(self.group, "copies_read", ()))

    def weigh(self, weights: Vector, shares_device: bool) -> None:
        self.weights, self.group.shares_device = weights, shares_device

    def replies_to(self, message: tuple[int, Any], blocks: Indices) -> list[Any]:
        if self.group.shares_device:
            return [self._update_batch(message, blocks)]
        return super().replies_to(message, blocks)

    def view(self, basics: shard.Basics) -> FederatedBlock:
        return FederatedBlock(*basics, self)

    def batch(self, numbers: Indices, round_: int) -> FederatedBatch:
        return FederatedBatch(numbers, round_, self)

    def ask_group(self, question: str, arguments: tuple[Any, ...]) -> Any:
        with unmetered():  # the server counts its own questions
            return getattr(self.group, question)(*arguments)

    def ask_and_update(
        self, question: str, arguments: tuple[Any, ...], message: tuple[int, Any]
    ) -> tuple[Any, Any]:
        return self.ask_group(question, arguments), self.update(message, np.array(self.owned))

    def run_hook(self, name: str, round_: int, message: Any) -> tuple[Any, float]:
        given = self.whole_batch(round_), self.own, mapped(self._placed, message)
        reply, work = self.counted(getattr(self.method, name), *given)
        return None if reply is None else self._on_host(reply), work


class FederatedServer(coordinator.BlockCoordinator):
    """Has the method's point measured on the pooled problem, and counts the traffic."""

    saved = keys(
        "round",
        "constants",
        "has_constants",
        "was_refused",
        "start",
        "shifts",
        "pivot",
        reference="monitor.reference",
        traffic=("traffic", Traffic.saved),
    )
    divergence_advice = Coordinator.divergence_advice
    updates_ride_on_questions = meters_its_updates = True

    def __init__(self, method: BlockMethod, problem: Federated, setup: Setup) -> None:
        super().__init__(method, setup)
        self.handshake, self.traffic = problem.handshake, Traffic()
        self.is_stochastic = problem.is_stochastic
        self.has_constants = self.was_refused = self.looks_ahead = False
        self._early: list[Any] = []  # each worker's reply to the coming round
        self.answered: Any = None

    def open(self) -> tuple[Vector, State]:
        self.calls = ClientCalls(self._ask_groups, self.team.shards.group)
        agreed, device = self.handshake.complete(self.calls), self.team.communicator.device
        may_move = vars(type(self.method)).get("serves_on_any_device")  # a subclass may not
        self.federation = federation = agreed.served_on(device if may_move else Device())
        self.clients, self.device = len(federation.weights), federation.device
        self.team.tell(FederatedShard.weigh, federation.weights, not self.device.on_host)
        if agreed is not self.handshake:  # a few numbers about the samples went each way
            self.traffic.count_round(self.clients, np.zeros(4), np.zeros((self.clients, 5)))
        self.monitor = self.monitor_for(federation)
        self.shifts, self.pivot = self.monitor.shifts()  # they say what a saved point means
        if self.shifts.any():  # the columns' means and spreads came in
            self.traffic.count_round(self.clients, (self.shifts,) * 3, None)
        if (warm := self.setup.start.get("x")) is not None:
            warm = federation.proximal(federation.coordinates("The start's x", warm))
        self.start, self.constants = self.monitor.calibrate(warm)
        self.headway = Headway(self.monitor)
        return self.start, State(x=self.device.put(self.start))

    def monitor_for(self, federation: Federation) -> Monitor:
        return monitor_of(federation, self.calls, self.setup.tol, self.method.allows_centring)

    def _ask_groups(self, question: str, arguments: tuple[Any, ...]) -> list[Any]:
        is_worth_it = self.team.size > 1 and self.team.updates_early
        if not (self.looks_ahead and question == "totals" and is_worth_it):
            return self.team.ask(FederatedShard.ask_group, question, arguments)
        messages = self._addressed(self.method.announce(self.problem, self.shared))
        calls = {at: (question, arguments, (self.round, one)) for at, one in enumerate(messages)}
        answers = self.team.ask_each(FederatedShard.ask_and_update, calls)
        self._early = [reply for _, reply in answers]
        return [answer for answer, _ in answers]

    def importance(self) -> Vector:
        is_used = self.setup.sampler.wants_constants
        return self.federation.weights * (self.counted_constants() if is_used else self.constants)

    def view(self, basics: coordinator.Basics) -> FederatedView:
        return FederatedView(*basics, self)

    def announce(self, worker: int, blocks: Indices) -> tuple[int, Any]:
        round_, message = super().announce(worker, blocks)
        self.traffic.bytes_sent += len(blocks) * count_bytes(message)
        if not self.device.on_host:  # all clients are active, so a view of their rows will do
            return round_, self._addressed(message)[worker]
        return round_, addressed(message, blocks) if self.method.batched else message

    def run_round(self, blocks: Indices) -> None:
        early, self._early = self._early, []
        if not early:
            super().run_round(blocks)
            return
        self.announce(0, blocks)  # it is counted only now, since a run may end at its review
        owned = map(np.array, self.setup.owned)
        self.absorb(list(map(Reply, range(len(early)), owned, early)))

    def absorb(self, replies: list[Reply]) -> None:
        self.active = np.concatenate([reply.blocks for reply in replies] or [np.zeros(0, int)])
        self.traffic.count_round(len(self.active), None, [reply.value for reply in replies])
        self.traffic.client_updates += len(self.active)
        if self.setup.mode == "async":
            self.answered = replies[0].message[1]
        super().absorb(replies)

    def counted_constants(self) -> Vector:
        """The clients' constants cost a round only if they steer the method."""
        if not self.has_constants:
            self.traffic.count_round(self.clients, None, self.constants)
            self.has_constants = True
        return self.constants

    def safe_step(self) -> float:
        return 1 / float(self.counted_constants().max())

    def ask_clients(self, question: Callable[..., Array], x: Array) -> Array:
        spend(1)
        answer = self.calls.ask(question, x)
        self.traffic.count_round(self.clients, x, answer)
        return answer

    def curvatures(self, x: Array) -> Array:
        return self.ask_clients(LinearClients.curvatures, x)

    def ask(self, hook: str, message: Any) -> Vector:
        answers = self.team.ask_each(FederatedShard.run_hook, self._calls_of(hook, message))
        replies, work = zip(*answers, strict=True)
        spend_updates(sum(work))
        self.traffic.count_round(self.clients, message, replies)
        return np.concatenate(replies)

    def tell(self, hook: str, message: Any) -> None:
        self.team.tell_each(FederatedShard.run_hook, self._calls_of(hook, message))
        self.traffic.bytes_sent += self.clients * count_bytes(message)

    def _calls_of(self, hook: str, message: Any) -> dict[int, tuple[Any, ...]]:
        return {at: (hook, self.round, one) for at, one in enumerate(self._addressed(message))}

    def _addressed(self, message: Any) -> list[Any]:
        """What each worker is sent of a message to all clients."""
        return [addressed(message, slice(own.start, own.stop)) for own in self.setup.owned]

    def better_point(self, x: Vector) -> Vector | None:
        """Each Hessian, or product with one, counts as a round.

        Single samples may show in a Hessian. So it is asked for only once the clients have sent
        as many vectors as it has rows, or if the judge has found that gradients mislead.
        """
        widest = math.inf if self.was_refused else self.traffic.client_requests / self.clients
        better, widths = self.monitor.better_point(x, widest) if self.setup.tol else (None, [])
        for width in widths:
            self.traffic.count_round(self.clients, (x, x), None)
            self.traffic.bytes_sent += self.clients * 8 * width * (width + 1) // 2
        return better

    def usual_rounds_until_review(self, iteration: int) -> int:
        """A review asks every client, so it comes once a pass and costs a round its share."""
        if not self.device.on_host:
            return LINEAR_ROUNDS_APART if self.federation.regression else ROUNDS_APART
        replies = min(self.team.size, self.sampler.mean_size) if self.setup.mode == "async" else 1
        return math.ceil(self.sampler.rounds_per_pass * max(replies, 1))

    def review(self) -> Measurement:
        measurement = super().review()
        self.was_refused = self.looks_ahead = False
        return self.reviewed(measurement)

    def reviewed(self, measurement: Measurement) -> Measurement:
        self.traffic.count_monitoring(self.clients, self.start)
        with unmetered():
            return self.headway.reviewed(measurement, self.totals)

    def measure(self) -> Measurement:
        self.totals = self.monitor.totals(self.reported(self.shared.x))
        spend(1)
        with unmetered():
            measurement = self.monitor.measure(self.totals)
        self.headway.begin_at(self.totals, measurement.residual)
        return measurement

    def judge(self, arrays: Arrays) -> Judgement:
        judgement = self.monitor.judge(self.federation.own(arrays["x"]))
        if judgement.error > self.setup.tol > 0:
            return replace(judgement, notes=[*self.headway.hindrances(), *judgement.notes])
        return judgement

    def refused(self, error: float) -> None:
        self.was_refused = True
        self.headway.note_refusal(error)

    def extras(self) -> dict[str, float]:
        x = self.monitor.centring.outward(self.totals.point)
        return self.monitor.extras() | self._summary(x)

    def solution(self) -> Solution:
        return self._solution_at(*self.federation.fetched(self.reported(self.shared.x)))

    def keep_best(self) -> None:
        self.best = self.totals.point

    def best_solution(self) -> Solution:
        return self._solution_at(self.best)

    def _solution_at(self, point: Vector) -> Solution:
        x = self.monitor.answer(point, self.start)
        return self.federation.solution(x, self._summary(x))

    def _summary(self, x: Vector) -> dict[str, float]:
        return vars(self.traffic) | (self.federation.scores(x) if self.federation.scores else {})
