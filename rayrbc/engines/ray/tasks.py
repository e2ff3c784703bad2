"""A whole run as one Ray task."""

import contextlib
import functools
import itertools
import json
import logging
import secrets
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import ray
from ray import cloudpickle
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
from threadpoolctl import threadpool_limits

from rayrbc.core.errors import ClusterError, InputError, ProcessLost
from rayrbc.core.hosts import this_host
from rayrbc.core.result import Result
from rayrbc.engines.ray import cluster, compile_notices, internals, resources
from rayrbc.engines.ray.heartbeats import LOOK_SECONDS, Watch, own_port
from rayrbc.engines.ray.user_code import refusing_the_unsendable
from rayrbc.engines.ray.watches import close_watch, open_watch
from rayrbc.linalg.compile_choice import always_use_numba
from rayrbc.protocol import Method, Problem

log = logging.getLogger("rayrbc")

CHECKPOINTS = "checkpoint-*.npz"
ENDING_SECONDS = 10.0  # for a node to end a frozen process


class Whereabouts(NamedTuple):
    """Of the process that has taken a task."""

    host: str
    node: str
    ip: str
    port: int  # for heartbeats
    pid: int
    created: float  # which tells it from a later one with that number


def solve_as_task(
    solve: Callable[..., Result],
    problem: Problem,
    method: Method,
    options: dict[str, Any],
    needs: resources.Needs,
    stopped: threading.Event,
) -> Result:
    """The task waits in Ray's queue, where an autoscaler sees what it needs.

    If its process dies, freezes or falls silent, it is made again.
    """
    engine, folder = options["engine"], Path(options["checkpoint"])
    if cluster.is_embedded() and needs.gpus > resources.total("GPU"):
        raise ClusterError("engine.device=cuda needs a GPU, and this machine has none.")
    task: Any = _on_a_gpu if needs.gpus else _on_cpus
    terms: dict[str, Any] = {"num_cpus": needs.cpus, "num_gpus": needs.gpus, "max_retries": 0}
    home_node = ray.get_runtime_context().get_node_id()
    for losses in itertools.count(1):
        with refusing_the_unsendable():
            pickled, checkpoints = cloudpickle.dumps(options), _read_checkpoints(folder)
            given = solve, problem, method, pickled, home_node, checkpoints
            call = task.options(**terms).remote(key := f"rayrbc-{secrets.token_hex()}", *given)
        if needs != resources.Needs():  # any node that joins has one CPU, which is awaited for good
            _wait_for_a_node(call, needs, engine.wait_seconds, stopped)
        try:
            result, checkpoints = _outcome(call, key, engine.wait_seconds, stopped)
            break
        except ProcessLost as loss:
            if losses > engine.restarts:
                raise ClusterError(f"The run's process was lost: {loss}") from loss
            log.warning(f"A run is made again, since its process was lost ({loss})")
            terms["label_selector"] = _on_nodes_that_answer(needs)
    with contextlib.suppress(OSError):  # the result matters more, and may still fit
        _write_checkpoints(folder, checkpoints)
    return result


def _wait_for_a_node(
    call: Any, needs: resources.Needs, seconds: float, stopped: threading.Event
) -> None:
    deadline = time.monotonic() + seconds
    while not resources.capacity(needs) and not stopped.wait(0.5):
        if time.monotonic() > deadline:
            ray.cancel(call)
            wanted = f"engine.threads={needs.cpus} needs a node with as many CPUs"
            if needs.gpus and not resources.total("GPU"):
                wanted = "engine.device=cuda needs a GPU"
            raise ClusterError(
                f"{wanted}, and the cluster has none after {seconds:g} s. "
                "Raise engine.wait_seconds if it is still growing."
            )


def _on_nodes_that_answer(needs: resources.Needs) -> dict[str, str] | None:
    """If those have room. Ray takes a minute to give up a silent one."""
    usable = resources.usable_nodes(living := resources.living_nodes())
    silent = living.keys() - usable
    has_room = resources.capacity(needs, usable.values())
    return resources.away_from(silent) if silent and has_room else None


