"""A worker's copy of the driver, and what keeps the copies in step."""

import platform
import time
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import llvmlite.binding
from threadpoolctl import threadpool_info

from rayrbc.core.arrays import Array
from rayrbc.core.errors import OutOfStep
from rayrbc.engines.collectives import Collective, all_gather
from rayrbc.engines.driver import Driver
from rayrbc.engines.packing import pack, unpack
from rayrbc.engines.peers import Network, PeerTeam
from rayrbc.engines.ray.link import Links
from rayrbc.engines.ray.nccl import Nccl
from rayrbc.engines.team import ShardHost
from rayrbc.engines.usage import Usage
from rayrbc.protocol import Coordinator


def arithmetic() -> str:
    """What decides how this process rounds. Copies stay in step only if they share it."""
    processor = llvmlite.binding.get_host_cpu_name(), platform.machine()
    blas = [
        (one["version"], one.get("architecture"))
        for one in threadpool_info()
        if one["user_api"] == "blas"
    ]
    libraries = [version(name) for name in ("numpy", "scipy", "numba")]
    return repr((processor, sorted(blas, key=repr), libraries))


class LinkedNetwork(Network):
    """Each message names its collective, so that copies that have parted notice it."""

    def __init__(self, links: Links, size: int) -> None:
        self.links, self.size, self.ranks = links, size, range(links.number, links.number + 1)
        self.count = 0  # of the collectives so far
        self.kinds: dict[int, set[str]] = defaultdict(set)  # that the copies have run as each
        self.mail: dict[int, deque[Any]] = defaultdict(deque)
        self.nccl: Nccl | None = None

    def communicate(self, sides: list[Collective], kinds: set[str], usage: Usage) -> list[Any]:
        [side], began, self.count = sides, time.perf_counter(), self.count + 1
        [kind] = kinds
        incoming: Any = None
        self.kinds[self.count].add(kind)
        try:
            while True:
                outgoing, senders = side.send(incoming)
                for to, message in outgoing.items():
                    self.links.send(to, frames := pack((self.count, kind, message)))
                    usage.bytes += sum(map(len, frames))
                incoming = {sender: self._received(sender) for sender in senders}
        except StopIteration as end:
            del self.kinds[self.count]
            usage.in_calls += time.perf_counter() - began
            return [end.value]

    def joins_gpus(self, usage: Usage) -> bool:
        if self.nccl is None:
            on_one_node = self.links.address.startswith("tcp://127.")
            self.nccl = Nccl(self.links.number, on_one_node, partial(self._gather, "nccl", usage))
        return self.nccl.is_joined

    def total_on_gpus(self, part: Array, usage: Usage) -> Array:
        """The links go first, since NCCL would wait for ever for a copy that has parted."""
        assert self.nccl
        self._gather(f"nccl {part.shape}", usage, None)
        return self.nccl.total(part)

    def _gather(self, kind: str, usage: Usage, value: Any) -> list[Any]:
        side = all_gather(self.links.number, self.size, value)
        return list(self.communicate([side], {kind}, usage)[0])

    def _received(self, sender: int) -> Any:
        """All mail is opened, since the copy that has parted may not be the one waited for."""
        while not self.mail[sender] and len(self.kinds[self.count]) == 1:
            writer = self.links.first_of(range(self.size))
            count, kind, message = unpack(self.links.receive(writer))
            self.kinds[count].add(kind)
            self.mail[writer].append((count, message))
        if len(self.kinds[self.count]) > 1 or self.mail[sender][0][0] != self.count:
            raise OutOfStep
        return self.mail[sender].popleft()[1]


class Replica:
    def __init__(self, coordinator: Coordinator, host: ShardHost, links: Links) -> None:
        self.team = PeerTeam([host], LinkedNetwork(links, len(coordinator.setup.owned)))
        self.driver = Driver(coordinator, self.team)

    def call(self, action: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """No answer counts unless all copies have come to the same figures, to the last bit."""
        answer = action(self.driver, *arguments)
        if len(set(self.team.collective(_compared, [repr(self.driver.standing)]))) > 1:
            raise OutOfStep
        return answer


def _compared(rank: int, size: int, figures: str) -> Collective:
    """A gather under a name of its own."""
    return (yield from all_gather(rank, size, figures))
