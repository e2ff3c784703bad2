"""Shards in worker actors, which the driver actor reaches by links or through Ray's own calls."""

from typing import Any

import ray

from rayrbc.core.arrays import Device
from rayrbc.engines.ray.link import Links
from rayrbc.engines.remote import RemoteTeam


class LinkedTeam(RemoteTeam):
    """The driver's number follows the workers'."""

    def __init__(self, links: Links, device: Device) -> None:
        super().__init__(links.number, device)
        self.links, self._turns = links, list(range(self.size))

    def _post(self, worker: int, frames: list[Any]) -> None:
        self.links.send(worker, frames)

    def _fetch(self, worker: int) -> list[Any]:
        return self.links.receive(worker)

    def _first_to_answer(self) -> int:
        """Of several, the one whose turn was longest ago."""
        self._turns.remove(worker := self.links.first_of(self._turns))
        self._turns.append(worker)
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
