"""A whole run as one Ray task."""

import contextlib
import logging
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ray
from ray import cloudpickle
from threadpoolctl import threadpool_limits

from rayrbc.core.errors import ClusterError, InputError
from rayrbc.core.result import Result
from rayrbc.engines.ray import cluster, resources
from rayrbc.engines.ray.user_code import refusing_the_unsendable
from rayrbc.protocol import Method, Problem

CHECKPOINTS = "checkpoint-*.npz"


def solve_as_task(
    solve: Callable[..., Result],
    problem: Problem,
    method: Method,
    options: dict[str, Any],
    needs: resources.Needs,
    stopped: threading.Event,
) -> Result:
    """The task waits in Ray's queue, where an autoscaler sees what it needs."""
    engine, folder = options["engine"], Path(options["checkpoint"])
    if cluster.is_embedded() and needs.gpus > resources.total("GPU"):
        raise ClusterError("engine.device=cuda needs a GPU, and this machine has none.")
    task: Any = _on_a_gpu if needs.gpus else _on_cpus
    task = task.options(num_cpus=needs.cpus, num_gpus=needs.gpus, max_retries=engine.restarts)
    home_node = ray.get_runtime_context().get_node_id()
    with refusing_the_unsendable():
        pickled, checkpoints = cloudpickle.dumps(options), _read_checkpoints(folder)
        call = task.remote(solve, problem, method, pickled, home_node, checkpoints)
    if needs != resources.Needs():  # any node that joins has one CPU, so that is awaited for good
        _wait_for_a_node(call, needs, engine.wait_seconds, stopped)
    result, checkpoints = _outcome(call, stopped)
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


def _outcome(call: Any, stopped: threading.Event) -> tuple[Result, dict[str, bytes]]:
    cancelled = False
    while not ray.wait([call], timeout=0.2)[0]:
        if stopped.is_set() and not cancelled:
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


@ray.remote
def _on_cpus(*arguments: Any) -> Any:
    return _solve_in_task(*arguments)


@ray.remote(max_calls=1)
def _on_a_gpu(*arguments: Any) -> Any:
    """CUDA stays with the first GPU that a process sees, so this one serves no other run."""
    return _solve_in_task(*arguments)


def _read_checkpoints(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.glob(CHECKPOINTS)}


def _write_checkpoints(folder: Path, checkpoints: dict[str, bytes]) -> None:
    for name, content in checkpoints.items():
        (folder / name).write_bytes(content)
