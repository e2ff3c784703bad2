"""One run's actors: starting them, calling them, replacing them, and ending them."""

import logging
import math
import pickle
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import ray
from ray import cloudpickle, exceptions
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

import rayrbc
from rayrbc.core.errors import ClusterError, FileNotHere, InputError, OutOfStep, ProcessLost
from rayrbc.engines.absence import Absent
from rayrbc.engines.peers import is_replicated
from rayrbc.engines.ray import cluster, link, resources, spares
from rayrbc.engines.ray.actors import DriverActor, WorkerActor
from rayrbc.engines.ray.heartbeats import LOOK_SECONDS
from rayrbc.engines.ray.link import LinkBroken, uses_tls
from rayrbc.engines.ray.placement import OWN_NODE_ENDED, Placement
from rayrbc.engines.ray.user_code import refusing_the_unsendable, sent_by_value
from rayrbc.engines.ray.watches import close_watch, open_watch
from rayrbc.engines.session import Session
from rayrbc.engines.settings import Cores, Engine
from rayrbc.protocol import Coordinator, Shard

log = logging.getLogger("rayrbc")

START_SECONDS = 120.0  # for an actor, which has no heartbeat until it has started
NEWS_SECONDS = 10.0  # for Ray to tell why a link broke
SURVIVOR_SECONDS = 2.0  # after a loss, for the other actors to show that they are free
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

    def __init__(self, engine: Engine, cores: Cores, files: Sequence[object] = ()) -> None:
        cluster.connect(engine.address)
        self.threads, self.in_one_actor = cores.threads, cores.in_one_actor
        self.actors: list[Any] = []  # the driver, then the workers
        self.places: list[spares.Place] = []  # of the actors, if they may serve another run
        self.serving: list[Any] = []  # the calls in which the workers answer through their links
        self.may_replicate = True  # the coordinator, on every worker
        self.at_rest = True  # no call has failed or been cut short
        self.watch = open_watch(engine.wait_seconds, lambda is_fault: self.on_wait(is_fault))
        try:
            self.placement = Placement(engine, cores, files, self.watch)
        except BaseException:
            close_watch(self.watch)
            raise
        self.workers, self.shares = self.placement.workers, self.placement.shares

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
        workers = self.actors[1:]
        absent = {at: shard for at, shard in enumerate(shards) if isinstance(shard, Absent)}
        shards = [shard for at, shard in enumerate(shards) if at not in absent]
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
        if coordinator.has_heavy_reviews and len(set(self.placement.nodes)) == 1:
            replicates = False
        replicates &= not self.is_partitioned
        if replicates and len(roundings) > 1:
            log.warning(UNLIKE_WORKERS)
            replicates = False
        if is_linked := bool(workers) and self._link(replicates):
            own_cores = len(workers) * self.threads <= sum(
                node["Resources"].get("CPU", 0) for node in self.placement.usable.values()
            )
            copy = ray.put(pickled) if replicates else None
            self.serving = [
                worker.serve.remote(len(workers), own_cores, copy) for worker in workers
            ]
            if replicates:
                return
        elif workers:  # Ray's calls have no heartbeats, so they go where this process sends its own
            self._move_the_driver_here()
        driver = self.actors[0]
        try:
            self._wait([driver.load.remote(pickled, owners, is_linked, absent)])
        except FileNotHere:
            with sent_by_value():
                carrying = [shard.with_its_data() for shard in shards]
                self._wait([driver.load.remote(pickled, carrying, is_linked, absent)])

    def call(self, action: Callable[..., Any], *arguments: Any) -> Any:
        self.watch.begin(f"the work on {self.placement.hosts(self.placement.nodes)}")
        return pickle.loads(self._wait([self.actors[0].call.remote(action, *arguments)])[0])

    def recover(self, may_leave_out: bool = False) -> None:
        self.watch.begin("the cluster to make room for the workers")
        self.watch.drop(*self.watch.peers)
        self._keep_those_that_answer()
        self._give_back()
        self.placement.renew(self.most_workers, may_leave_out)
        self.absent, self.shares = self.placement.absent, self.placement.shares
        self.workers = self.placement.workers + len(self.absent)

    def recover_in_part(self) -> None:
        self.recover(may_leave_out=True)

    def has_news_of_a_site(self) -> bool:
        return self.placement.has_news_of_a_site()

    def can_grow(self) -> bool:
        return self.workers < self.most_workers and self.placement.has_new_room()

    def close(self) -> None:
        close_watch(self.watch)
        if cluster.is_headless and self.actors:
            calls = [actor.end.remote() for actor in self.actors]
            ray.wait(calls, num_returns=len(calls), timeout=resources.CLOSING_SECONDS)
            self.actors, self.places = [], []
        self._give_back()  # the head may yet come back

    def _give_back(self) -> None:
        if self.at_rest and self.places and ray.is_initialized():
            for place, actor in zip(self.places, self.actors, strict=True):
                actor.release.remote()
                spares.keep(place, actor)
            self.actors = []
        self.placement.give_back(self.actors)
        self.actors, self.places, self.serving = [], [], []

    def _keep_those_that_answer(self) -> None:
        """They serve again. One that waits on a dead node does not, and is ended."""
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
        placement = self.placement
        placement.reserve()
        self.watch.begin(f"the set-up on {placement.hosts(placement.nodes)}")
        self.at_rest = False
        wanted = [(DriverActor, 0), *((WorkerActor, at) for at in range(placement.workers))]
        wanted = wanted[:1] if self.in_one_actor else wanted
        self.actor_nodes = [placement.nodes[bundle] for _, bundle in wanted]
        if placement.placed and not placement.needs.gpus:
            self.actor_nodes[0] = placement.own_node
        for node in set(placement.nodes) - {placement.own_node}:
            self.watch.add(placement.hosts([node]), placement.address(node))
        for (kind, bundle), node in zip(wanted, self.actor_nodes, strict=True):
            if placement.needs.gpus:  # a GPU is handed only to an actor inside the reservation
                where = PlacementGroupSchedulingStrategy(placement.group, bundle)
                gpus = placement.needs.gpus if kind is WorkerActor else 0
                options = {"num_cpus": 0, "num_gpus": gpus, "scheduling_strategy": where}
                self.actors.append(self.watch.ask(kind.options(**options).remote))
            else:
                place = spares.Place(kind, node)
                self.actors.append(self.watch.ask(spares.take, place))
                self.places.append(place)
        for at in range(len(self.actors)):
            self._admit(at)
        if placement.placed:  # or one site would see what all the others send
            self._move_the_driver_here()
        self._work_around_partitions()

    def _admit(self, at: int) -> None:
        """Wait for an actor to start, and from then on watch it."""
        host = self.placement.hosts([node := self.actor_nodes[at]])
        try:
            [(version, port)] = self._wait([self.actors[at].introduce.remote()], START_SECONDS)
        except ProcessLost as loss:
            if getattr(loss.__cause__, "actor_init_failed", False):
                cause = str(loss.__cause__).strip().splitlines()[-1]
                raise ClusterError(f"{host} cannot run rayrbc: {cause}") from loss
            raise
        if version != rayrbc.__version__:
            raise ClusterError(f"{host} has rayrbc {version}, and this host {rayrbc.__version__}.")
        self.watch.add(self._name(at), (self.placement.address(node)[0], port))

    def _work_around_partitions(self) -> None:
        """This host reaches all workers, so a driver here can pass on what they cannot exchange."""
        nodes = {node: self.placement.address(node) for node in self.placement.nodes}
        askers = dict(zip(self.actor_nodes, self.actors, strict=True)) if len(nodes) > 1 else {}
        answers = self._wait([actor.out_of_reach.remote(nodes) for actor in askers.values()])
        cut = {node: others for node, others in zip(askers, answers, strict=True) if others}
        self.is_partitioned = bool(cut)
        if cut:
            node, others = next(iter(cut.items()))
            log.warning(
                f"{self.placement.hosts([node])} cannot reach {self.placement.hosts(others)}, "
                "so all messages pass through the driver actor."
            )
        if self.actor_nodes[0] in set(cut).union(*answers):
            self._move_the_driver_here()

    def _move_the_driver_here(self) -> None:
        if self.actor_nodes[0] != (here := self.placement.own_node):
            self.watch.drop(self._name(0))
            resources.give_back(self.actors[:1], None)
            place = spares.Place(DriverActor, here)
            self.actors[0], self.actor_nodes[0] = self.watch.ask(spares.take, place), here
            self.places[:1] = [place] if self.places else []
            self._admit(0)

    def _name(self, at: int) -> str:
        actor = f"worker {at - 1}" if at else "the driver actor"
        return f"{actor} on {self.placement.hosts([self.actor_nodes[at]])}"

    def _link(self, all_pairs: bool) -> bool:
        """Join the actors directly. Where a firewall forbids that, they use Ray's calls."""
        driver, *workers = self.actors
        actors, on_one_node = dict(enumerate([*workers, driver])), len(set(self.actor_nodes)) == 1
        credentials = driver.credentials.remote(uses_tls())
        terms = on_one_node, credentials, link.SILENT_SECONDS
        calls = [actor.listen.remote(at, *terms) for at, actor in actors.items()]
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

    def _wait(self, calls: list[Any], seconds: float = math.inf) -> list[Any]:
        """Results of actor calls. Errors in user code pass through with their remote traceback."""
        self.at_rest = False
        try:
            answers = self._get(calls, seconds)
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
        except OSError as error:  # on the socket to this host's raylet
            raise ClusterError(OWN_NODE_ENDED) from error
        self.at_rest = True
        return answers

    def _get(self, calls: list[Any], seconds: float) -> list[Any]:
        """A `ray.get` that times out drops its transfer, so a long one would never arrive."""
        answers: dict[Any, Any] = {}
        waiting, deadline = calls, time.monotonic() + seconds
        while waiting:
            self.watch.look()
            ready, waiting = ray.wait(waiting, num_returns=len(waiting), timeout=LOOK_SECONDS)
            try:
                answers.update(zip(ready, ray.get(ready), strict=True))
            except exceptions.RayTaskError as error:
                if isinstance(_root(error), LinkBroken):
                    self._raise_what_ended_a_worker(NEWS_SECONDS)
                raise
            if waiting:
                self._raise_what_ended_a_worker(0)
                if time.monotonic() > deadline:
                    raise ProcessLost(f"An actor gave no answer for {seconds:g} s.")
                if self.serving and not self._still_serving():
                    # All workers have hung up, so a driver that is alive will say so at once.
                    deadline = min(deadline, time.monotonic() + (seconds := NEWS_SECONDS))
        return [answers[call] for call in calls]

    def _still_serving(self) -> list[Any]:
        serving: list[Any] = ray.wait(self.serving, num_returns=len(self.serving), timeout=0)[1]
        return serving

    def _raise_what_ended_a_worker(self, seconds: float) -> None:
        """The others end quietly, once their links to that one have broken."""
        serving, deadline = self.serving, time.monotonic() + seconds
        while serving:
            ended, serving = ray.wait(serving, timeout=min(seconds, LOOK_SECONDS))
            if ended:
                ray.get(ended)
            elif time.monotonic() >= deadline:
                return
            self.watch.look()


def _root(error: BaseException) -> BaseException:
    while isinstance(error, exceptions.RayTaskError):
        error = error.cause
    return error
