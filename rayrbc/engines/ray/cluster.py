"""Joining a Ray cluster, or starting one that stays on this machine."""

import atexit
import functools
import logging
import os
import secrets
import shutil
import signal
import site
import socket
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import ray

from rayrbc.core.cores import usable_cpus
from rayrbc.core.errors import ClusterError
from rayrbc.engines.ray import internals
from rayrbc.engines.ray.reaper import reap_with_this_process
from rayrbc.engines.settings import named_cluster

# Task events only feed a dashboard. If a signal has ended Ray, waiting to send them takes 5 s.
QUICK_EXIT = {"RAY_task_events_shutdown_flush_timeout_ms": "100"}
HEAD_PORT, CLIENT_PORT = 6379, 10001  # Ray's defaults; the second is for `ray://`
# Compiled code and fonts, CuPy's kernels and CUDA's: these caches would follow Ray to its own home.
CACHES = {
    "XDG_CACHE_HOME": "~/.cache",
    "CUPY_CACHE_DIR": "~/.cupy/kernel_cache",
    "CUDA_CACHE_PATH": "~/.nv/ComputeCache",
}

CLIENT_TRIES = 3
_embedded_address: str | None = None


def loopback_environment(home: Path) -> dict[str, str]:
    """Variables under which Ray binds to loopback and contacts nothing outside.

    Even with usage statistics off, Ray asks cloud metadata addresses where it runs, unless its
    home holds a `ray_bootstrap_config.yaml`. So it gets `home`, where its token goes too.
    """
    home.mkdir(parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    caches = {name: os.environ.get(name) or os.path.expanduser(at) for name, at in CACHES.items()}
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # packages installed with --user stay visible
        **caches,
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def connect(address: str | None = None) -> None:
    """Use the Ray that this process already has, else the named cluster, else an embedded one.

    An embedded cluster serves later runs too, and ends with this process.
    """
    if ray.is_initialized():
        return
    with _sigterm_handler_kept():
        if address := named_cluster(address):
            _join(address)
        else:
            _start_embedded()


def is_embedded() -> bool:
    """Whether the cluster in use is one that `connect` started."""
    return bool(ray.is_initialized() and ray.get_runtime_context().gcs_address == _embedded_address)


def would_be_embedded(address: str | None) -> bool:
    """Whether `connect` would lead to an embedded cluster."""
    return is_embedded() if ray.is_initialized() else not named_cluster(address)


def _start_embedded() -> None:
    global _embedded_address
    internals.keep_on_loopback()
    with _environment(loopback_environment(_private_home()) | QUICK_EXIT), internals.lean_start():
        try:
            ray.init(
                address="local",
                num_cpus=usable_cpus(),
                include_dashboard=False,
                logging_level=logging.ERROR,
            )
        except Exception as error:  # on a busy machine Ray gives up, with a bare Exception
            raise ClusterError(f"Ray did not start on this machine: {error}") from error
    _embedded_address = ray.get_runtime_context().gcs_address
    reap_with_this_process(_private_home())
    atexit.register(ray.shutdown, wait_for_processes=True)


def _join(address: str) -> None:
    try:
        if address != "auto":
            # Ray itself would retry a wrong address for minutes.
            target = urlsplit(address if "://" in address else f"//{address}")
            port = target.port or (CLIENT_PORT if target.scheme == "ray" else HEAD_PORT)
            socket.create_connection((target.hostname, port), timeout=10).close()
        _init(address, CLIENT_TRIES)
    except (OSError, ValueError, RuntimeError, ray.exceptions.AuthenticationError) as error:
        cause = " ".join(str(error).split())
        remedy = ". Use the cluster's versions, or submit a job." * ("Version mismatch" in cause)
        raise ClusterError(f"Cannot join the Ray cluster at {address}: {cause}{remedy}") from error


def _init(address: str, tries: int) -> None:
    """The process that Ray forks for a client now and then dies at once, so that is tried again."""
    try:
        with _environment({"RAY_USAGE_STATS_ENABLED": "0"}), ExitStack() as if_refused:
            if_refused.callback(ray.shutdown)  # or Ray would count as started
            ray.init(address=address, logging_level=logging.ERROR)
            if_refused.pop_all()
    except OSError as error:
        if tries == 1 or "Initialization failure from server" not in str(error):
            raise
        _init(address, tries - 1)


@functools.cache
def _private_home() -> Path:
    home = tempfile.mkdtemp(prefix="rayrbc-")
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    token = Path(home, ".ray", "auth_token")  # Ray would make one too, but print a line about it
    token.parent.mkdir(mode=0o700)
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32))
    return Path(home)


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _sigterm_handler_kept() -> Iterator[None]:
    """`ray.init` replaces the handler with one that exits at once."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if callable(handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
