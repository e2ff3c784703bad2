"""One run's actors: starting them, calling them, replacing them, and ending them."""

import pickle
import time
from collections.abc import Callable
from typing import Any

import ray
from ray import cloudpickle, exceptions
from ray.util import remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from rayrbc.core.errors import ClusterError, InputError, ProcessLost
from rayrbc.engines.ray import cluster, resources
from rayrbc.engines.ray.actors import DriverActor, WorkerActor
from rayrbc.engines.ray.user_code import sent_by_value
from rayrbc.engines.session import Session
from rayrbc.engines.settings import Engine
from rayrbc.protocol import Coordinator, Shard

NODE_DEATH_SECONDS = 60  # more than Ray's health checks take to give a node up
LOSSES = (
    exceptions.RayActorError,
    exceptions.ActorUnschedulableError,
    exceptions.NodeDiedError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
    exceptions.WorkerCrashedError,
    exceptions.ActorPlacementGroupRemoved,
)


class RaySession(Session):
    """A driver actor and worker actors, or one actor that is both. `load` starts them."""

    can_lose_processes = True

    def __init__(self, engine: Engine, most_workers: int, in_one_actor: bool) -> None:
        cluster.connect(engine.address)
        self.engine, self.in_one_actor = engine, in_one_actor
        most_workers = 1 if in_one_actor else most_workers
        self.gpus = engine.gpus_per_worker if engine.device == "cuda" else 0.0
        self.workers = min(engine.workers or max(1, resources.capacity(self.gpus)), most_workers)
        self.group: Any = None
        self.actors: list[Any] = []  # the driver, then the workers

    @property
    def description(self) -> str:
        if self.in_one_actor:
            return "ray, in one actor"
        return f"ray, {self.workers} worker{'s' * (self.workers > 1)}"

    def load(self, coordinator: Coordinator, shards: list[Shard]) -> None:
        if not self.actors:
            self._start_actors()
        driver, *workers = self.actors
        device, threads = coordinator.setup.device, coordinator.setup.threads
        with sent_by_value():
            try:
                calls = [
                    worker.load.remote(shard, device, threads)
                    for worker, shard in zip(workers, shards, strict=not self.in_one_actor)
                ]
                calls.append(driver.load.remote(cloudpickle.dumps(coordinator), workers or shards))
            except (TypeError, pickle.PicklingError) as error:
                cause = error.__cause__ or error
                raise InputError(f"The problem cannot be sent to Ray's workers: {cause}") from error
        _wait(calls)

    def call(self, action: Callable[..., Any], *arguments: Any) -> Any:
        return pickle.loads(_wait(self.actors[0].call.remote(action, *arguments)))

    def recover(self) -> None:
        self.close()
        # A dead node's CPUs are counted until the cluster notices, so keep counting and asking.
        deadline = time.monotonic() + NODE_DEATH_SECONDS + self.engine.wait_seconds
        while self.group is None:
            if not cluster.is_embedded():
                self.workers = max(1, min(self.workers, resources.capacity(self.gpus)))
            try:
                self.group = resources.reserve(self.workers, self.gpus, wait_seconds=2)
            except ClusterError:
                if time.monotonic() > deadline:
                    raise

    def close(self) -> None:
        if ray.is_initialized():
            for actor in self.actors:
                ray.kill(actor)
            if self.group is not None:
                remove_placement_group(self.group)
        self.group, self.actors = None, []

    def _start_actors(self) -> None:
        if self.group is None:
            self.group = resources.reserve(self.workers, self.gpus, self.engine.wait_seconds)

        def place(actor: Any, bundle: int, gpus: float) -> Any:
            where = PlacementGroupSchedulingStrategy(self.group, bundle)
            return actor.options(num_cpus=0, num_gpus=gpus, scheduling_strategy=where).remote()

        self.actors = [place(DriverActor, 0, 0)]
        if not self.in_one_actor:
            self.actors += [place(WorkerActor, worker, self.gpus) for worker in range(self.workers)]


def _wait(calls: Any) -> Any:
    """Results of actor calls. Errors in user code pass through with their remote traceback."""
    try:
        return ray.get(calls)
    except exceptions.RayError as error:
        cause: BaseException = error
        while isinstance(cause, exceptions.RayTaskError):
            cause = cause.cause
        if isinstance(cause, LOSSES):
            raise ProcessLost(str(cause).strip().splitlines()[0]) from error
        if isinstance(cause, InputError):
            raise cause from None
        raise
