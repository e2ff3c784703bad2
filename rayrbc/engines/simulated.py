"""Many workers in one process, on a clock that runs as if they were side by side.

Each worker's computing is timed, and its messages are really packed and exchanged. A message takes
the latency, and its bytes over the bandwidth at the ports of both its sender and its receiver.
Every worker is taken to have a core and memory bandwidth of its own.
"""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import numpy as np

from rayrbc.core.errors import OutOfStep
from rayrbc.engines import peers
from rayrbc.engines.collectives import Collective
from rayrbc.engines.driver import Driver
from rayrbc.engines.packing import pack, unpack
from rayrbc.engines.remote import RemoteTeam, answer
from rayrbc.engines.session import LocalSession
from rayrbc.engines.settings import Cores, Engine
from rayrbc.engines.team import MeteredTeam, ShardHost
from rayrbc.engines.usage import Usage
from rayrbc.protocol import Coordinator, Shard

SECONDS_A_MESSAGE = 10e-6  # of a process's own time, to hand one to the network or take one from it


class Clock:
    """This process's clock, less the time that it spends in the workers' place."""

    def __init__(self, on_one_thread: bool = True) -> None:
        self.offset = 0.0
        # Every sum waits for its slowest worker, so any wait for a busy core would count in full.
        is_fine = hasattr(time, "CLOCK_THREAD_CPUTIME_ID")
        self._stopwatch = time.thread_time if on_one_thread and is_fine else time.perf_counter

    def timed(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        began = self._stopwatch()
        return function(*arguments), self._stopwatch() - began

    def __call__(self) -> float:
        return time.perf_counter() + self.offset

    @contextmanager
    def stopped(self) -> Iterator[float]:
        began = time.perf_counter()
        yield began + self.offset
        self.offset -= time.perf_counter() - began


class Port:
    """One way of a process's connection, which carries one message at a time."""

    def __init__(self, bandwidth: float) -> None:
        self.bandwidth, self.free_at = bandwidth, -np.inf

    def carry(self, frames: Sequence[Any], ready_at: float) -> tuple[float, float]:
        """When the message begins to pass, and when it has passed."""
        begins = max(ready_at, self.free_at)
        self.free_at = begins + sum(map(len, frames)) / self.bandwidth
        return begins, self.free_at


class SimulatedNetwork(peers.Network):
    """What the copies of the coordinator compute runs once, on the common clock."""

    def __init__(self, size: int, engine: Engine, clock: Clock) -> None:
        self.size, self.ranks, self.latency, self.common = size, range(size), engine.latency, clock
        self.ahead = np.zeros(size)  # of the common clock
        self.outward, self.inward = ([Port(engine.bandwidth) for _ in self.ranks] for _ in range(2))

    def clock(self) -> float:
        return self.common() + float(self.ahead.max())

    def compute(self, work: Callable[[int], Any], usage: Usage) -> list[Any]:
        with self.common.stopped():
            results, laps = zip(
                *(self.common.timed(work, rank) for rank in self.ranks), strict=True
            )
            self.ahead += laps
            usage.count_local(sum(laps) / self.size)
        return list(results)

    def communicate(self, sides: list[Collective], kinds: set[str], usage: Usage) -> list[Any]:
        if len(kinds) > 1:
            raise OutOfStep
        with self.common.stopped() as now:
            times, results = (now + self.ahead).tolist(), [None] * self.size
            mail: dict[tuple[int, int], deque[Any]] = defaultdict(deque)
            waiting: deque[tuple[int, Sequence[int] | None]] = deque((r, None) for r in self.ranks)
            while waiting:
                rank, senders = waiting.popleft()
                if senders and not all(mail[sender, rank] for sender in senders):
                    waiting.append((rank, senders))
                    continue
                arrived = {sender: mail[sender, rank].popleft() for sender in senders or ()}
                for frames, first_byte in arrived.values():
                    passed = self.inward[rank].carry(frames, first_byte)[1]
                    times[rank] = max(times[rank], passed) + SECONDS_A_MESSAGE
                step, lap = self.common.timed(
                    _resumed, sides[rank], None if senders is None else arrived
                )
                times[rank] += lap
                if isinstance(step, StopIteration):
                    results[rank] = step.value
                    continue
                for to, frames in step[0].items():
                    times[rank] += SECONDS_A_MESSAGE
                    begins = self.outward[rank].carry(frames, times[rank])[0]
                    mail[rank, to].append((frames, begins + self.latency))
                    usage.bytes += sum(map(len, frames))
                waiting.append((rank, step[1]))
            usage.in_calls += float(np.mean(times - self.ahead)) - now
            self.ahead = np.subtract(times, min(times))
        self.common.offset += min(times) - now
        return results


def _resumed(side: Collective, arrived: Any) -> Any:
    """A side's next messages as frames, and their senders; or its end."""
    try:
        messages = arrived and {sender: unpack(frames) for sender, (frames, _) in arrived.items()}
        outgoing, senders = side.send(messages)
    except StopIteration as end:
        return end.with_traceback(None)
    return {to: _copied(pack(message)) for to, message in outgoing.items()}, senders


class SimulatedServer(RemoteTeam):
    """A coordinator in the driver actor. A worker answers at once, and its reply waits its time."""

    def __init__(self, hosts: list[ShardHost], engine: Engine, clock: Clock) -> None:
        super().__init__(len(hosts), hosts[0].shard.device)
        self.hosts, self.latency, self.own = hosts, engine.latency, clock
        self.outward, self.inward = Port(engine.bandwidth), Port(engine.bandwidth)
        self._replies: dict[int, deque[tuple[float, list[Any]]]] = defaultdict(deque)
        self._passed: dict[int, float] = {}  # when each reply had come in

    def clock(self) -> float:
        return self.own()

    def _post(self, worker: int, frames: list[Any]) -> None:
        frames, replies = _copied(frames), self._replies[worker]
        self.own.offset += SECONDS_A_MESSAGE
        with self.own.stopped() as now:
            arrives = self.outward.carry(frames, now)[1] + self.latency
            reply, lap = self.own.timed(
                lambda: _copied(answer(self.hosts[worker], frames, whole=False))
            )
            replies.append((arrives + lap + 2 * SECONDS_A_MESSAGE + self.latency, reply))

    def _fetch(self, worker: int) -> list[Any]:
        first_byte, frames = self._replies[worker].popleft()
        with self.own.stopped():
            # The port took the replies in as they came, whichever is fetched first.
            earlier = [
                one for queue in self._replies.values() for one in queue if one[0] < first_byte
            ]
            for arrival, message in sorted([*earlier, (first_byte, frames)], key=itemgetter(0)):
                if id(message) not in self._passed:
                    self._passed[id(message)] = self.inward.carry(message, arrival)[1]
            passed = self._passed.pop(id(frames))
        self.own.offset += max(passed - self.own(), 0.0) + SECONDS_A_MESSAGE
        return frames

    def _first_to_answer(self) -> int:
        return min((replies[0][0], at) for at, replies in self._replies.items() if replies)[1]


class SimulatedSession(LocalSession):
    def __init__(self, engine: Engine, cores: Cores) -> None:
        super().__init__(cores)
        self.engine, self.slowdown, self.may_replicate = engine, cores.workers, True
        self._clock = Clock(cores.threads == 1 and engine.device == "cpu")
        self._team: MeteredTeam | None = None

    @property
    def description(self) -> str:
        threads = f" with {self.threads} threads" if self.threads > 1 else ""
        return f"simulated, {self.workers} worker{'s' * (self.workers != 1)}{threads}"

    def clock(self) -> float:
        return self._team.clock() if self._team else self._clock()

    def recover(self) -> None:
        """Nothing is ever lost here, so the workers were out of step."""
        self.may_replicate = False

    def load(self, coordinator: Coordinator, shards: list[Shard]) -> None:
        """The shards leave the caller through its one port, and load side by side."""
        device, port, hosts, ends = coordinator.setup.device, Port(self.engine.bandwidth), [], []
        with self._clock.stopped():
            for shard in shards:
                arrives = port.carry(pack(shard), 0.0)[1] + self.engine.latency
                host, lap = self._clock.timed(ShardHost, shard, device, self.threads)
                hosts.append(host)
                ends.append(arrives + lap)
        self._clock.offset += max(ends)
        if self.may_replicate and peers.is_replicated(coordinator):
            self._team = peers.PeerTeam(
                hosts, SimulatedNetwork(len(hosts), self.engine, self._clock)
            )
        else:
            self._team = SimulatedServer(hosts, self.engine, self._clock)
        self.driver = Driver(coordinator, self._team)


def _copied(frames: list[Any]) -> list[Any]:
    """As a network would, so that the receiver shares no memory with the sender."""
    return list(map(bytearray, frames))
