"""The worker actors that own the shards, and the driver actor that runs their rounds."""

import pickle
from collections.abc import Callable, Mapping
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from rayrbc.core.arrays import Device
from rayrbc.engines.driver import Driver
from rayrbc.engines.ray.packing import pack, unpack
from rayrbc.engines.team import LocalTeam, ShardHost, name_of
from rayrbc.protocol import Action, Coordinator, Shard, Team


class Worker:
    """Holds one shard."""

    def load(self, shard: Shard, device: Device, threads: int) -> None:
        self.host = ShardHost(shard, device, threads)
        threadpool_limits(threads)  # after loading, which may have brought in more libraries

    def call(self, request: Any) -> Any:
        return pack(self.host.call(*unpack(request)))


class RayTeam(Team):
    """Shards in worker actors."""

    def __init__(self, workers: list[Any]) -> None:
        self.workers, self.size = workers, len(workers)
        self._open: dict[int, Any] = {}

    def ask_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        return self._gather(
            {worker: pack((name_of(action), given)) for worker, given in arguments.items()}
        )

    def _gather(self, requests: Mapping[int, Any]) -> list[Any]:
        calls = [self.workers[worker].call.remote(request) for worker, request in requests.items()]
        return [unpack(answer) for answer in ray.get(calls)]

    def send(self, worker: int, action: Action, *arguments: Any) -> None:
        self._open[worker] = self.workers[worker].call.remote(pack((name_of(action), arguments)))

    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        if worker is None:
            [ready], _ = ray.wait(list(self._open.values()))
            worker = next(worker for worker, call in self._open.items() if call == ready)
        return worker, unpack(ray.get(self._open.pop(worker)))


class DriverHost:
    """Holds the driver, and with it the coordinator."""

    def load(self, pickled: bytes, owners: list[Any]) -> None:
        """`owners` are worker actors, or shards to run in this process."""
        # Unpickled here, so that the coordinator's arrays are its own and writable.
        coordinator: Coordinator = pickle.loads(pickled)
        here = isinstance(owners[0], Shard)
        self.driver = Driver(
            coordinator,
            LocalTeam(owners, Device(), coordinator.setup.threads) if here else RayTeam(owners),
        )
        threadpool_limits(1)

    def call(self, action: Callable[..., Any], *arguments: Any) -> bytes:
        return pickle.dumps(action(self.driver, *arguments))


# Task events only feed Ray's dashboard, and cost a good part of a round.
_OPTIONS: dict[str, Any] = {"enable_task_events": False}
WorkerActor: Any = ray.remote(**_OPTIONS)(Worker)
DriverActor: Any = ray.remote(**_OPTIONS)(DriverHost)
