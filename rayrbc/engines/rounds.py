"""What runs rounds, and the ways with a barrier: sampled blocks, all blocks, and local sweeps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from rayrbc.engines.state import State
from rayrbc.engines.team import LocalTeam, MeteredTeam
from rayrbc.protocol import Coordinator, Iteration, Shard
from rayrbc.samplings.rounds import Rounds

GROWTH = 8  # of the number of rounds between two looks at the clock


class Runner(ABC):
    """Runs rounds in stretches. Without a barrier, some may be open until `settle`."""

    ridden = 0  # rounds that have travelled with questions since `allow`
    now: float | None = None  # the run's seconds, if they come from `engine.delays`

    def __init__(self, coordinator: Coordinator, team: MeteredTeam) -> None:
        self.coordinator, self.team = coordinator, team
        self.owned = coordinator.setup.owned
        self.seconds_left = 0.0  # of the stretch, as last agreed
        self._round_seconds, self._longest = math.inf, 0  # of the rounds that `_in_time` has run

    @abstractmethod
    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        """Run at least one round; return the numbers of rounds and of block updates made.

        It ends by `most` rounds or `updates` block updates, and soon after `deadline`.
        """

    def look_at_the_clock(self, deadline: float) -> float:
        """The seconds left. Copies of the driver agree on them, which takes an exchange."""
        late = self.team.clock() - deadline
        late, self._round_seconds = self.team.agreed(late, self._round_seconds)
        self.seconds_left = -late
        return self.seconds_left

    def _in_time(self, run: Callable[[int], object], most: int) -> int:
        """Run as many rounds as are likely to fit, without a look at the clock between them."""
        fitting = min(GROWTH * self._longest, self.seconds_left / self._round_seconds)
        count, began = int(max(1, min(most, fitting))), self.team.clock()
        run(count)
        self._round_seconds = (self.team.clock() - began) / count + 1e-9
        self._longest = max(count, self._longest)
        return count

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

    def pause(self) -> None:
        """Let the point stand still, so that it can be measured, saved or handed out."""
        self.settle()

    def grant_a_review(self) -> bool:
        """Whether the one that is due may be held now. If not, it is due again after a round."""
        return True

    def set_clock(self, now: float, budget: float) -> None:  # noqa: B027
        """For a runner that has a `now`: the run's seconds so far, and its budget of them."""

    @property
    def is_out_of_time(self) -> bool:
        return False

    def state(self) -> State:
        """What it needs to go on exactly after a `pause`. A checkpoint may lack it."""
        return {}

    def restore(self, state: State, iteration: int) -> None:  # noqa: B027
        """The inverse of `state`, for a run that has come to this round."""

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
        alone = isinstance(team.shards, Shard) and coordinator.setup.device.on_host
        self.only_shard = team.shards if alone else None

    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        rounds = self.coordinator.draw(iteration, most)
        if len(rounds.blocks) > updates:
            rounds = rounds.between(0, int(np.searchsorted(rounds.starts, updates)))
        began = self.team.clock()
        if self.only_shard is not None and self.coordinator.run_compiled(self.only_shard, rounds):
            self.team.usage.count_local(self.team.clock() - began)
            return len(rounds), len(rounds.blocks)
        if self.team.is_replicated:  # the copies' clocks would tell them apart
            done = self._in_time(lambda count: self._run(rounds.between(0, count)), len(rounds))
        else:
            done = self._run(rounds, deadline)
        return done, int(rounds.starts[done])

    def _run(self, rounds: Rounds, deadline: float = math.inf) -> int:
        for done, blocks in enumerate(rounds, 1):
            self.coordinator.run_round(blocks)
            if self.team.clock() > deadline:
                return done
        return len(rounds)


class AllBlocks(Runner):
    """The rounds of an `Iteration`."""

    coordinator: Iteration

    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        blocks, team, began = self.coordinator.sampler.blocks, self.team, self.team.clock()
        counted = team.usage.computing
        done = self._in_time(self.coordinator.run, math.ceil(min(most, updates / blocks)))
        if isinstance(team, LocalTeam):  # which does not time the work on sharded values
            team.usage.count_local(team.clock() - began - (team.usage.computing - counted))
        return done, done * blocks


class Sweeps(Runner):
    """Each round is many updates on each worker, which the method combines."""

    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        return 1, self.coordinator.sweep(iteration)
