"""The three ways to run rounds: synchronous, as local sweeps, and asynchronous."""

import time
from abc import ABC, abstractmethod

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.engines.team import LocalTeam, MeteredTeam
from rayrbc.protocol import Coordinator, Reply, Shard


class Runner(ABC):
    """Runs rounds in stretches. No call to a shard is open between two stretches."""

    def __init__(self, coordinator: Coordinator, team: MeteredTeam) -> None:
        self.coordinator, self.team = coordinator, team
        self.owned = coordinator.setup.owned

    @abstractmethod
    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        """Run at least one round; return the numbers of rounds and of block updates made.

        It ends by `most` rounds or `updates` block updates, and soon after `deadline`.
        """

    def metrics(self) -> dict[str, float]:
        """Columns for the history, about the rounds since the last call."""
        return {}

    def speeds(self) -> list[float] | None:
        """Each worker's block updates a second since the last answer, or None if unknown."""
        return None


class Synchronous(Runner):
    """The papers' rounds: every reply is in before the next message goes out."""

    def __init__(self, coordinator: Coordinator, team: MeteredTeam) -> None:
        super().__init__(coordinator, team)
        self.bounds = np.array([0, *(blocks.stop for blocks in self.owned)])
        alone = isinstance(team, LocalTeam) and team.size == 1 and coordinator.setup.device.on_host
        self.only_shard = team.hosts[0].shard if alone and isinstance(team, LocalTeam) else None

    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        rounds = self.coordinator.draw(iteration, most)
        if len(rounds.blocks) > updates:
            rounds = rounds.between(0, int(np.searchsorted(rounds.starts, updates)))
        began = time.perf_counter()
        if self.only_shard is not None and self.coordinator.run_compiled(self.only_shard, rounds):
            self.team.usage.count_local(time.perf_counter() - began)
            return len(rounds), len(rounds.blocks)
        done = 0
        for blocks in rounds:
            self._round(blocks)
            done += 1
            if time.perf_counter() > deadline:
                break
        return done, int(rounds.starts[done])

    def _round(self, blocks: Indices) -> None:
        cuts = blocks.searchsorted(self.bounds).tolist()
        calls = {}
        for worker in range(self.team.size):
            if len(own := blocks[cuts[worker] : cuts[worker + 1]]):
                calls[worker] = (self.coordinator.announce(worker, own), own)
        values = self.coordinator.answers_in_hand() or self.team.ask_each(Shard.update, calls)
        answers = zip(calls.items(), values, strict=True)
        self.coordinator.absorb(
            [Reply(worker, own, value) for (worker, (_, own)), value in answers]
        )


class Sweeps(Runner):
    """Each round is many updates on each worker, which the method combines."""

    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        return 1, self.coordinator.sweep(iteration)


class Asynchronous(Runner):
    """Each reply is a round of its own, and its worker gets new blocks at once.

    Every worker walks the same stream of rounds at its own pace, and takes its own blocks from it.
    """

    def __init__(self, coordinator: Coordinator, team: MeteredTeam) -> None:
        super().__init__(coordinator, team)
        self.bound = coordinator.setup.staleness
        self.cursors: list[int] = []
        self.idle = list(range(team.size))
        self.observed: list[int] = []
        self.updates, self.busy = np.zeros(team.size), np.zeros(team.size)

    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        self.cursors = self.cursors or [iteration] * self.team.size
        self.coordinator.sampler.readers = 2 * self.team.size
        pending: dict[int, tuple[Indices, int, float]] = {}  # oldest first
        done = started = 0
        while True:
            while self.idle and len(pending) <= self.bound and done + len(pending) < most:
                if started and (started >= updates or time.perf_counter() > deadline):
                    break
                worker = self.idle.pop(0)
                blocks = self._next_blocks(worker)
                self.team.send(
                    worker, Shard.update, self.coordinator.announce(worker, blocks), blocks
                )
                pending[worker] = blocks, done, time.perf_counter()
                started += len(blocks)
            if not pending:
                return done, started
            worker, value = self.team.receive(self._overdue(pending, done))
            blocks, sent, began = pending.pop(worker)
            self.busy[worker] += time.perf_counter() - began
            self.updates[worker] += len(blocks)
            self.observed.append(done - sent)
            self.coordinator.absorb([Reply(worker, blocks, value, done - sent)])
            self.idle.append(worker)
            done += 1

    def _overdue(self, pending: dict[int, tuple[Indices, int, float]], done: int) -> int | None:
        """The oldest call, if letting another overtake could push any past the bound."""
        ages = (done - sent + ahead for ahead, (_, sent, _) in enumerate(pending.values()))
        return next(iter(pending)) if max(ages) >= self.bound else None

    def _next_blocks(self, worker: int) -> Indices:
        owned = self.owned[worker]
        while True:
            blocks = self.coordinator.draw(self.cursors[worker], 1).blocks
            self.cursors[worker] += 1
            if len(own := blocks[(owned.start <= blocks) & (blocks < owned.stop)]):
                return own

    def metrics(self) -> dict[str, float]:
        observed, self.observed = self.observed or [0], []
        return {"staleness_mean": float(np.mean(observed)), "staleness_max": max(observed)}

    def speeds(self) -> list[float] | None:
        if self.busy.min() < 0.3:  # seconds; less is mostly noise
            return None
        speeds: list[float] = (self.updates / self.busy).tolist()
        self.updates[:] = self.busy[:] = 0
        return speeds


RUNNERS: dict[str, type[Runner]] = {"sync": Synchronous, "sweeps": Sweeps, "async": Asynchronous}
