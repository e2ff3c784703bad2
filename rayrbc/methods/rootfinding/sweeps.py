"""Local sweeps: each shard keeps its part of the iterate, and passes over it on its own."""

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.linalg.compiling import part_of, threaded
from rayrbc.methods.aids.momentum import LazyIterate
from rayrbc.methods.rootfinding.coordinator import EquationCoordinator
from rayrbc.methods.rootfinding.rounds_shard import Changes, RoundsShard
from rayrbc.methods.rootfinding.schedule import Schedule
from rayrbc.protocol import Reply
from rayrbc.samplings.rounds import Rounds


class SweepsShard(RoundsShard):
    """The other shards' parts stand still during a sweep, and momentum starts anew in each."""

    saved = RoundsShard.saved | keys(point="current")
    _current: Vector | None

    def prepare(self, gains: Vector, schedule: Schedule, blocks_a_round: float | None) -> None:
        """None stands for all blocks at once."""
        self.gains = np.zeros(self.partition.dimension)
        self.gains[self.span] = gains
        if blocks_a_round is None:
            nothing = np.empty(0)  # to load the compiled code with
            _descend(self.parts(len(self.owned)), nothing, nothing, 0.0, nothing)
            return
        self.iterate = LazyIterate(np.zeros_like(self.gains), schedule.decay)
        self.iterate.anchor = self.whole
        self.warm_up(schedule, blocks_a_round)

    @property
    def current(self) -> Vector:
        """Sweeps work in place, so a point is copied out only when it is looked at."""
        if self._current is None:
            self._current = self.whole[self.span].copy()
        return self._current

    @current.setter
    def current(self, own: Vector) -> None:
        self._current = own

    def sweep(self, entries: Vector, rounds: Rounds, schedule: Schedule) -> Vector:
        self._take_up(entries)
        if self.rows:
            self.run(self.iterate, rounds, schedule, self.gains)
        else:
            self._run_on_the_device(rounds, schedule)
        self.iterate.stand_still(self.span)
        return self.whole[self.span][self.gives].copy()

    def step_all(self, entries: Vector, step: float) -> Vector:
        """A sweep of one round with all blocks. A review may have left the values that it needs."""
        is_known = self._current is self.point.x
        own = self._take_up(entries)
        values = self.point.values if is_known else self.evaluate(self.whole)
        _descend(self.parts(len(self.owned)), own, self.gains[self.span], step, values)
        return own[self.gives].copy()

    def _take_up(self, entries: Vector) -> Vector:
        self.whole[self.needs] = entries
        if self._current is not None:
            self.whole[self.span], self._current = self._current, None
        return self.whole[self.span]

    def _run_on_the_device(self, rounds: Rounds, schedule: Schedule) -> None:
        iterate = self.iterate
        for blocks in rounds:
            coordinates, directions = self.partition.coordinates(blocks), np.empty(0)
            if blocks.size:
                self.remembered = None
                point, lags = (iterate.anchor, iterate.velocity), schedule.lags(iterate)
                message = Changes(None, *point, lags, 0, iterate.count, schedule)
                directions = self.update(message, blocks)
            iterate.step(coordinates, -self.gains[coordinates] * directions)


@threaded
def _descend(parts: int, x: Vector, gains: Vector, step: float, values: Vector) -> None:
    for part in prange(parts):
        first, stop = part_of(0, x.size, part, parts)
        for row in range(np.uint64(first), np.uint64(stop)):
            x[row] -= step * gains[row] * values[row]


class SweepsCoordinator(EquationCoordinator):
    """Passes on the entries at the seams, and does nothing else of the dimension's size."""

    holds_the_iterate = False

    def begin(self) -> None:
        super().begin()
        spans = enumerate(self.trail.spans)
        self.takes_all = self.sampler.marginals.min() == 1
        share = None if self.takes_all else max(1.0, self.sampler.mean_size / self.team.size)
        calls = {worker: (self.gains[span], self.schedule, share) for worker, span in spans}
        self.team.ask_each(SweepsShard.prepare, calls)

    def resumed(self) -> None:
        super().resumed()
        self.trail.post(self.team.ask(SweepsShard.given_entries))

    def sweep(self, iteration: int) -> int:
        self.rounds += 1
        if self.takes_all:
            a, b = self.schedule.weights(0)  # from a standstill, `x⁻` is `x`
            self.trail.post(
                self.team.ask_each(SweepsShard.step_all, self.trail.with_entries(a - b))
            )
            return self.sampler.blocks
        rounds = self.sampler.whole_pass(iteration)
        calls = {
            worker: (*entries, rounds.within(self.setup.owned[worker]), self.schedule)
            for worker, entries in self.trail.with_entries().items()
        }
        self.trail.post(self.team.ask_each(SweepsShard.sweep, calls))
        return len(rounds.blocks)

    def announce(self, worker: int, blocks: Indices) -> None:
        raise AssertionError("Sweeps have no rounds to announce.")

    def absorb(self, replies: list[Reply]) -> None:
        raise AssertionError("Sweeps have no replies to absorb.")
