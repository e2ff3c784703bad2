"""Heartbeats from this process or, where it is Ray's client and reaches no node, from the head."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rayrbc.engines.ray import cluster, compile_notices, heartbeats, internals, link
from rayrbc.engines.ray.heartbeats import BEATS, Address, Peer, Watch

_unanswered: Any = ray.remote(num_cpus=0)(heartbeats.unanswered)


def open_watch(wait_seconds: float, on_wait: Callable[[bool], None]) -> Watch:
    """Over the cluster in use, whose head may be silent for `wait_seconds`."""
    key = compile_notices.own_key()

    def waiting(is_fault: bool) -> None:
        compile_notices.look(key)
        on_wait(is_fault)

    if internals.client_address():
        return RelayedWatch(link.SILENT_SECONDS, waiting)
    watch = Watch(link.SILENT_SECONDS, waiting)
    if not cluster.is_embedded():
        name = f"the head at {ray.get_runtime_context().gcs_address}"
        watch.head = name, Peer(cluster.head_address()), max(link.SILENT_SECONDS, wait_seconds)
    return watch


def close_watch(watch: Watch) -> None:
    watch.close()
    cluster.is_headless = watch.is_headless


def unanswered(addresses: Mapping[str, Address], seconds: float) -> set[str]:
    """As `heartbeats.unanswered`. A relay that fails accuses nobody."""
    if not internals.client_address():
        return heartbeats.unanswered(addresses, seconds)
    return _found(_relayed(addresses, seconds), seconds + link.SILENT_SECONDS) or set()


class _FarPeer(Peer):
    def _connect(self) -> None:
        """Its address means nothing on this host."""


class RelayedWatch(Watch):
    """Each beat is a task, whose findings count at the next."""

    kind_of_peer = _FarPeer
    _task: Any = None
    _age = 0  # of the task, in beats

    def beat(self, peers: Mapping[str, Peer]) -> None:
        if self._task is not None:
            self._age += 1
            if (silent := _found(self._task, 0)) is not None:
                for name, peer in self._asked.items():
                    peer.missed = peer.missed + 1 if name in silent else 0
            elif self._age < BEATS:
                return
        self._asked: Mapping[str, Peer] = peers
        addresses = {name: peer.address for name, peer in peers.items()}
        self._task, self._age = _relayed(addresses, self.period / 2) if peers else None, 0


def _relayed(addresses: Mapping[str, Address], seconds: float) -> Any:
    head = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    return _unanswered.options(scheduling_strategy=head).remote(addresses, seconds)


def _found(task: Any, seconds: float) -> set[str] | None:
    with suppress(ray.exceptions.RayError):
        if ray.wait([task], timeout=seconds)[0]:
            return set(ray.get(task))
    return None
