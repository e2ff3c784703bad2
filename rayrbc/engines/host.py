"""A shard in the process that runs it, and a team of such shards in one process."""

from collections.abc import Mapping
from typing import Any

from rayrbc.core.arrays import Device
from rayrbc.engines.state import State, assign, collect
from rayrbc.protocol import Shard, Team


class ShardHost:
    """Loads a shard, and answers for it: its own actions, and those that the engine adds."""

    def __init__(self, shard: Shard, device: Device) -> None:
        self.shard = shard
        shard.device = device
        shard.load()

    def call(self, action: str, arguments: tuple[Any, ...]) -> Any:
        own = action in ("export_state", "import_state")
        return getattr(self if own else self.shard, action)(*arguments)

    def export_state(self) -> State:
        return collect(self.shard, self.shard.saved, self.shard.device)

    def import_state(self, state: State) -> None:
        assign(self.shard, state, self.shard.device)


class LocalTeam(Team):
    """Shards in this process. Open calls end in the order of their start, so `async` repeats."""

    def __init__(self, shards: list[Shard], device: Device) -> None:
        self.hosts = [ShardHost(shard, device) for shard in shards]
        self.size = len(shards)
        self._open: dict[int, Any] = {}

    def ask_each(self, action: str, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        return [self.hosts[worker].call(action, given) for worker, given in arguments.items()]

    def send(self, worker: int, action: str, *arguments: Any) -> None:
        self._open[worker] = self.hosts[worker].call(action, arguments)

    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        worker = next(iter(self._open)) if worker is None else worker
        return worker, self._open.pop(worker)
