"""The worker actors that own the shards, and the driver actor that runs their rounds."""

import pickle
from collections.abc import Callable, Mapping
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from rayrbc.arrays import Device
from rayrbc.engines.driver import Driver
from rayrbc.engines.host import ShardHost
from rayrbc.protocol import Coordinator, Shard, Team

LARGE_ARRAY_BYTES = 100_000  # from here on, Ray's shared memory beats a copy in the call


def _pack(value: Any) -> Any:
    """Small values as bytes, which Ray passes on far faster than it serialises arrays."""
    large: list[pickle.PickleBuffer] = []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if memoryview(buffer).nbytes >= LARGE_ARRAY_BYTES:
            large.append(buffer)
        return not large

    packed = pickle.dumps(value, protocol=5, buffer_callback=in_band)
    return [value] if large else packed


def _unpack(packed: Any) -> Any:
    return pickle.loads(packed) if isinstance(packed, bytes) else packed[0]


class Worker:
    """Holds one shard."""

    def load(self, shard: Shard, device: Device, threads: int) -> None:
        self.host = ShardHost(shard, device)
        threadpool_limits(threads)  # after loading, which may have brought in more libraries

    def call(self, action: str, arguments: Any) -> Any:
        return _pack(self.host.call(action, _unpack(arguments)))


class RayTeam(Team):
    """Shards in worker actors."""

    def __init__(self, workers: list[Any]) -> None:
        self.workers, self.size = workers, len(workers)
        self._open: dict[int, Any] = {}

    def ask_each(self, action: str, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        return self._gather(action, {worker: _pack(given) for worker, given in arguments.items()})

    def ask(self, action: str, *arguments: Any) -> list[Any]:
        packed = _pack(arguments)
        shared = packed if isinstance(packed, bytes) else ray.put(packed)
        return self._gather(action, dict.fromkeys(range(self.size), shared))

    def _gather(self, action: str, packed: Mapping[int, Any]) -> list[Any]:
        calls = [self.workers[worker].call.remote(action, one) for worker, one in packed.items()]
        return [_unpack(answer) for answer in ray.get(calls)]

    def send(self, worker: int, action: str, *arguments: Any) -> None:
        self._open[worker] = self.workers[worker].call.remote(action, _pack(arguments))

    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        if worker is None:
            [ready], _ = ray.wait(list(self._open.values()))
            worker = next(worker for worker, call in self._open.items() if call == ready)
        return worker, _unpack(ray.get(self._open.pop(worker)))


class DriverHost:
    """Holds the driver, and with it the coordinator."""

    def load(self, pickled: bytes, workers: list[Any]) -> None:
        # Unpickled here, so that the coordinator's arrays are its own and writable.
        coordinator: Coordinator = pickle.loads(pickled)
        self.driver = Driver(coordinator, RayTeam(workers))
        threadpool_limits(1)

    def call(self, action: Callable[..., Any], *arguments: Any) -> bytes:
        return pickle.dumps(action(self.driver, *arguments))


# Task events only feed Ray's dashboard, and cost a good part of a round.
WorkerActor: Any = ray.remote(enable_task_events=False)(Worker)
DriverActor: Any = ray.remote(enable_task_events=False)(DriverHost)
