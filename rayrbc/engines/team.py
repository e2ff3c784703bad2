"""A shard in the process that runs it, and a team of such shards in one process."""

import time
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from rayrbc.core.arrays import Device
from rayrbc.engines.state import State, assign, collect, lengths
from rayrbc.engines.usage import Usage
from rayrbc.protocol import Action, Shard, Team


class ShardHost:
    """Loads a shard, and answers for it: its own actions, and those that the engine adds."""

    def __init__(self, shard: Shard, device: Device, threads: int = 1) -> None:
        self.shard = shard
        shard.device, shard.threads = device, threads
        device.open()
        shard.load()

    def call(self, action: str, arguments: tuple[Any, ...]) -> Any:
        own = action in ("export_state", "import_state", "saved_lengths")
        return getattr(self if own else self.shard, action)(*arguments)

    def export_state(self) -> State:
        return collect(self.shard, self.shard.saved, self.shard.device)

    def import_state(self, state: State) -> None:
        assign(self.shard, self.shard.saved, state, self.shard.device)

    def saved_lengths(self) -> dict[str, int]:
        return lengths(self.shard, self.shard.saved)


class MeteredTeam(Team):
    """A team that keeps count of its time and its bytes."""

    def __init__(self, size: int) -> None:
        self.size, self.usage = size, Usage()

    @abstractmethod
    def send(self, worker: int, action: Action, *arguments: Any) -> None:
        """Start a call without waiting for it. A shard has at most one such call open."""

    @abstractmethod
    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        """Wait for the open call of `worker`, or for the first to end; return who and what."""


class LocalTeam(MeteredTeam):
    """Shards in this process. Open calls end in the order of their start, so `async` repeats."""

    def __init__(self, shards: list[Shard], device: Device, threads: int = 1) -> None:
        super().__init__(len(shards))
        self.threads = threads
        self.hosts = [ShardHost(shard, device, threads) for shard in shards]
        self._open: dict[int, Any] = {}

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
