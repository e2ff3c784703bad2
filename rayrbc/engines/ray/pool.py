"""Whole runs side by side on one cluster, for sweeps."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

from rayrbc.core.locations import RemotePath
from rayrbc.core.result import Progress, Result, Watcher
from rayrbc.engines.known_files import is_here
from rayrbc.engines.ray import cluster, resources
from rayrbc.engines.ray.tasks import solve_as_task
from rayrbc.engines.ray.user_code import sent_by_value
from rayrbc.engines.settings import Engine, in_a_sweep
from rayrbc.protocol import Method, Problem

LOOK_SECONDS = 1.0  # between two looks at whether the cluster has grown


class Pool:
    """`solve` for many threads at once.

    A run in one process becomes a task on one CPU. A run with workers is steered from its thread,
    and so holds no CPU while it waits for theirs; it starts only when they are free.
    """

    def __init__(self, address: str | None, solve: Callable[..., Result]) -> None:
        cluster.connect(address)
        self._solve = solve
        self._stopped = threading.Event()
        self._turnstile = threading.Lock()  # first come, first served
        self._room = threading.Condition()
        self._busy_cpus = self._runs_with_workers = 0
        self._user_code = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._user_code.close()

    @property
    def cpus(self) -> int:
        return max(1, resources.capacity(resources.Needs()))

    @property
    def runs_at_a_time(self) -> int:
        """More than there are CPUs, to keep them busy while runs are built and saved.

        On a cluster as many again wait in Ray's queue, so that an autoscaler may double it.
        """
        return self.cpus + (1 if cluster.is_embedded() else self.cpus)

    def stop(self) -> None:
        """Interrupt the runs under way, and start no more."""
        self._stopped.set()

    def solve(
        self,
        problem: Problem,
        method: Method,
        *,
        engine: Engine,
        callback: Callable[[Progress], None],
        **options: Any,
    ) -> Result:
        """Like `rayrbc.solve`; but only a run with workers calls back."""
        with self._room:
            # For the pool's whole life, or one thread's exit would undo another's entry.
            self._user_code.enter_context(sent_by_value())
        engine = in_a_sweep(engine)
        # In a task, these would be whichever files its node has under their paths.
        on_nodes = [file for file in problem.files if not isinstance(file, RemotePath)]
        has_sites = bool(on_nodes) and not cluster.is_embedded()
        if has_sites and engine.name != "simulated":
            engine = replace(engine, name="ray", workers=engine.workers or 1)
        threads = engine.threads or 1
        if cluster.is_embedded():  # which cannot grow
            threads = min(threads, self.cpus)
        needs = resources.Needs.of(engine, threads)
        if engine.name in ("local", "simulated") and not has_sites:
            options |= {"engine": engine}
            with self._admitted(threads, needs, workers=0):
                result = solve_as_task(self._solve, problem, method, options, needs, self._stopped)
            return replace(result, engine=f"{result.engine}, in a Ray task")

        def watch(progress: Progress) -> bool:
            callback(progress)
            return self._stopped.is_set()

        workers = min(engine.workers or self.cpus, problem.blocks)
        cpus = workers * threads
        if engine.device == "cuda":  # the same share of the CPUs as it takes of the GPUs
            room = resources.capacity(needs)
            cpus = math.ceil(cpus * self.cpus / max(1, room * threads))
        if has_sites and (engine.name == "simulated" or not all(map(is_here, on_nodes))):
            cpus = self.cpus  # or runs would compete for this process, or for the sites
        with self._admitted(cpus, needs, workers):
            return self._solve(problem, method, engine=engine, callback=Watcher(watch), **options)

    @contextlib.contextmanager
    def _admitted(self, cpus: int, needs: resources.Needs, workers: int) -> Iterator[None]:
        has_workers = workers > 0

        def fits() -> bool:
            # Tasks may queue in Ray, where an autoscaler sees them, unless actors could starve.
            if not (has_workers or self._runs_with_workers) or not self._busy_cpus:
                return True
            return self._busy_cpus + cpus <= self.cpus

        with self._turnstile, self._room:
            if not fits():
                with resources.demand_shown(workers or 1, needs) as renew:
                    while not self._room.wait_for(fits, LOOK_SECONDS):
                        renew()
            if self._stopped.is_set():
                raise KeyboardInterrupt
            self._busy_cpus += cpus
            self._runs_with_workers += has_workers
        try:
            yield
        finally:
            with self._room:
                self._busy_cpus -= cpus
                self._runs_with_workers -= has_workers
                self._room.notify_all()
