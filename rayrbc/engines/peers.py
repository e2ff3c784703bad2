"""Workers that each run a copy of the coordinator, and sum among themselves.

The copies see the same numbers, so they take the same decisions, and no vector has to pass through
the driver actor.
"""

import operator
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, is_on_a_gpu
from rayrbc.engines.collectives import Collective, all_gather, all_reduce, with_neighbours
from rayrbc.engines.packing import off_the_device, onto
from rayrbc.engines.team import MeteredTeam, ShardHost
from rayrbc.engines.usage import Usage
from rayrbc.linalg.sharded import Combine, Communicator, Sharded, by_entries, part_of
from rayrbc.protocol import Action, Coordinator

LONG_FOR_A_GPU = 50_000  # bytes; a shorter sum passes through the host in about a message's time


def is_replicated(coordinator: Coordinator) -> bool:
    return not coordinator.is_server and coordinator.setup.mode != "async"


class Network(ABC):
    """The workers in this process, which are `ranks`, and their way to the others."""

    size: int
    ranks: range

    def clock(self) -> float:
        return time.perf_counter()

    def compute(self, work: Callable[[int], Any], usage: Usage) -> list[Any]:
        """Call `work` with the position of each worker here."""
        began = time.perf_counter()
        results = [work(at) for at in range(len(self.ranks))]
        usage.count_local(time.perf_counter() - began)
        return results

    @abstractmethod
    def communicate(self, sides: list[Collective], kinds: set[str], usage: Usage) -> list[Any]:
        """Run each worker's side of a collective to its end, and return the results.

        Raise `OutOfStep` unless all workers take it to be of one kind.
        """

    def joins_gpus(self, usage: Usage) -> bool:
        """Whether `total_on_gpus` is at hand. All workers ask together."""
        return False

    def total_on_gpus(self, part: Array, usage: Usage) -> Array:
        raise NotImplementedError


class PeerTeam(MeteredTeam):
    """Every copy asks the same. Its own shard answers, and the answers are gathered."""

    is_replicated = True

    def __init__(self, hosts: list[ShardHost], network: Network) -> None:
        super().__init__(network.size)
        self.hosts, self.network, self.threads = hosts, network, hosts[0].shard.threads
        self.communicator = PeerCommunicator(self, hosts[0].shard.device)

    @cached_property
    def shards(self) -> Any:
        own = [host.shard for host in self.hosts]
        return own[0] if self.size == 1 else Sharded(self.communicator, own)

    def clock(self) -> float:
        return self.network.clock()

    def agreed(self, *seconds: float) -> tuple[float, ...]:
        readings = [np.array(seconds)] * len(self.hosts)
        return tuple(self.collective(all_reduce, readings, np.maximum).tolist())

    def usage_of_all(self) -> Usage:
        if len(self.hosts) == self.size:
            return self.usage
        parts = self.collective(all_gather, [replace(self.usage)])
        means = np.mean([(one.in_calls, one.computing) for one in parts], axis=0).tolist()
        return Usage(in_calls=means[0], computing=means[1], bytes=sum(one.bytes for one in parts))

    def ask_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        answers = self.collective(all_gather, self._called(action, arguments))
        return [answers[worker] for worker in arguments]

    def tell_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        self._called(action, arguments)

    def collective(self, side: Callable[..., Collective], values: list[Any], *more: Any) -> Any:
        """One whose result is the same for all workers, from the values of those here."""
        ranked = zip(self.network.ranks, values, strict=True)
        sides = [side(rank, self.size, value, *more) for rank, value in ranked]
        kinds = set(map(_form_of, values)) if side is all_reduce else {side.__name__}
        return self.network.communicate(sides, kinds, self.usage)[0]

    def _called(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        def call(at: int) -> Any:
            given = arguments.get(self.network.ranks[at])
            return None if given is None else self.hosts[at].call(action.__name__, given)

        return self.network.compute(call, self.usage)


class PeerCommunicator(Communicator):
    def __init__(self, team: PeerTeam, device: Device) -> None:
        super().__init__(team.size, device)
        self.team, self.network = team, team.network

    def scatter(self, values: Sequence[Any]) -> Any:
        own = [values[rank] for rank in self.network.ranks]
        return own[0] if self.size == 1 else Sharded(self, own)

    def each(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Sharded:
        parts = self.network.compute(lambda at: function(*part_of(arguments, at)), self.team.usage)
        return Sharded(self, parts)

    def gather(self, value: Sharded) -> list[Any]:
        return list(self._placed(self.team.collective(all_gather, self._fetched(value))))

    def gather_at_first(self, value: Sharded) -> list[Any]:
        senders = [range(self.size)] + [range(0)] * (self.size - 1)
        arrived = self.exchange(Sharded(self, [{0: part} for part in value.parts]), senders)
        return list(arrived.parts[0].values() or value.parts)

    def reduce(self, combine: Combine, value: Sharded) -> Any:
        own = value.parts[0]
        if combine is operator.add and not self.device.on_host:
            if isinstance(own, tuple) and any(map(_is_long_on_a_gpu, own)):
                parts = zip(*value.parts, strict=True)
                entries = [self.reduce(combine, Sharded(self, list(one))) for one in parts]
                return getattr(own, "_make", tuple)(entries)
            if _is_long_on_a_gpu(own) and self.network.joins_gpus(self.team.usage):
                return self.network.total_on_gpus(own, self.team.usage)
        by_entry = partial(by_entries, combine)
        return self._placed(self.team.collective(all_reduce, self._fetched(value), by_entry))

    def exchange(self, outgoing: Sharded, senders: Sequence[Sequence[int]]) -> Sharded:
        def side(at: int) -> Collective:
            rank, own = self.network.ranks[at], outgoing.parts[at]
            others = off_the_device({to: own[to] for to in own if to != rank}, self.device)
            return with_neighbours(rank, own | others, senders[rank])

        sides = self.network.compute(side, self.team.usage)
        return Sharded(
            self, self._placed(self.network.communicate(sides, {"neighbours"}, self.team.usage))
        )

    def _fetched(self, value: Sharded) -> list[Any]:
        return list(off_the_device(value.parts, self.device))

    def _placed(self, value: Any) -> Any:
        return value if self.device.on_host else onto(self.device, value)


def _is_long_on_a_gpu(value: Any) -> bool:
    return is_on_a_gpu(value) and value.dtype == float and value.nbytes > LONG_FOR_A_GPU


def _form_of(value: Any) -> str:
    """What must be the same on all workers for an all-reduce to cut and add their values alike."""
    if isinstance(value, tuple):
        return f"({','.join(map(_form_of, value))})"
    is_array = isinstance(value, np.ndarray) and value.ndim
    return f"{value.shape}{value.itemsize}" if is_array else ""
