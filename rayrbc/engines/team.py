"""A shard in the process that runs it, and a team of such shards in one process."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rayrbc.core.arrays import Device
from rayrbc.engines.state import State, assign, lengths
from rayrbc.engines.usage import Usage
from rayrbc.linalg.sharded import Communicator
from rayrbc.protocol import Action, Shard, Team


@dataclass(frozen=True)
class Slot:
    """Where a host keeps its part of a sharded value of the driver's. Number 0 is the shard."""

    number: int


class ShardHost:
    """Loads a shard, and answers for it: its own actions, and those that the engine adds."""

    ACTIONS = frozenset(("import_state", "saved_lengths", "compute_into", "fetch", "call_each"))

    def __init__(self, shard: Shard, device: Device, threads: int = 1) -> None:
        self.shard = shard
        self.parts: dict[int, Any] = {0: shard}
        shard.device, shard.threads = device, threads
        device.open()
        shard.load()

    def call(self, action: str, arguments: tuple[Any, ...]) -> Any:
        return getattr(self if action in self.ACTIONS else self.shard, action)(*arguments)

    def call_each(self, *calls: tuple[str, tuple[Any, ...]]) -> list[Any]:
        return [self.call(*call) for call in calls]

    def import_state(self, state: State) -> None:
        assign(self.shard, self.shard.saved, state, self.shard.device)

    def saved_lengths(self) -> dict[str, int]:
        return lengths(self.shard, self.shard.saved)

    def compute_into(
        self, slot: int, function: Callable[..., Any], arguments: list[Any], unused: list[int]
    ) -> None:
        for number in unused:
            del self.parts[number]
        self.parts[slot] = self.fetch(function, arguments)

    def fetch(self, function: Callable[..., Any], arguments: list[Any]) -> Any:
        return function(*(self.parts[a.number] if isinstance(a, Slot) else a for a in arguments))


class MeteredTeam(Team):
    """A team that keeps count of its time and its bytes."""

    is_replicated = False  # whether other processes run copies of this driver, in step with it

    def __init__(self, size: int) -> None:
        self.size, self.usage = size, Usage()
        self.took = [0.0] * size  # the seconds that each remote worker spent on its last answer

    def clock(self) -> float:
        return time.perf_counter()

    def agreed(self, *seconds: float) -> tuple[float, ...]:
        """Readings of the clock on which a decision may rest: the largest among the copies."""
        return seconds

    def usage_of_all(self) -> Usage:
        return self.usage

    def send(self, worker: int, action: Action, *arguments: Any) -> None:
        """Start a call without waiting for it. A shard has at most one such call open."""
        raise NotImplementedError

    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        """Wait for the open call of `worker`, or for the first to end; return who and what."""
        raise NotImplementedError


class LocalTeam(MeteredTeam):
    """Shards in this process. Open calls end in the order of their start, so `async` repeats."""

    def __init__(self, shards: list[Shard], device: Device, threads: int = 1) -> None:
        super().__init__(len(shards))
        self.threads, self.communicator = threads, Communicator(len(shards), device)
        self.hosts = [ShardHost(shard, device, threads) for shard in shards]
        self._open: dict[int, Any] = {}

    @cached_property
    def shards(self) -> Any:
        return self.communicator.scatter([host.shard for host in self.hosts])

    def ask_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        name, began = action.__name__, time.perf_counter()
        answers = [self.hosts[worker].call(name, given) for worker, given in arguments.items()]
        self.usage.count_local(time.perf_counter() - began)
        return answers

    def send(self, worker: int, action: Action, *arguments: Any) -> None:
        [self._open[worker]] = self.ask_each(action, {worker: arguments})

    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        worker = next(iter(self._open)) if worker is None else worker
        return worker, self._open.pop(worker)
