"""Shards in worker actors, reached through links or through Ray's own calls."""

import selectors
import time
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import ray

from rayrbc.engines.ray.link import Link
from rayrbc.engines.ray.packing import pack, unpack
from rayrbc.engines.team import MeteredTeam, ShardHost
from rayrbc.protocol import Action


def answer(host: ShardHost, request: list[Any], whole: bool) -> list[Any]:
    """The worker's side of an exchange."""
    riders, action, arguments = unpack(request)
    began = time.perf_counter()
    for rider in riders:
        host.call(*unpack(rider))
    value = host.call(action, arguments)
    return pack((value, time.perf_counter() - began), whole)


class RemoteTeam(MeteredTeam):
    """A request carries the calls that were told since the last one."""

    packs_whole = False

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._riders: list[list[Any]] = [[] for _ in range(size)]

    @abstractmethod
    def _post(self, worker: int, frames: list[Any]) -> None: ...

    @abstractmethod
    def _fetch(self, worker: int) -> list[Any]: ...

    @abstractmethod
    def _first_to_answer(self) -> int: ...

    def ask_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        for worker, given in arguments.items():
            self.send(worker, action, *given)
        return [self.receive(worker)[1] for worker in arguments]

    def tell_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        for worker, given in arguments.items():
            self._riders[worker].append(pack((action.__name__, given), whole=True))

    def send(self, worker: int, action: Action, *arguments: Any) -> None:
        riders, self._riders[worker] = self._riders[worker], []
        frames = pack((riders, action.__name__, arguments), self.packs_whole)
        self.usage.bytes += sum(map(len, frames))
        began = time.perf_counter()
        self._post(worker, frames)
        self.usage.in_calls += time.perf_counter() - began

    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        began = time.perf_counter()
        worker = self._first_to_answer() if worker is None else worker
        frames = self._fetch(worker)
        self.usage.in_calls += time.perf_counter() - began
        value, seconds = unpack(frames)
        self.usage.bytes += sum(map(len, frames))
        self.usage.computing += seconds / self.size
        return worker, value


class LinkedTeam(RemoteTeam):
    def __init__(self, links: list[Link]) -> None:
        super().__init__(len(links))
        self.links, self._selector = links, selectors.PollSelector()
        for worker, link in enumerate(links):
            self._selector.register(link, selectors.EVENT_READ, worker)
        self._answered = dict.fromkeys(range(self.size), 0)
        self._count = 0

    def _post(self, worker: int, frames: list[Any]) -> None:
        self.links[worker].send(frames)

    def _fetch(self, worker: int) -> list[Any]:
        return self.links[worker].receive()

    def _first_to_answer(self) -> int:
        """Of several, the one whose turn was longest ago."""
        worker: int = min((key.data for key, _ in self._selector.select()), key=self._answered.get)  # type: ignore[arg-type]
        self._answered[worker] = self._count = self._count + 1
        return worker


class CallingTeam(RemoteTeam):
    packs_whole = True

    def __init__(self, workers: list[Any]) -> None:
        super().__init__(len(workers))
        self.workers = workers
        self._open: dict[int, Any] = {}

    def _post(self, worker: int, frames: list[Any]) -> None:
        self._open[worker] = self.workers[worker].call.remote(frames[0])

    def _fetch(self, worker: int) -> list[Any]:
        return [ray.get(self._open.pop(worker))]

    def _first_to_answer(self) -> int:
        [ready], _ = ray.wait(list(self._open.values()))
        return next(worker for worker, call in self._open.items() if call == ready)
