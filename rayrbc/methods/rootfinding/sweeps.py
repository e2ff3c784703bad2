"""Local sweeps: each shard keeps its part of the iterate, and passes over it on its own."""

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.aids.momentum import LazyIterate
from rayrbc.methods.rootfinding.coordinator import EquationCoordinator
from rayrbc.methods.rootfinding.rounds_shard import Changes, RoundsShard
from rayrbc.methods.rootfinding.schedule import Schedule
from rayrbc.protocol import Reply
from rayrbc.samplings.rounds import Rounds


class SweepsShard(RoundsShard):
    """The other shards' parts stand still during a sweep, and momentum starts anew in each."""

    saved = RoundsShard.saved | keys(point="current")

    def prepare(self, gains: Vector, schedule: Schedule, blocks_a_round: float) -> None:
        self.gains = np.zeros(self.partition.dimension)
        self.gains[self.span] = gains
        self.iterate = LazyIterate(np.zeros_like(self.gains), schedule.decay)
        self.iterate.anchor = self.whole
        self.warm_up(blocks_a_round)

    def sweep(self, entries: Vector, rounds: Rounds, schedule: Schedule) -> Vector:
        iterate, span = self.iterate, self.span
        self.spread_out(self.current, entries)
        iterate.stand_still(span)
        if self.rows:
            self.run(iterate, rounds, schedule, self.gains)
        else:
            self._run_on_the_device(rounds, schedule)
        self.current = iterate.x_at(span)
        return self.given_entries()

    def _run_on_the_device(self, rounds: Rounds, schedule: Schedule) -> None:
        iterate = self.iterate
        for blocks in rounds:
            coordinates, directions = self.partition.coordinates(blocks), np.empty(0)
            if blocks.size:
                self.remembered = None
                message = Changes(None, iterate.anchor, iterate.velocity, schedule.lags(iterate), 0)
                directions = self.update(message, blocks)
            iterate.step(coordinates, -self.gains[coordinates] * directions)


class SweepsCoordinator(EquationCoordinator):
    """Passes on the entries at the seams, and does nothing else of the dimension's size."""

    holds_the_iterate = False

    def begin(self) -> None:
        super().begin()
        spans = enumerate(self.trail.spans)
        share = max(1.0, self.sampler.mean_size / self.team.size)
        calls = {worker: (self.gains[span], self.schedule, share) for worker, span in spans}
        self.team.ask_each(SweepsShard.prepare, calls)

    def resumed(self) -> None:
        super().resumed()
        self.trail.post(self.team.ask(SweepsShard.given_entries))

    def sweep(self, iteration: int) -> int:
        rounds = self.sampler.whole_pass(iteration)
        calls = {
            worker: (*entries, rounds.within(self.setup.owned[worker]), self.schedule)
            for worker, entries in self.trail.with_entries().items()
        }
        self.trail.post(self.team.ask_each(SweepsShard.sweep, calls))
        self.rounds += 1
        return len(rounds.blocks)

    def announce(self, worker: int, blocks: Indices) -> None:
        raise AssertionError("Sweeps have no rounds to announce.")

    def absorb(self, replies: list[Reply]) -> None:
        raise AssertionError("Sweeps have no replies to absorb.")
