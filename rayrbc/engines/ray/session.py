"""One run's actors: starting them, calling them, replacing them, and ending them."""

import logging
import pickle
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ray
from ray import cloudpickle, exceptions
from ray.util import remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from rayrbc.core.errors import ClusterError, FileNotHere, InputError, OutOfStep, ProcessLost
from rayrbc.engines.peers import is_replicated
from rayrbc.engines.ray import cluster, resources, spares
from rayrbc.engines.ray.actors import DriverActor, WorkerActor
from rayrbc.engines.ray.link import LinkBroken, uses_tls
from rayrbc.engines.ray.user_code import refusing_the_unsendable, sent_by_value
from rayrbc.engines.session import Session
from rayrbc.engines.settings import Cores, Engine
from rayrbc.protocol import Coordinator, Shard

log = logging.getLogger("rayrbc")

WATCH_SECONDS = 1.0  # between two looks at the workers, during a long call
NEWS_SECONDS = 10.0  # for Ray to tell why a link broke
SURVIVOR_SECONDS = 2.0  # after a loss, for the other actors to show that they are free
CLOSING_SECONDS = 1.0  # for Ray to take back actors and CPUs, before the run ends without that
NODE_DEATH_SECONDS = 60  # more than Ray's health checks take to give a node up
UNLIKE_WORKERS = (
    "The workers differ in their processors or numerical libraries, and would round differently. "
    "So all sums pass through the driver actor, which is slower."
)
LOSSES = (
    LinkBroken,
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

    is_remote = True

    def __init__(self, engine: Engine, cores: Cores) -> None:
        cluster.connect(engine.address)
        self.engine, self.in_one_actor = engine, cores.in_one_actor
        self.workers, self.threads = cores.workers, cores.threads
        self.needs = resources.Needs.of(engine, cores.threads)
        self.group: Any = None
        self.actors: list[Any] = []  # the driver, then the workers
        self.places: list[spares.Place] = []  # of the actors, if they may serve another run
        self.serving: list[Any] = []  # the calls in which the workers answer through their links
        self.may_replicate = True  # the coordinator, on every worker
        self.at_rest = True  # no call has failed or been cut short

    @property
    def description(self) -> str:
        workers = f"{self.workers} worker{'s' * (self.workers != 1)}"
        shape = "in one actor" if self.in_one_actor else workers
        return f"ray, {shape}" + (f" with {self.threads} threads" if self.threads > 1 else "")

    def load(self, coordinator: Coordinator, shards: list[Shard]) -> None:
        if self.actors:
            self._release()
        else:
            self._start_actors()
        driver, *workers = self.actors
        placed = list(zip(workers, shards, strict=not self.in_one_actor))
        place = coordinator.setup.device, self.threads
        with sent_by_value(), refusing_the_unsendable():
            loading = [worker.load.remote(shard, *place) for worker, shard in placed]
            pickled = cloudpickle.dumps(coordinator)
            owners = ray.put(workers or shards)
        roundings = set()
        for (worker, shard), call in zip(placed, loading, strict=True):
            try:
                roundings.update(self._wait([call]))
            except FileNotHere:  # one share at a time passes through this process
                with sent_by_value():
                    roundings.update(
                        self._wait([worker.load.remote(shard.with_its_data(), *place)])
                    )
        replicates = self.may_replicate and is_replicated(coordinator) and bool(workers)
        if coordinator.has_heavy_reviews and len(set(self.nodes)) == 1:
            replicates = False
        if replicates and len(roundings) > 1:
            log.warning(UNLIKE_WORKERS)
            replicates = False
        if is_linked := bool(workers) and self._link(replicates):
            own_cores = self.workers * self.threads <= resources.total("CPU")
            copy = ray.put(pickled) if replicates else None
            self.serving = [
                worker.serve.remote(len(workers), own_cores, copy) for worker in workers
            ]
            if replicates:
                return
        try:
            self._wait([driver.load.remote(pickled, owners, is_linked)])
        except FileNotHere:
            with sent_by_value():
                carrying = [shard.with_its_data() for shard in shards]
                self._wait([driver.load.remote(pickled, carrying, is_linked)])

    def call(self, action: Callable[..., Any], *arguments: Any) -> Any:
        return pickle.loads(self._wait([self.actors[0].call.remote(action, *arguments)])[0])

    def recover(self) -> None:
        self._spare_the_survivors()
        self.close()
        # A dead node's CPUs are counted until the cluster notices, so keep counting and asking.
        deadline = time.monotonic() + NODE_DEATH_SECONDS + self.engine.wait_seconds
        while self.group is None:
            if not cluster.is_embedded():
                self.workers = max(1, min(self.workers, resources.capacity(self.needs)))
            try:
                self.group = resources.reserve(self.workers, self.needs, wait_seconds=2)
            except ClusterError:
                if time.monotonic() > deadline:
                    raise

    def close(self) -> None:
        """The signal that ended the run may have ended Ray too, whose calls would then hang."""
        if ray.is_initialized():
            doomed = self.actors
            if self.at_rest and self.places:
                doomed = []
                for place, actor in zip(self.places, self.actors, strict=True):
                    actor.release.remote()
                    spares.keep(place, actor)
            ending = threading.Thread(target=_give_back, args=(doomed, self.group), daemon=True)
            ending.start()
            ending.join(CLOSING_SECONDS)
        self.group, self.actors, self.places, self.serving = None, [], [], []

    def _spare_the_survivors(self) -> None:
        """Those that answer serve again. One that waits on a dead node does not, and is ended."""
        if not self.places:
            return
        placed = zip(self.places, self.actors, strict=True)
        calls = {actor.release.remote(): (place, actor) for place, actor in placed}
        for call in ray.wait(list(calls), num_returns=len(calls), timeout=SURVIVOR_SECONDS)[0]:
            with suppress(exceptions.RayError):
                ray.get(call)
                place, actor = calls[call]
                spares.keep(place, actor)
                self.actors.remove(actor)
        self.places = []

    def _start_actors(self) -> None:
        if self.group is None:
            self.group = resources.reserve(self.workers, self.needs, self.engine.wait_seconds)
        self.nodes = resources.nodes_of(self.group)
        wanted = [(DriverActor, 0), *((WorkerActor, at) for at in range(self.workers))]
        wanted = wanted[:1] if self.in_one_actor else wanted
        if not self.needs.gpus:
            places = [spares.Place(kind, self.nodes[bundle]) for kind, bundle in wanted]
            self.actors, self.places = [spares.take(place) for place in places], places
            return
        for kind, bundle in wanted:  # a GPU is handed only to an actor inside the reservation
            where = PlacementGroupSchedulingStrategy(self.group, bundle)
            gpus = self.needs.gpus if kind is WorkerActor else 0
            options = {"num_cpus": 0, "num_gpus": gpus, "scheduling_strategy": where}
            self.actors.append(kind.options(**options).remote())

    def _link(self, all_pairs: bool) -> bool:
        """Join the actors directly. Where a firewall forbids that, they use Ray's calls."""
        driver, *workers = self.actors
        actors, on_one_node = dict(enumerate([*workers, driver])), len(set(self.nodes)) == 1
        credentials = driver.credentials.remote(uses_tls())
        calls = [actor.listen.remote(at, on_one_node, credentials) for at, actor in actors.items()]
        addresses, calls = self._wait(calls), []
        for own, actor in actors.items():
            others = actors.keys() - {own} if all_pairs or actor is driver else {len(workers)}
            calls.append(actor.connect.remote({at: addresses[at] for at in others}))
        if not (is_linked := all(self._wait(calls))):
            log.warning("The actors cannot reach each other directly, so rounds will be slower.")
        return is_linked

    def _release(self) -> None:
        self.serving = []
        self._wait([actor.release.remote() for actor in self.actors])

    def _wait(self, calls: list[Any]) -> list[Any]:
        """Results of actor calls. Errors in user code pass through with their remote traceback."""
        self.at_rest = False
        try:
            answers = self._get(calls)
        except exceptions.RayError as error:
            cause = _root(error)
            if isinstance(cause, LOSSES):
                raise ProcessLost(
                    (str(cause).strip() or "A link broke.").splitlines()[0]
                ) from error
            self.may_replicate &= not isinstance(cause, OutOfStep)
            if isinstance(cause, InputError | OutOfStep):
                raise cause from None
            raise
        self.at_rest = True
        return answers

    def _get(self, calls: list[Any]) -> list[Any]:
        """A node that loses power closes no socket, so the workers are watched meanwhile."""
        while True:
            try:
                answers: list[Any] = ray.get(calls, timeout=WATCH_SECONDS)
                return answers
            except exceptions.GetTimeoutError:
                self._raise_what_ended_a_worker(0)
                if self.serving and not self._still_serving():
                    self._raise_unless_answered(calls)
            except exceptions.RayTaskError as error:
                if isinstance(_root(error), LinkBroken):
                    self._raise_what_ended_a_worker(NEWS_SECONDS)
                raise

    def _still_serving(self) -> list[Any]:
        serving: list[Any] = ray.wait(self.serving, num_returns=len(self.serving), timeout=0)[1]
        return serving

    def _raise_unless_answered(self, calls: list[Any]) -> None:
        """All workers have hung up, so a driver that is alive will say so at once."""
        if ray.wait(calls, num_returns=len(calls), timeout=NEWS_SECONDS)[1]:
            raise ProcessLost("The driver actor has fallen silent.")

    def _raise_what_ended_a_worker(self, seconds: float) -> None:
        """The others end quietly, once their links to that one have broken."""
        serving, deadline = self.serving, time.monotonic() + seconds
        while serving:
            ended, serving = ray.wait(serving, timeout=max(deadline - time.monotonic(), 0))
            if not ended:
                return
            ray.get(ended)


def _give_back(actors: list[Any], group: Any) -> None:
    for give_back, held in [
        *((ray.kill, actor) for actor in actors),
        (remove_placement_group, group),
    ]:
        if held is not None and ray.is_initialized():  # or the call would start a new Ray
            with suppress(exceptions.RayError):
                give_back(held)


def _root(error: BaseException) -> BaseException:
    while isinstance(error, exceptions.RayTaskError):
        error = error.cause
    return error