def _outcome(
    call: Any, key: str, wait_seconds: float, stopped: threading.Event
) -> tuple[Result, dict[str, bytes]]:
    def end_a_wait(is_fault: bool) -> None:
        if is_fault and stopped.is_set():
            raise KeyboardInterrupt

    watch = open_watch(wait_seconds, end_a_wait)
    watch.begin("")  # a sweep's runs may well wait in the queue, or take long
    try:
        _watch_over(call, key, watch, stopped)
    finally:
        close_watch(watch)
    try:
        return ray.get(call)
    except ray.exceptions.RayError as error:
        cause = getattr(error, "cause", None)
        if stopped.is_set():
            raise KeyboardInterrupt from None
        if isinstance(cause, InputError):
            raise cause from None
        if isinstance(error, ray.exceptions.RayTaskError):
            raise
        raise ProcessLost(f"{error}".partition("\n")[0]) from error


def _watch_over(call: Any, key: str, watch: Watch, stopped: threading.Event) -> None:
    """Until the task has ended. It says under `key` where it runs, once it does."""
    place, is_cancelled, asked_at = None, False, time.monotonic()
    while not ray.wait([call], timeout=LOOK_SECONDS)[0]:
        if stopped.is_set() and not is_cancelled:
            ray.cancel(call)  # arrives as Ctrl-C, which the solver answers with a checkpoint
            is_cancelled = True
        if not place and time.monotonic() - asked_at >= watch.period:
            asked_at = time.monotonic()
            if said := watch.ask(internals.take_from_the_head, key):
                place = Whereabouts(*json.loads(said))
                watch.add(f"a run on {place.host}", (place.ip, place.port))
        try:
            watch.look()
        except ProcessLost:  # it holds its CPU, and might wake up to write checkpoints
            assert place
            there = NodeAffinitySchedulingStrategy(place.node, soft=False)
            ray.wait(
                [_end.options(scheduling_strategy=there).remote(place)], timeout=ENDING_SECONDS
            )
            ray.cancel(call, force=True)
            raise


@ray.remote(num_cpus=0, max_retries=0)
def _end(place: Whereabouts) -> None:
    with contextlib.suppress(psutil.Error):
        if (process := psutil.Process(place.pid)).create_time() == place.created:
            process.kill()


@functools.cache
def _whereabouts() -> Whereabouts:
    node, process = ray.get_runtime_context().get_node_id(), psutil.Process()
    address = ray.util.get_node_ip_address(), own_port()
    return Whereabouts(this_host(), node, *address, process.pid, process.create_time())


def _solve_watched(key: str, *arguments: Any) -> Any:
    compile_notices.send_to_the_user()
    internals.leave_at_the_head(key, json.dumps(_whereabouts()).encode())
    try:
        return _solve_in_task(*arguments)
    finally:
        internals.take_from_the_head(key)


def _solve_in_task(
    solve: Callable[..., Result],
    problem: Problem,
    method: Method,
    pickled: bytes,
    home_node: str,
    checkpoints: dict[str, bytes],
) -> tuple[Result, dict[str, bytes]]:
    """Away from the command's node, checkpoints travel with the call and with its answer."""
    always_use_numba()  # as in the sweep's own process
    options = cloudpickle.loads(pickled)
    logging.getLogger("rayrbc").setLevel(logging.ERROR)  # the result's notes say the same
    folder = Path(options["checkpoint"])
    with threadpool_limits(options["engine"].threads):
        if ray.get_runtime_context().get_node_id() == home_node and folder.is_dir():
            resume = any(folder.glob(CHECKPOINTS))  # also true when a lost task is made again
            return solve(problem, method, **options | {"resume": resume}), {}
        with tempfile.TemporaryDirectory() as scratch:
            _write_checkpoints(Path(scratch), checkpoints)
            options |= {"checkpoint": scratch, "resume": bool(checkpoints)}
            result = solve(problem, method, **options)
            return result, _read_checkpoints(Path(scratch))


@ray.remote
def _on_cpus(*arguments: Any) -> Any:
    return _solve_watched(*arguments)


@ray.remote(max_calls=1)
def _on_a_gpu(*arguments: Any) -> Any:
    """CUDA stays with the first GPU that a process sees, so this one serves no other run."""
    return _solve_watched(*arguments)


def _read_checkpoints(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.glob(CHECKPOINTS)}


def _write_checkpoints(folder: Path, checkpoints: dict[str, bytes]) -> None:
    for name, content in checkpoints.items():
        (folder / name).write_bytes(content)
