"""Reserving CPUs and GPUs for a run's workers, all at once or not at all."""

import math
from typing import Any

import ray
from ray.util import placement_group, remove_placement_group

from rayrbc.core.errors import ClusterError
from rayrbc.engines.ray import cluster

MOST_WORKERS_PER_EMBEDDED_CPU = 4


def total(resource: str) -> float:
    """How much of `CPU` or `GPU` the cluster's living nodes have."""
    return float(sum(node["Resources"].get(resource, 0) for node in ray.nodes() if node["Alive"]))


def capacity(gpus_per_worker: float) -> int:
    """How many workers the cluster has room for."""
    by_gpus = total("GPU") * math.floor(1 / gpus_per_worker) if gpus_per_worker else math.inf
    return int(min(total("CPU"), by_gpus))


def reserve(workers: int, gpus_per_worker: float, wait_seconds: float) -> Any:
    """A placement group with a bundle for each worker."""
    bundle = {"CPU": 1.0} | ({"GPU": gpus_per_worker} if gpus_per_worker else {})
    if cluster.is_embedded():
        # This cluster cannot grow, so waiting is pointless; but a few workers may share a core.
        too_many = workers > total("CPU") * MOST_WORKERS_PER_EMBEDDED_CPU
        if too_many or workers * gpus_per_worker > total("GPU"):
            raise ClusterError(_shortage(workers, gpus_per_worker))
        bundle["CPU"] = min(1.0, math.floor(100 * total("CPU") / workers) / 100)
    group = placement_group([bundle] * workers)
    if not group.wait(wait_seconds):
        remove_placement_group(group)
        free = ray.available_resources()
        raise ClusterError(
            f"{_shortage(workers, gpus_per_worker)} After {wait_seconds:g} s, "
            f"{free.get('CPU', 0):g} CPUs and {free.get('GPU', 0):g} GPUs were free; "
            "raise engine.wait_seconds if the cluster is busy or still growing."
        )
    return group


def _shortage(workers: int, gpus_per_worker: float) -> str:
    return (
        f"engine.workers={workers} needs {workers} CPUs and {workers * gpus_per_worker:g} GPUs, "
        f"and the cluster has {total('CPU'):g} CPUs and {total('GPU'):g} GPUs."
    )
