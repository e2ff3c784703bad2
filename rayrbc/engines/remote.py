"""A coordinator in a process of its own, which reaches its shards by messages."""

import itertools
import time
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from rayrbc.core.arrays import Device
from rayrbc.engines.packing import off_the_device, onto, pack, unpack
from rayrbc.engines.team import MeteredTeam, ShardHost, Slot
from rayrbc.linalg.sharded import Communicator, Sharded
from rayrbc.protocol import Action, Team

Transcript: TypeAlias = list[tuple[str, list[Any]]]  # a worker's actions, each with its answer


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

    def __init__(self, size: int, device: Device) -> None:
        super().__init__(size)
        self._riders: list[list[Any]] = [[] for _ in range(size)]
        self.transcripts: list[Transcript] = []  # one for each worker, while they are kept
        self.communicator = RemoteCommunicator(self, device)

    @property
    def shards(self) -> Sharded:
        return Sharded(self.communicator, Slot(0))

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
        distinct = {id(given): given for given in arguments.values()}
        packed = {key: pack((action.__name__, one), whole=True) for key, one in distinct.items()}
        for worker, given in arguments.items():
            self._riders[worker].append(packed[id(given)])

    def send(self, worker: int, action: Action, *arguments: Any) -> None:
        riders, self._riders[worker] = self._riders[worker], []
        frames = pack((riders, action.__name__, arguments), self.packs_whole)
        self.usage.bytes += sum(map(len, frames))
        if self.transcripts:
            self.transcripts[worker].append((action.__name__, []))
        began = self.clock()
        self._post(worker, frames)
        self.usage.in_calls += self.clock() - began

    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        began = self.clock()
        worker = self._first_to_answer() if worker is None else worker
        frames = self._fetch(worker)
        self.usage.in_calls += self.clock() - began
        if self.transcripts:
            self.transcripts[worker][-1][1].extend(map(bytes, frames))
        value, seconds = unpack(frames)
        self.usage.bytes += sum(map(len, frames))
        self.usage.computing += seconds / self.size
        self.took[worker] = seconds
        return worker, value


class _Lease:
    """A slot on every worker, which is free again once nothing here refers to it."""

    __slots__ = ("number", "unused")

    def __init__(self, number: int, unused: list[int]) -> None:
        self.number, self.unused = number, unused

    def __del__(self) -> None:
        self.unused.append(self.number)


class RemoteCommunicator(Communicator):
    """The parts stay with the workers, and work on them rides on the next exchange.

    Whole arrays are here, on the host.
    """

    def __init__(self, team: Team, device: Device) -> None:
        super().__init__(team.size, device)
        self.team, self.device = team, Device()
        self._numbers, self._unused = itertools.count(1), list[int]()

    def scatter(self, values: Sequence[Any]) -> Sharded:
        lease = _Lease(next(self._numbers), self._unused)
        calls: dict[int, Any] = {
            at: (lease.number, _as_it_is, [value], []) for at, value in enumerate(values)
        }
        self.team.tell_each(ShardHost.compute_into, calls)
        return Sharded(self, lease)

    def each(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Sharded:
        lease = _Lease(next(self._numbers), self._unused)
        unused = [self._unused.pop() for _ in range(len(self._unused))]
        call = lease.number, function, _slots(arguments), unused
        self.team.tell_each(ShardHost.compute_into, dict.fromkeys(range(self.size), call))
        return Sharded(self, lease)

    def gather(self, value: Sharded) -> list[Any]:
        parts = self._fetched(off_the_device, value, self.shard_device)
        return parts if self.shard_device.on_host else list(onto(self.device, parts))

    def exchange(self, outgoing: Sharded, senders: Sequence[Sequence[int]]) -> Sharded:
        ranks, device = self.scatter(range(self.size)), self.shard_device
        sent = self._fetched(_for_others, outgoing, ranks, device)
        incoming = [{at: sent[at].get(to) for at in own} for to, own in enumerate(senders)]
        return self.each(_with_own, (self.scatter(incoming), outgoing, ranks, device))

    def _fetched(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        call = function, _slots(arguments)
        return self.team.ask_each(ShardHost.fetch, dict.fromkeys(range(self.size), call))


def _slots(arguments: Sequence[Any]) -> list[Any]:
    return [Slot(one.parts.number) if type(one) is Sharded else one for one in arguments]


def _as_it_is(value: Any) -> Any:
    return value


def _for_others(outgoing: dict[int, Any], rank: int, device: Device) -> Any:
    return off_the_device({to: one for to, one in outgoing.items() if to != rank}, device)


def _with_own(
    incoming: dict[int, Any], outgoing: dict[int, Any], rank: int, device: Device
) -> dict[int, Any]:
    return {at: outgoing[at] if at == rank else onto(device, one) for at, one in incoming.items()}
