"""Actors that wait a little for the next run, since starting one takes seconds.

They hold no data and reserve nothing.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rayrbc.core.cores import usable_cpus
from rayrbc.engines.ray import cluster
from rayrbc.engines.ray.actors import DriverActor, WorkerActor
from rayrbc.engines.settings import Engine

IDLE_SECONDS = 15.0
PING_SECONDS = 10.0


@dataclass(frozen=True)
class Place:
    """A kind of actor, on a node of the cluster that this process has joined."""

    kind: Any
    node: str


_waiting: dict[Any, tuple[Place, threading.Timer]] = {}
_lock = threading.Lock()


def take(place: Place) -> Any:
    """A spare actor if one is alive, else a new one."""
    while actor := _withdraw(place):
        with suppress(ray.exceptions.RayError):
            with suppress(ray.exceptions.GetTimeoutError):  # it is still starting
                ray.get(actor.ping.remote(), timeout=PING_SECONDS)
            return actor
    return start(place)


def start(place: Place) -> Any:
    where = NodeAffinitySchedulingStrategy(place.node, soft=False)
    return place.kind.options(num_cpus=0, scheduling_strategy=where).remote()


def start_ahead(engine: Engine) -> None:
    """Start the actors that a run on the embedded cluster is sure to need."""
    if engine.device == "cpu" and cluster.is_embedded():
        node = ray.get_runtime_context().get_node_id()
        kinds = (DriverActor, *[WorkerActor] * min(engine.workers or 0, usable_cpus()))
        places = [Place(kind, node) for kind in kinds]
        for place, actor in [(place, _withdraw(place) or start(place)) for place in places]:
            keep(place, actor)


def keep(place: Place, actor: Any) -> None:
    timer = threading.Timer(IDLE_SECONDS, _end, [actor])
    timer.daemon = True
    with _lock:
        _waiting[actor] = place, timer
    timer.start()


def _withdraw(place: Place) -> Any:
    with _lock:
        actor = next((actor for actor, (at, _) in _waiting.items() if at == place), None)
        if actor:
            _waiting.pop(actor)[1].cancel()
    return actor


def _end(actor: Any) -> None:
    """Dropping the handle would not do: a traceback may hold another until the next collection."""
    with _lock:
        if actor not in _waiting:
            return
        _waiting.pop(actor)[1].cancel()
    if ray.is_initialized():  # or the call would start a new Ray
        with suppress(ray.exceptions.RayError, ValueError):  # the last: it was of an earlier one
            ray.kill(actor)
