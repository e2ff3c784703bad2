"""What runs rounds, and the two ways with a barrier: synchronous, and as local sweeps."""

import time
from abc import ABC, abstractmethod

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.engines.team import LocalTeam, MeteredTeam
from rayrbc.protocol import Coordinator, Reply, Shard


class Runner(ABC):
    """Runs rounds in stretches. Without a barrier, some may be open until `settle`."""

    def __init__(self, coordinator: Coordinator, team: MeteredTeam) -> None:
        self.coordinator, self.team = coordinator, team
        self.owned = coordinator.setup.owned

    @abstractmethod
    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        """Run at least one round; return the numbers of rounds and of block updates made.

        It ends by `most` rounds or `updates` block updates, and soon after `deadline`.
        """

    def allow(self, rounds: float, updates: float) -> None:  # noqa: B027
        """Let so many more begin while the coordinator waits for its questions' answers."""

    def made(self) -> tuple[int, int]:
        """How many did begin. No more will."""
        return 0, 0

    @property
    def is_settled(self) -> bool:
        return True

    def settle(self) -> None:  # noqa: B027
        """End the open rounds, and begin no more."""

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
