"""The worker actors that own the shards, and the driver actor that runs their rounds."""

import gc
import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import ray

from rayrbc.core.arrays import Device
from rayrbc.core.collector import collect_rarely
from rayrbc.core.cores import usable_cpus
from rayrbc.engines.driver import Driver
from rayrbc.engines.ray.link import Address, Link, LinkBroken, Listener
from rayrbc.engines.ray.teams import CallingTeam, LinkedTeam
from rayrbc.engines.remote import answer
from rayrbc.engines.team import LocalTeam, MeteredTeam, ShardHost
from rayrbc.linalg.threads import threads_of_a_run
from rayrbc.protocol import Coordinator, Shard

AWAKE_SECONDS = 0.002  # for which a worker with a core of its own expects the next message


class _Reusable:
    """An actor that serves one run after another."""

    def __init__(self) -> None:
        collect_rarely()
        gc.freeze()  # or each `release` would walk all that was imported
        self.held = ExitStack()

    def release(self) -> None:
        """Drop all that belongs to the run."""
        self.held.close()
        vars(self).update(dict.fromkeys(("host", "driver", "links")))
        gc.collect()

    def ping(self) -> None:
        pass


class Worker(_Reusable):
    """Holds one shard."""

    def load(self, shard: Shard, device: Device, threads: int) -> None:
        self.held.enter_context(threads_of_a_run(threads))
        self.host = ShardHost(shard, device, threads)

    def join(self, address: Address, secret: bytes, number: int) -> bool:
        try:
            self.link = Link.to(address, secret, number)
        except OSError:
            return False
        self.held.callback(self.link.close)
        return True

    def serve(self, has_own_core: bool) -> None:
        """Answer the driver until it hangs up. An error ends the link, and Ray reports it."""
        try:
            with suppress(LinkBroken):
                while True:
                    self.link.send(answer(self.host, self.link.receive(), whole=False))
                    if has_own_core:
                        self.link.stay_awake(AWAKE_SECONDS)
        finally:
            self.link.close()

    def call(self, request: bytes) -> bytes:
        reply: bytes = answer(self.host, [request], whole=True)[0]
        return reply


class DriverHost(_Reusable):
    """Holds the driver, and with it the coordinator."""

    links: list[Link] | None = None
    on_one_node = False

    def listen(self, on_one_node: bool) -> Address | None:
        self.on_one_node = on_one_node
        try:
            self.listener = Listener(None if on_one_node else ray.util.get_node_ip_address())
        except OSError:
            return None
        return self.listener.address

    def admit(self, count: int, secret: bytes) -> bool:
        self.links = self.listener.admit(count, secret)
        for link in self.links or ():
            self.held.callback(link.close)
        return self.links is not None

    def load(self, pickled: bytes, owners: list[Any]) -> None:
        """`owners` are worker actors, or shards to run in this process."""
        # Unpickled here, so that the coordinator's arrays are its own and writable.
        coordinator: Coordinator = pickle.loads(pickled)
        threads = coordinator.setup.threads if (here := isinstance(owners[0], Shard)) else 1
        self.held.enter_context(threads_of_a_run(threads))
        team: MeteredTeam
        if here:
            team = LocalTeam(owners, Device(), threads)
        else:
            device = coordinator.setup.device
            team = LinkedTeam(self.links, device) if self.links else CallingTeam(owners, device)
            if self.links and self.on_one_node:
                team.threads = min(coordinator.setup.threads * team.size, usable_cpus())
        self.driver = Driver(coordinator, team)

    def call(self, action: Callable[..., Any], *arguments: Any) -> bytes:
        return pickle.dumps(action(self.driver, *arguments))


# Task events only feed Ray's dashboard, and cost a good part of a call.
_OPTIONS: dict[str, Any] = {"enable_task_events": False}
WorkerActor: Any = ray.remote(**_OPTIONS)(Worker)
DriverActor: Any = ray.remote(**_OPTIONS)(DriverHost)
