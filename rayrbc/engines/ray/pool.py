"""Whole runs side by side on one cluster, for sweeps."""

import contextlib
import logging
import math
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import ray
from ray import cloudpickle
from threadpoolctl import threadpool_limits

from rayrbc.core.errors import ClusterError, InputError
from rayrbc.core.result import Progress, Result, Watcher
from rayrbc.engines.ray import cluster, resources
from rayrbc.engines.ray.user_code import sent_by_value
from rayrbc.engines.settings import Engine, in_a_sweep
from rayrbc.protocol import Method, Problem

CHECKPOINTS = "checkpoint-*.npz"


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
        threads = min(engine.threads or 1, self.cpus)
        if engine.name == "local":
            with self._admitted(threads, has_workers=False):
                result = self._as_task(
                    problem,
                    method,
                    engine,
                    options,
                )
            return replace(result, engine=f"{result.engine}, in a Ray task")

        def watch(progress: Progress) -> bool:
            callback(progress)
            return self._stopped.is_set()

        cpus = min(engine.workers or self.cpus, problem.blocks) * threads
        if engine.device == "cuda":  # the same share of the CPUs as it takes of the GPUs
            room = resources.capacity(resources.Needs.of(engine, threads))
            cpus = math.ceil(cpus * self.cpus / max(1, room * threads))
        with self._admitted(cpus, has_workers=True):
            return self._solve(problem, method, engine=engine, callback=Watcher(watch), **options)

    @contextlib.contextmanager
    def _admitted(self, cpus: int, has_workers: bool) -> Iterator[None]:
        def fits() -> bool:
            # Tasks may queue in Ray, where an autoscaler sees them, unless actors could starve.
            if not (has_workers or self._runs_with_workers) or not self._busy_cpus:
                return True
            return self._busy_cpus + cpus <= self.cpus

        with self._turnstile, self._room:
            self._room.wait_for(fits)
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

    def _as_task(
        self, problem: Problem, method: Method, engine: Engine, options: dict[str, Any]
    ) -> Result:
        gpus = engine.gpus_per_worker if engine.device == "cuda" else 0
        if gpus > resources.total("GPU"):
            raise ClusterError("engine.device=cuda needs a GPU, and the cluster has none.")
        folder = Path(options["checkpoint"])
        try:
            call = _solve_in_task.options(
                num_cpus=min(engine.threads or 1, self.cpus),
                num_gpus=gpus,
                max_retries=engine.restarts,
            ).remote(
                self._solve,
                problem,
                method,
                cloudpickle.dumps(options | {"engine": engine}),
                ray.get_runtime_context().get_node_id(),
                _read_checkpoints(folder),
            )
        except TypeError as error:
            cause = error.__cause__ or error
            raise InputError(f"The problem cannot be sent to Ray's workers: {cause}") from error
        result, checkpoints = self._outcome(call)
        with contextlib.suppress(OSError):  # the result matters more, and may still fit
            _write_checkpoints(folder, checkpoints)
        return result

    def _outcome(self, call: Any) -> tuple[Result, dict[str, bytes]]:
        cancelled = False
        while not ray.wait([call], timeout=0.2)[0]:
            if self._stopped.is_set() and not cancelled:
                ray.cancel(call)  # arrives as Ctrl-C, which the solver answers with a checkpoint
                cancelled = True
        try:
            return ray.get(call)
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", None)
            if cancelled:
                raise KeyboardInterrupt from None
            if isinstance(cause, InputError):
                raise cause from None
            if isinstance(error, ray.exceptions.RayTaskError):
                raise
            raise ClusterError(f"The run's process was lost: {error}".splitlines()[0]) from error


@ray.remote(num_cpus=1)
def _solve_in_task(
    solve: Callable[..., Result],
    problem: Problem,
    method: Method,
    pickled: bytes,
    home_node: str,
    checkpoints: dict[str, bytes],
) -> tuple[Result, dict[str, bytes]]:
    """Away from the command's node, checkpoints travel with the call and with its answer."""
    options = cloudpickle.loads(pickled)
    logging.getLogger("rayrbc").setLevel(logging.ERROR)  # the result's notes say the same
    folder = Path(options["checkpoint"])
    with threadpool_limits(options["engine"].threads):
        if ray.get_runtime_context().get_node_id() == home_node and folder.is_dir():
            resume = any(folder.glob(CHECKPOINTS))  # also true when Ray retries a lost task
            return solve(problem, method, **options | {"resume": resume}), {}
        with tempfile.TemporaryDirectory() as scratch:
            _write_checkpoints(Path(scratch), checkpoints)
            result = solve(problem, method, **options | {"checkpoint": scratch})
            return result, _read_checkpoints(Path(scratch))


def _read_checkpoints(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.glob(CHECKPOINTS)}


def _write_checkpoints(folder: Path, checkpoints: dict[str, bytes]) -> None:
    for name, content in checkpoints.items():
        (folder / name).write_bytes(content)
