"""Reserving CPUs and GPUs for a run's workers, all at once or not at all."""

import math
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import ray
from ray.util import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rayrbc.core.errors import ClusterError
from rayrbc.engines.ray import cluster
from rayrbc.engines.ray.heartbeats import LOOK_SECONDS, REACHING_SECONDS, Address
from rayrbc.engines.ray.watches import unanswered
from rayrbc.engines.settings import Engine

MOST_WORKERS_PER_CPU = 4  # where they have no other node to go to
CLOSING_SECONDS = 1.0  # for Ray to take back actors and CPUs, before the run ends without that

Node: TypeAlias = dict[str, Any]  # a row of `ray.nodes()`

_own_node: Any = ray.remote(lambda: ray.get_runtime_context().get_node_id())


def total(resource: str) -> float:
    """How much of `CPU` or `GPU` the cluster's living nodes have."""
    return float(sum(node["Resources"].get(resource, 0) for node in living_nodes().values()))


def living_nodes() -> dict[str, Node]:
    """By their IDs. Ray takes a minute to give up one that has fallen silent."""
    return {node["NodeID"]: node for node in ray.nodes() if node["Alive"]}


def usable_nodes(living: dict[str, Node], seconds: float = REACHING_SECONDS) -> dict[str, Node]:
    """Those that answer a heartbeat."""
    if cluster.is_embedded():
        return living
    silent = unanswered({key: address_of(node) for key, node in living.items()}, seconds)
    return {key: node for key, node in living.items() if key not in silent}


def stalled(nodes: Collection[str], seconds: float) -> set[str]:
    """Those of these nodes that do not run a task in time, which a heartbeat cannot tell.

    Ray lists a dead node for a while, and it seems to answer if a new one has its address. That one
    refuses its tasks, so they are sent again until Ray gives the dead one up.
    """
    left, asked, deadline = set(nodes), set(nodes), time.monotonic() + seconds
    while asked and (rest := deadline - time.monotonic()) > 0:
        calls = {_task_on(node): node for node in asked}
        for call in ray.wait(list(calls), num_returns=len(calls), timeout=rest)[0]:
            try:
                left -= {calls[call]} & {ray.get(call)}
            except ray.exceptions.TaskUnschedulableError:
                pass
            except ray.exceptions.RayError:
                asked.remove(calls[call])
        if asked := asked & left & living_nodes().keys():
            time.sleep(LOOK_SECONDS)
    return left


def refresh(nodes: Collection[str]) -> None:
    """Make these nodes report their free CPUs to the head, which they do only after a change.

    If the head fails to reach a node that has just restarted, it counts the CPUs that it meant to
    reserve there as taken, until the next report.
    """
    if calls := [_task_on(node, cpus=0.01) for node in nodes]:
        for call in ray.wait(calls, num_returns=len(calls), timeout=1)[1]:
            ray.cancel(call)


def _task_on(node: str, cpus: float = 0) -> Any:
    there = NodeAffinitySchedulingStrategy(node, soft=False)
    return _own_node.options(num_cpus=cpus, scheduling_strategy=there).remote()


def address_of(node: Node) -> Address:
    return node["NodeManagerAddress"], node["NodeManagerPort"]


def name_of(node: Node) -> str:
    return f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']})"


@dataclass(frozen=True)
class Needs:
    """What one worker reserves."""

    cpus: int = 1
    gpus: float = 0.0

    @classmethod
    def of(cls, engine: Engine, threads: int) -> "Needs":
        return cls(threads, engine.gpus_per_worker if engine.device == "cuda" else 0.0)

    @property
    def bundle(self) -> dict[str, float]:
        return {"CPU": float(self.cpus)} | ({"GPU": self.gpus} if self.gpus else {})

    def sharing(self, cpus: float) -> dict[str, float]:
        """The bundle of a worker whose share of a node is so many CPUs."""
        return self.bundle | {
            "CPU": min(self.cpus, math.floor(cpus) or math.floor(100 * cpus) / 100)
        }


