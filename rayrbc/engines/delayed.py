"""Simulated workers whose times come from `engine.delays`, so that a run repeats exactly.

Only rounds move the clock: an update by its drawn time, and a message by the latency and by its
arrays' bytes over the bandwidth. Measuring, reviewing and saving take no time.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Device, Indices
from rayrbc.engines.asynchronous import Tally, is_overdue, next_blocks
from rayrbc.engines.delays import Delays
from rayrbc.engines.driver import Driver
from rayrbc.engines.rounds import Runner
from rayrbc.engines.session import LocalSession
from rayrbc.engines.settings import Cores, Engine
from rayrbc.engines.state import State
from rayrbc.engines.stored_messages import as_arrays, from_arrays
from rayrbc.engines.team import LocalTeam
from rayrbc.linalg.sharded import Communicator, Sharded
from rayrbc.protocol import Action, Coordinator, Iteration, Reply, Shard


class DelayedTeam(LocalTeam):
    """Shards in this process, with the time that the exchanges of a round would take."""

    updates_early = False

    def __init__(self, shards: list[Shard], device: Device, threads: int, engine: Engine) -> None:
        super().__init__(shards, device, threads)
        self.communicator = TimedCommunicator(self, device)
        self.engine, self.is_in_a_round, self.on_the_way = engine, False, 0.0
        self.on_settle: Callable[[], None] = lambda: None

    def one_way(self, message: Any) -> float:
        return self.engine.latency + _bytes(message, set()) / self.engine.bandwidth

    def count_exchange(self, sent: Sequence[Any], returned: Sequence[Any]) -> None:
        if self.is_in_a_round:
            ways = zip(map(self.one_way, sent), map(self.one_way, returned), strict=True)
            self.on_the_way += max(map(sum, ways), default=0.0)

    def ask_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        answers = super().ask_each(action, arguments)
        self.count_exchange(list(arguments.values()), answers)
        return answers

    def tell_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        super().ask_each(action, arguments)

    def timed(self, work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        """The result, and the seconds of the exchanges that it took."""
        self.is_in_a_round, self.on_the_way = True, 0.0
        result = work(*arguments)
        self.is_in_a_round = False
        return result, self.on_the_way

    def settle(self) -> None:
        self.on_settle()


class TimedCommunicator(Communicator):
    def __init__(self, team: DelayedTeam, device: Device) -> None:
        super().__init__(team.size, device)
        self.team = team

    def gather(self, value: Sharded) -> list[Any]:
        self.team.count_exchange(value.parts, value.parts)
        return super().gather(value)

    def exchange(self, outgoing: Sharded, senders: Sequence[Sequence[int]]) -> Sharded:
        self.team.count_exchange(outgoing.parts, [None] * self.size)
        return super().exchange(outgoing, senders)


class DelayedRunner(Runner):
    """Runs one round at a time, and keeps the clock."""

    team: DelayedTeam
    now: float

    def __init__(self, coordinator: Coordinator, team: DelayedTeam, delays: Delays) -> None:
        super().__init__(coordinator, team)
        self.delays, self.now, self.budget = delays, 0.0, math.inf
        self.drawn = [0] * team.size  # updates that each worker has begun
        self.times = Tally()

    @abstractmethod
    def _round(self, iteration: int) -> int:
        """Returns the number of block updates."""

    def run(self, iteration: int, most: int, updates: float, deadline: float) -> tuple[int, int]:
        rounds = made = 0
        while True:
            made += self._round(iteration + rounds)
            rounds += 1
            is_late = self.is_out_of_time or self.team.clock() > deadline
            if rounds >= most or made >= updates or is_late:
                return rounds, made

    def set_clock(self, now: float, budget: float) -> None:
        self.now, self.budget = now, budget

    @property
    def is_out_of_time(self) -> bool:
        return self.now >= self.budget

    def pause(self) -> None:
        """The clock stands still, and so do the updates in flight."""

    def _draw(self, worker: int) -> float:
        self.drawn[worker] += 1
        return self.delays.seconds(self.coordinator.sampler.seed, worker, self.drawn[worker] - 1)

    def metrics(self) -> dict[str, float]:
        return self.times.columns("delay")

    def _kept(self) -> dict[str, Any]:
        return {"owned": self.owned, "drawn": self.drawn, "times": self.times}

    def state(self) -> State:
        return as_arrays(self._kept(), self.coordinator.setup.device)

    def restore(self, state: State, iteration: int) -> None:
        """Other workers begin afresh. An update that was in flight has changed nothing yet."""
        kept = from_arrays(state, self.coordinator.setup.device) if state else {}
        if kept.get("owned") == self.owned:
            vars(self).update({name: kept[name] for name in self._kept()})


class DelayedRounds(DelayedRunner):
    """A round lasts until the slowest of the workers that have blocks in it has replied."""

    def _round(self, iteration: int) -> int:
        coordinator = self.coordinator
        if isinstance(coordinator, Iteration):
            workers, updates = list(range(self.team.size)), coordinator.sampler.blocks
            _, on_the_way = self.team.timed(coordinator.run, 1)
        else:
            blocks = coordinator.draw(iteration, 1).blocks
            cuts = blocks.searchsorted([0, *(owned.stop for owned in self.owned)])
            workers, updates = np.flatnonzero(np.diff(cuts)).tolist(), len(blocks)
            _, on_the_way = self.team.timed(coordinator.run_round, blocks)
        times = [self._draw(worker) for worker in workers]
        for seconds in times:
            self.times.add(seconds)
        self.now += max(times, default=0.0) + on_the_way
        return updates


class InFlight(NamedTuple):
    """An update that a worker has been sent."""

    message: Any
    blocks: Indices
    absorbed: int  # replies, by then
    seconds: float  # that it takes
    ends: float


class DelayedReplies(DelayedRunner):
    """Each reply is a round, in the order in which the workers finish.

    An update is computed from its message only when it ends. So the blocks and the shared state
    agree between any two rounds, and a run can be measured or saved there without waiting.
    """

    def __init__(self, coordinator: Coordinator, team: DelayedTeam, delays: Delays) -> None:
        super().__init__(coordinator, team, delays)
        team.on_settle = self.settle
        self.cursors = [0] * team.size
        self.idle = list(range(team.size))
        self.pending: dict[int, InFlight] = {}  # oldest first
        self.absorbed, self.last, self.staleness = 0, math.nan, Tally()
        self.reviewed = 0  # replies, by the last review
        self._made = 0, 0  # while a review waited

    def _round(self, iteration: int) -> int:
        while self.idle and len(self.pending) <= self.coordinator.setup.staleness:
            self._begin_update(self.idle.pop(0))
        return self._end_an_update()

    def _begin_update(self, worker: int) -> None:
        blocks = next_blocks(self.coordinator, self.cursors, worker)
        message, on_the_way = self.team.timed(self.coordinator.announce, worker, blocks)
        self.now += on_the_way
        seconds = self._draw(worker)
        ends = self.now + self.team.one_way((message, blocks)) + seconds
        self.pending[worker] = InFlight(
            copy.deepcopy(message), blocks, self.absorbed, seconds, ends
        )

    def _end_an_update(self) -> int:
        ages = [self.absorbed - update.absorbed for update in self.pending.values()]
        if is_overdue(ages, self.coordinator.setup.staleness):
            worker = next(iter(self.pending))
        else:
            worker = min(self.pending, key=lambda worker: self.pending[worker].ends)
        message, blocks, absorbed, seconds, ends = self.pending.pop(worker)
        [value] = self.team.ask_each(Shard.update, {worker: (copy.deepcopy(message), blocks)})
        self.now = max(self.now, ends + self.team.one_way(value))
        reply = Reply(worker, blocks, value, self.absorbed - absorbed, message)
        self.now += self.team.timed(self.coordinator.absorb, [reply])[1]
        self.times.add(seconds)
        self.staleness.add(reply.staleness)
        self.absorbed, self.last = self.absorbed + 1, worker
        self.idle.append(worker)
        return len(blocks)

    def settle(self) -> None:
        while self.pending and not self.team.is_in_a_round:
            updates = self._end_an_update()
            self._made = self._made[0] + 1, self._made[1] + updates

    def grant_a_review(self) -> bool:
        """Each worker replies between two, as a real one does, or it would look like a stall."""
        if any(update.absorbed <= self.reviewed for update in self.pending.values()):
            return False
        self.reviewed = self.absorbed
        return True

    def made(self) -> tuple[int, int]:
        made, self._made = self._made, (0, 0)
        return made

    def metrics(self) -> dict[str, float]:
        return self.staleness.columns("staleness") | super().metrics() | {"worker": self.last}

    def _kept(self) -> dict[str, Any]:
        names = "cursors", "idle", "pending", "absorbed", "reviewed", "last", "staleness"
        return super()._kept() | {name: getattr(self, name) for name in names}

    def restore(self, state: State, iteration: int) -> None:
        self.cursors = [iteration] * self.team.size
        super().restore(state, iteration)


class DelayedSession(LocalSession):
    def __init__(self, engine: Engine, cores: Cores) -> None:
        super().__init__(cores)
        self.engine, self.delays = engine, Delays.of(engine.delays)

    @property
    def description(self) -> str:
        workers = f"{self.workers} worker{'s' * (self.workers != 1)}"
        return f"simulated, {workers} with {self.delays.law} delays"

    def load(self, coordinator: Coordinator, shards: list[Shard]) -> None:
        setup = coordinator.setup
        team = DelayedTeam(shards, setup.device, setup.threads, self.engine)
        by_replies = setup.mode == "async" and not isinstance(coordinator, Iteration)
        kind = DelayedReplies if by_replies else DelayedRounds
        self.driver = Driver(coordinator, team, partial(kind, delays=self.delays))


def _bytes(value: Any, seen: set[int]) -> int:
    """Of its arrays. A pickle's length would depend on whether the run was resumed."""
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if getattr(value, "ndim", 0):
        return int(getattr(value, "nbytes", 0))
    if not isinstance(value, tuple | list):
        value = (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()
    return sum(_bytes(entry, seen) for entry in value)
