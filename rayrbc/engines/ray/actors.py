"""The worker actors that own the shards, and the driver actor that orchestrates them."""

import gc
import os
import pickle
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any

import ray

import rayrbc
from rayrbc.core.arrays import Device
from rayrbc.core.collector import collect_rarely, keep_freed_memory
from rayrbc.core.cores import usable_cpus
from rayrbc.engines.absence import Absent, PartialTeam
from rayrbc.engines.driver import Driver
from rayrbc.engines.packing import pack, unpack
from rayrbc.engines.ray import compile_notices
from rayrbc.engines.ray.heartbeats import Address, own_port, unanswered
from rayrbc.engines.ray.link import Credentials, LinkBroken, Links, uses_tls
from rayrbc.engines.ray.replicas import Replica, arithmetic
from rayrbc.engines.ray.teams import CallingTeam, LinkedTeam
from rayrbc.engines.remote import RemoteTeam, answer
from rayrbc.engines.team import LocalTeam, MeteredTeam, ShardHost
from rayrbc.linalg.compile_choice import always_use_numba
from rayrbc.linalg.threads import threads_of_a_run
from rayrbc.protocol import Coordinator, Shard


class _Reusable:
    """An actor that serves one run after another."""

    links: Any = None

    def __init__(self) -> None:
        always_use_numba()  # the copies of a coordinator must round alike, whatever each has cached
        collect_rarely()
        keep_freed_memory()
        compile_notices.send_to_the_user()
        gc.freeze()  # or each `release` would walk all that was imported
        self.held, self.port = ExitStack(), own_port()

    def introduce(self) -> tuple[str, int]:
        """The version of rayrbc here, and the port for heartbeats."""
        return rayrbc.__version__, self.port

    def out_of_reach(self, nodes: dict[str, Address]) -> set[str]:
        return unanswered(nodes)

    def listen(
        self, number: int, on_one_node: bool, credentials: Credentials, silent_seconds: float
    ) -> str:
        self.on_one_node = on_one_node
        host = "127.0.0.1" if on_one_node else ray.util.get_node_ip_address()
        self.links = Links(number, host, credentials, silent_seconds)
        self.held.callback(self.links.close)
        address: str = self.links.address
        return address

    def connect(self, addresses: dict[int, str]) -> bool:
        return bool(self.links.connect(addresses))

    def release(self) -> None:
        """Drop all that belongs to the run."""
        self.held.close()
        vars(self).update(dict.fromkeys(("host", "driver", "links")))
        gc.collect()

    def end(self) -> None:
        """Ray ends an actor only through the head, and even a clean exit would wait for that."""
        os._exit(0)

    def ping(self) -> None:
        pass


class Worker(_Reusable):
    """Holds one shard."""

    def load(self, shard: Shard, device: Device, threads: int) -> str:
        """Return how this worker rounds."""
        self.held.enter_context(threads_of_a_run(threads))
        self.host = ShardHost(shard, device, threads)
        return arithmetic()

    def serve(self, driver: int, has_own_core: bool, coordinator: bytes | None) -> None:
        """Answer the driver until it hangs up: for the shard, or for a copy of the coordinator.

        An error ends the links, and Ray reports it.
        """
        with closing(self.links) as links, suppress(LinkBroken):
            links.has_own_core = has_own_core and os.name == "posix"
            replica = coordinator and Replica(pickle.loads(coordinator), self.host, links)
            while True:
                request = links.receive(driver)
                if not replica:
                    links.send(driver, answer(self.host, request, whole=False))
                    continue
                result = replica.call(*unpack(request))
                if links.number == 0:
                    links.send(driver, [pickle.dumps(result)])

    def call(self, request: bytes) -> bytes:
        reply: bytes = answer(self.host, [request], whole=True)[0]
        return reply


class DriverHost(_Reusable):
    """Holds the driver and its coordinator, or else directs the workers' copies of them."""

    driver: Driver | None = None

    def credentials(self, encrypted: bool) -> Credentials:
        """A client that submits the run need not know that the cluster uses TLS."""
        return Credentials.new(encrypted or uses_tls())

    def load(
        self, pickled: bytes, owners: list[Any], is_linked: bool, absent: dict[int, Absent]
    ) -> None:
        """`owners` are worker actors, or shards to run in this process."""
        # Unpickled here, so that the coordinator's arrays are its own and writable.
        coordinator: Coordinator = pickle.loads(pickled)
        setup, here = coordinator.setup, isinstance(owners[0], Shard)
        self.held.enter_context(threads_of_a_run(setup.threads if here else 1))
        team: MeteredTeam
        if here:
            team = LocalTeam(owners, Device(), setup.threads)
        elif is_linked:
            team = LinkedTeam(self.links, setup.device)
            if self.on_one_node:
                team.threads = min(setup.threads * team.size, usable_cpus())
        else:
            team = CallingTeam(owners, setup.device)
        if absent and isinstance(team, RemoteTeam):
            team = PartialTeam(team, absent, setup.device)
        self.driver = Driver(coordinator, team)

    def call(self, action: Callable[..., Any], *arguments: Any) -> bytes:
        if self.driver:
            return pickle.dumps(action(self.driver, *arguments))
        request = pack((action, arguments))
        for worker in range(self.links.number):
            self.links.send(worker, request)
        return bytes(self.links.receive(0)[0])


# Task events only feed Ray's dashboard, and cost a good part of a call.
_OPTIONS: dict[str, Any] = {"enable_task_events": False}
WorkerActor: Any = ray.remote(**_OPTIONS)(Worker)
DriverActor: Any = ray.remote(**_OPTIONS)(DriverHost)
