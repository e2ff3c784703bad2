"""Shards in worker actors, reached through links or through Ray's own calls."""

import selectors
from typing import Any

import ray

from rayrbc.core.arrays import Device
from rayrbc.engines.ray.link import Link
from rayrbc.engines.remote import RemoteTeam


class LinkedTeam(RemoteTeam):
    def __init__(self, links: list[Link], device: Device) -> None:
        super().__init__(len(links), device)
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

    def __init__(self, workers: list[Any], device: Device) -> None:
        super().__init__(len(workers), device)
        self.workers = workers
        self._open: dict[int, Any] = {}

    def _post(self, worker: int, frames: list[Any]) -> None:
        self._open[worker] = self.workers[worker].call.remote(frames[0])

    def _fetch(self, worker: int) -> list[Any]:
        return [ray.get(self._open.pop(worker))]

    def _first_to_answer(self) -> int:
        [ready], _ = ray.wait(list(self._open.values()))
        return next(worker for worker, call in self._open.items() if call == ready)
