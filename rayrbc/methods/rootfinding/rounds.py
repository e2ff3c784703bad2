"""Rounds of sampled blocks, with or without a barrier. The coordinator holds the lazy iterate."""

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices
from rayrbc.core.saved import keys
from rayrbc.methods.aids.momentum import LazyIterate
from rayrbc.methods.rootfinding.control import RestartRule
from rayrbc.methods.rootfinding.coordinator import EquationCoordinator
from rayrbc.methods.rootfinding.rounds_shard import Changes, RoundsShard
from rayrbc.protocol import Measurement, Reply, Solution
from rayrbc.samplings.rounds import Rounds


class RoundsCoordinator(EquationCoordinator):
    """Applies the shards' directions, and tells each what changed where its rows touch."""

    holds_the_iterate = reviews_beside_updates = True

    def begin(self) -> None:
        self.version = 0
        super().begin()
        self.saved |= keys(
            iterate=("iterate", LazyIterate.saved), restarts=("restarts", RestartRule.saved)
        )
        self.touched = [self._touched(worker) for worker in range(self.team.size)]
        if self.team.size == 1:
            self.team.ask(RoundsShard.warm_up, self.schedule, self.sampler.mean_size)

    def announce(self, worker: int, blocks: Indices) -> Changes:
        unseen, self.unseen[worker] = self.unseen[worker], []
        self.backlog[worker] = 0
        where = None if unseen is None else np.concatenate([blocks[:0], *unseen])
        if (touched := self.touched[worker]) is not None:
            where = np.flatnonzero(touched) if where is None else where[touched[where]]
        iterate, rows = self.iterate, slice(None) if where is None else where
        lags = self.schedule.lags(iterate)
        point, news = (iterate.anchor[rows], iterate.velocity[rows]), self.untold.pop(worker, None)
        return Changes(where, *point, lags, self.version, iterate.count, news)

    def absorb(self, replies: list[Reply]) -> None:
        if len(replies) == 1 and not replies[0].staleness:
            _, blocks, directions, _ = replies[0]
        else:
            blocks = np.concatenate([np.empty(0, np.int64), *(reply.blocks for reply in replies)])
            directions = np.concatenate([[], *(self._trust(r) * r.value for r in replies)])
        takes_all = blocks.size == self.sampler.blocks
        coordinates = (
            np.arange(directions.size) if takes_all else self.partition.coordinates(blocks)
        )
        changed = self.iterate.step(coordinates, -self.gains[coordinates] * directions)
        self.rounds += 1
        self.version += 1
        for worker, unseen in enumerate(self.unseen):
            self.backlog[worker] += self.partition.dimension if changed is None else changed.size
            if (
                unseen is None
                or changed is None
                or self.backlog[worker] >= self.partition.dimension
            ):
                self.unseen[worker] = None
            else:
                unseen.append(changed)

    def run_compiled(self, shard: RoundsShard, rounds: Rounds) -> bool:
        if shard.rows is None:
            return False
        shard.run(self.iterate, rounds, self.schedule, self.gains)
        self.rounds += len(rounds)
        return True

    def rounds_until_review(self, iteration: int) -> int:
        if self.setup.mode != "async":
            return super().rounds_until_review(iteration)
        replies = min(self.team.size, self.sampler.largest)  # that a round of the sampling takes
        return replies * super().rounds_until_review(iteration // replies)

    def review(self) -> Measurement:
        self.trail.place(self.iterate.x)
        return super().review()

    def measure(self) -> Measurement:
        self.trail.place(self.iterate.x)
        return super().measure()

    def solution(self) -> Solution:
        if self.gauge.measured_at != self.rounds:
            self.trail.place(self.iterate.x)
        return super().solution()

    def set_out_at_the_board(self, size: float) -> None:
        self.iterate = LazyIterate(self.trail.board, self.method.decay())
        self.restarts = RestartRule(size)

    def go_on(self, size: float, has_jumped: bool) -> None:
        share_of_run = 0.0 if has_jumped else self.iterate.count / self.rounds
        if (self.method.restarts and self.restarts.is_due(size, share_of_run)) or has_jumped:
            self.team.settle()
            self.iterate.restart(self.trail.board)

    def reschedule(self) -> None:
        super().reschedule()
        self.unseen: list[list[Indices] | None] = [None] * self.team.size
        self.untold = dict.fromkeys(range(self.team.size), self.schedule)
        self.backlog = [0] * self.team.size
        if self.iterate.count == 0:
            self.version += 2  # `x⁻` is no longer the last round's `x`

    def _touched(self, worker: int) -> NDArray[np.bool_] | None:
        """Which coordinates a shard's rows touch, or None for all."""
        if isinstance(needs := self.trail.needs[worker], slice) or self.team.size == 1:
            return None
        touched = np.zeros(self.partition.dimension, bool)
        touched[needs] = touched[self.trail.spans[worker]] = True
        return touched

    def _trust(self, reply: Reply) -> float:
        """A step from a stale point is shortened by the passes that were made meanwhile."""
        blocks_per_reply = max(1.0, self.sampler.mean_size / self.team.size)
        return 1 / (1 + reply.staleness * blocks_per_reply / self.sampler.blocks)
