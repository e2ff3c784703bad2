"""Rounds without a barrier, and reviews that keep the quick workers busy meanwhile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.engines.remote import RemoteCommunicator
from rayrbc.engines.rounds import Runner
from rayrbc.engines.state import State
from rayrbc.engines.team import MeteredTeam, ShardHost
from rayrbc.protocol import Action, Coordinator, Reply, Shard, Team

QUICK = 2  # times sooner than the slowest worker; else an update would hold up the next question


class Update(NamedTuple):
    """One that a worker has been sent."""

    message: Any
    blocks: Indices
    absorbed: int  # replies, by then
    began: float


@dataclass
class Tally:
    """Of the updates since the last row of the history, which stands until another update ends."""

    count: int = 0
    total: float = 0.0
    most: float = 0.0
    was_shown: bool = False

    def add(self, value: float) -> None:
        if self.was_shown:
            self.count, self.total, self.most, self.was_shown = 0, 0.0, 0.0, False
        self.count, self.total, self.most = (
            self.count + 1,
            self.total + value,
            max(self.most, value),
        )

    def columns(self, name: str) -> dict[str, float]:
        self.was_shown = True
        return {f"{name}_mean": self.total / max(self.count, 1), f"{name}_max": self.most}


def next_blocks(coordinator: Coordinator, cursors: list[int], worker: int) -> Indices:
    """Every worker walks the same stream of rounds at its own pace, and takes its own blocks."""
    owned, coordinator.sampler.readers = coordinator.setup.owned[worker], 2 * len(cursors)
    while True:
        blocks = coordinator.draw(cursors[worker], 1).blocks
        cursors[worker] += 1
        if len(own := blocks[(owned.start <= blocks) & (blocks < owned.stop)]):
            return own


def is_overdue(ages: Sequence[int], bound: int) -> bool:
    """Whether letting a reply overtake the oldest open update could push any past the bound."""
    return any(age + ahead >= bound for ahead, age in enumerate(ages))


class Asynchronous(Runner, Team):
    """Each reply is a round of its own, and its worker gets new blocks at once.

    A round counts once it has begun. This is also the coordinator's team, so that a question can
    queue behind each worker's open update.
    """

    def __init__(self, coordinator: Coordinator, team: MeteredTeam) -> None:
        super().__init__(coordinator, team)
        coordinator.team, self.size, self.threads = self, team.size, team.threads
        self.communicator = team.communicator
        if isinstance(self.communicator, RemoteCommunicator):
            self.communicator.team = self
        self.bound = coordinator.setup.staleness
        self.cursors = [0] * team.size
        self.idle = list(range(team.size))
        self.pending: dict[int, Update] = {}  # oldest first
        self.asked: set[int] = set()  # the workers that are busy with a question
        self.parked: dict[int, Any] = {}  # answers that were fetched before their turn
        self.absorbed, self.is_in_a_round = 0, False
        self.replies, self.waited = np.zeros(team.size), np.zeros(team.size)  # seconds for them
        self.staleness = Tally()
        self.updates, self.busy = np.zeros(team.size), np.zeros(team.size)
        self.allow(0, 0)

    @property
    def shards(self) -> Any:
        return self.team.shards

    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        self.allow(most, updates)
        while True:
            self._start_updates(self.idle)
            if not self._may_start() or (self._rounds and self.team.clock() > deadline):
                return self.made()
            self._absorb(*self._next_answer())

    def restore(self, state: State, iteration: int) -> None:
        self.cursors = [iteration] * self.size

    def allow(self, rounds: float, updates: float) -> None:
        self._allowed, self._rounds, self._updates = (rounds, updates), 0, 0
        self.ridden, self._is_halted = 0, False

    def made(self) -> tuple[int, int]:
        made = self._rounds, self._updates
        self.allow(0, 0)
        return made

    @property
    def is_settled(self) -> bool:
        return not self.pending

    def settle(self) -> None:
        self._is_halted = True
        while self.pending:
            self._absorb(*self._next_answer())

    def go_on(self) -> None:
        self._is_halted = False

    def ask_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        if self.is_in_a_round:  # no other may begin or end while this one is announced or absorbed
            for worker in set(arguments) & {*self.pending, *self.asked} - set(self.parked):
                self.parked[worker] = self.team.receive(worker)[1]
            return self.team.ask_each(action, arguments)
        if self.is_settled and not self._may_start():  # the workers keep their turns
            return self.team.ask_each(action, arguments)
        unasked, answers = dict(arguments), dict[int, Any]()
        while len(answers) < len(arguments):
            for worker in [worker for worker in self.idle if worker in unasked]:
                self._ask(worker, action, unasked.pop(worker))
            # At the bound an update is always overdue, so no answer would get its turn.
            spare = max(self.bound - len(self.pending), 0)
            self._start_updates([worker for worker in self.idle if self._is_quick(worker)][:spare])
            worker, value = self._next_answer()
            if worker in self.asked:
                self.asked.remove(worker)
                answers[worker], value = value if worker in self.pending else (value, None)
            if worker in self.pending:
                self._absorb(worker, value)
            else:
                self.idle.append(worker)
        return [answers[worker] for worker in arguments]

    def tell_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        self.team.tell_each(action, arguments)

    def _may_start(self) -> bool:
        rounds, updates = self._allowed
        return not self._is_halted and self._rounds < rounds and self._updates < updates

    def _has_room(self) -> bool:
        return len(self.pending) <= self.bound and self._may_start()

    def _is_quick(self, worker: int) -> bool:
        laps = self.waited / np.maximum(self.replies, 1)
        return bool(0 < QUICK * laps[worker] <= laps.max())

    def _ask(self, worker: int, action: Action, arguments: tuple[Any, ...]) -> None:
        is_room_for_all = self.bound >= self.size - 1  # or the same few would get every update
        if self.coordinator.updates_ride_on_questions and is_room_for_all and self._has_room():
            update = Shard.update.__name__, self._begin_update(worker)
            self.team.send(worker, ShardHost.call_each, (action.__name__, arguments), update)
            self.ridden += 1
            self.updates[worker] += len(self.owned[worker])  # about what the question costs it
        else:
            self.idle.remove(worker)
            self.team.send(worker, action, *arguments)
        self.asked.add(worker)

    def _start_updates(self, workers: list[int]) -> None:
        for worker in list(workers):
            if self._has_room():
                self.team.send(worker, Shard.update, *self._begin_update(worker))

    def _begin_update(self, worker: int) -> tuple[Any, Indices]:
        self.idle.remove(worker)
        blocks = next_blocks(self.coordinator, self.cursors, worker)
        self.is_in_a_round = True
        message = self.coordinator.announce(worker, blocks)
        self.is_in_a_round = False
        self.pending[worker] = Update(message, blocks, self.absorbed, self.team.clock())
        self._rounds, self._updates = self._rounds + 1, self._updates + len(blocks)
        return message, blocks

    def _next_answer(self) -> tuple[int, Any]:
        ages = [self.absorbed - update.absorbed for update in self.pending.values()]
        worker = next(iter(self.pending if is_overdue(ages, self.bound) else self.parked), None)
        return (
            (worker, self.parked.pop(worker))
            if worker in self.parked
            else self.team.receive(worker)
        )

    def _absorb(self, worker: int, value: Any) -> None:
        message, blocks, absorbed, began = self.pending.pop(worker)
        self.busy[worker] += self.team.took[worker]  # fewer blocks would not shorten its way
        self.waited[worker] += self.team.clock() - began
        self.replies[worker] += 1
        self.updates[worker] += len(blocks)
        self.staleness.add(staleness := self.absorbed - absorbed)
        self.is_in_a_round = True
        self.coordinator.absorb([Reply(worker, blocks, value, staleness, message)])
        self.is_in_a_round, self.absorbed = False, self.absorbed + 1
        self.idle.append(worker)

    def metrics(self) -> dict[str, float]:
        return self.staleness.columns("staleness")

    def speeds(self) -> list[float] | None:
        if self.busy.max() < 0.3 or not self.busy.all():  # seconds; less is mostly noise
            return None
        speeds: list[float] = (self.updates / self.busy).tolist()
        self.updates[:] = self.busy[:] = 0
        return speeds