def capacity(needs: Needs, nodes: Iterable[Node] | None = None) -> int:
    """How many workers these nodes have room for, or else the whole cluster."""

    def room(node: dict[str, float]) -> float:
        by_gpus = node.get("GPU", 0) * math.floor(1 / needs.gpus) if needs.gpus else math.inf
        return min(node.get("CPU", 0) // needs.cpus, by_gpus)

    nodes = living_nodes().values() if nodes is None else nodes
    return int(sum(room(node["Resources"]) for node in nodes))


def cpus_of_a_node() -> int:
    """Of the node with the middle CPU, so that a small head beside large nodes does not count."""
    sizes = sorted(int(node["Resources"].get("CPU", 0)) for node in living_nodes().values())
    each_cpu = [size for size in sizes for _ in range(size)]
    return each_cpu[(len(each_cpu) - 1) // 2] if each_cpu else 1


def request(workers: int, needs: Needs, avoided: Collection[str]) -> Any:
    """A placement group with a bundle for each worker, on none of the avoided nodes."""
    bundle = needs.bundle
    if cluster.is_embedded():
        # This cluster cannot grow, so waiting is pointless; but a few workers may share a core.
        too_many = workers > total("CPU") * MOST_WORKERS_PER_CPU
        if too_many or workers * needs.gpus > total("GPU"):
            raise ClusterError(_shortage(workers, needs))
        bundle = needs.sharing(total("CPU") / workers)
    elsewhere = [away_from(avoided)] * workers if avoided else None
    return placement_group([bundle] * workers, bundle_label_selector=elsewhere)


def away_from(nodes: Collection[str]) -> dict[str, str]:
    """A selector of Ray's labels."""
    return {"ray.io/node-id": f"!in({','.join(nodes)})"}


def request_on(nodes: Sequence[Node], needs: Needs) -> Any:
    """The same with a bundle on each of these nodes, which may repeat."""
    bundles = [needs.sharing(node["Resources"]["CPU"] / nodes.count(node)) for node in nodes]
    there = [{"ray.io/node-id": node["NodeID"]} for node in nodes]
    return placement_group(bundles, bundle_label_selector=there)


def give_back(actors: Sequence[Any], group: Any) -> None:
    """The signal that ended the run may have ended Ray too, whose calls would then hang."""

    def end() -> None:
        for call, held in [*((ray.kill, one) for one in actors), (remove_placement_group, group)]:
            if held is not None and ray.is_initialized():  # or the call would start a new Ray
                with suppress(ray.exceptions.RayError):
                    call(held)

    ending = threading.Thread(target=end, daemon=True)
    ending.start()
    ending.join(CLOSING_SECONDS)


def not_granted(workers: int, needs: Needs, seconds: float) -> ClusterError:
    free = ray.available_resources()
    return ClusterError(
        f"{_shortage(workers, needs)} After {seconds:g} s, "
        f"{free.get('CPU', 0):g} CPUs and {free.get('GPU', 0):g} GPUs were free; "
        "raise engine.wait_seconds if the cluster is busy or still growing."
    )


@contextmanager
def demand_shown(workers: int, needs: Needs) -> Iterator[Callable[[], None]]:
    """Let an autoscaler see what a waiting run needs. Call the value now and then.

    It gives back what has been granted, which may be meant for a run that is just starting,
    and asks anew the next time.
    """
    groups: list[Any] = []

    def renew() -> None:
        if groups:
            if placement_group_table(groups[0])["state"] == "CREATED":
                remove_placement_group(groups.pop())
        elif not cluster.is_embedded():
            groups.append(placement_group([needs.bundle] * workers))

    try:
        renew()
        yield renew
    finally:
        for group in groups:
            remove_placement_group(group)


def nodes_of(group: Any) -> list[str]:
    """The node of each bundle."""
    nodes = placement_group_table(group)["bundles_to_node_id"]
    return [nodes[bundle] for bundle in sorted(nodes)]


def _shortage(workers: int, needs: Needs) -> str:
    threads = f" with engine.threads={needs.cpus}" if needs.cpus > 1 else ""
    return (
        f"engine.workers={workers}{threads} needs {workers * needs.cpus} CPUs and "
        f"{workers * needs.gpus:g} GPUs, and the cluster has {total('CPU'):g} CPUs and "
        f"{total('GPU'):g} GPUs."
    )
