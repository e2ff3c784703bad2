"""Joining a Ray cluster, or starting one that stays on this machine."""

import atexit
import functools
import inspect
import ipaddress
import logging
import os
import secrets
import shutil
import signal
import site
import socket
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import ray

from rayrbc.core.cores import usable_cpus
from rayrbc.core.errors import ClusterError
from rayrbc.engines.ray import internals
from rayrbc.engines.ray.reaper import reap_with_this_process
from rayrbc.engines.settings import named_cluster

# Task events only feed a dashboard. If a signal has ended Ray, waiting to send them takes 5 s.
QUICK_EXIT = {"RAY_task_events_shutdown_flush_timeout_ms": "100"}
HEAD_PORT, CLIENT_PORT = 6379, 10001  # Ray's defaults; the second is for `ray://`
# Caches of compiled code and fonts, and keys to object storage, would follow Ray to its own home.
IN_THE_HOME = {
    "AWS_CONFIG_FILE": "~/.aws/config",
    "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials",
    "CLOUDSDK_CONFIG": "~/.config/gcloud",
    "XDG_CACHE_HOME": "~/.cache",
    "CUPY_CACHE_DIR": "~/.cupy/kernel_cache",
    "CUDA_CACHE_PATH": "~/.nv/ComputeCache",
}

CLIENT_TRIES = 3
LONGEST_TEMPORARY_PATH = 32  # bytes; a socket's path has at most 103, and Ray adds up to 71

is_headless = False  # as the last run found it; `ray.shutdown` would then wait for a minute
_connecting = threading.RLock()
_embedded_address: str | None = None
_joined: dict[str, str] = {}  # for each address that was joined, the address of its head


def loopback_environment(home: Path) -> dict[str, str]:
    """Variables under which Ray binds to loopback and contacts nothing outside.

    Even with usage statistics off, Ray asks cloud metadata addresses where it runs, unless its
    home holds a `ray_bootstrap_config.yaml`. So it gets `home`, where its token goes too.
    """
    home.mkdir(parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    kept = {key: os.environ.get(key) or os.path.expanduser(at) for key, at in IN_THE_HOME.items()}
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # packages installed with --user stay visible
        **kept,
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def connect(address: str | None = None) -> None:
    """Use the Ray that this process already has, else the named cluster, else an embedded one.

    An embedded cluster serves later runs too, and ends with this process. A process has one Ray,
    so an address of another is refused.
    """
    with _connecting:
        if ray.is_initialized():
            _check_in_use(address)
            return
        with _sigterm_handler_kept(), internals.without_uv_upload():
            if address := named_cluster(address):
                _join(address)
            else:
                _on_a_lasting_thread(_start_embedded)


def is_embedded() -> bool:
    """Whether the cluster in use is one that `connect` started."""
    return bool(ray.is_initialized() and ray.get_runtime_context().gcs_address == _embedded_address)


def head_address() -> tuple[str, int]:
    host, port = _endpoint(ray.get_runtime_context().gcs_address)
    return str(host), port


def would_be_embedded(address: str | None) -> bool:
    """Whether `connect` would lead to an embedded cluster."""
    return is_embedded() if ray.is_initialized() else not named_cluster(address)


def _check_in_use(address: str | None) -> None:
    head = ray.get_runtime_context().gcs_address
    if is_embedded():
        address, in_use = named_cluster(address), "an embedded Ray"
        fits = address in (None, head)
    else:
        in_use = f"the Ray cluster at {head}"
        fits = not address or _leads_to(address, head)
    if not fits:
        raise ClusterError(
            f"Cannot use the Ray cluster at {address}: this process already uses {in_use}. "
            "Give that cluster a process of its own, or leave the address out."
        )


def _leads_to(address: str, head: str) -> bool:
    """Whether an address names the cluster that has this head."""
    if address == "local":
        return head not in _joined.values()
    # Behind a forwarded port or a load balancer, only the address that was joined can tell.
    if address in ("auto", internals.client_address()) or _joined.get(address) == head:
        return True
    with suppress(OSError, ValueError):
        (head_host, head_port), (host, port) = _endpoint(head), _endpoint(address)
        with socket.create_connection((host, port), timeout=10) as connection:
            reached = connection.getpeername()[0]
        if ipaddress.ip_address(reached).is_loopback:  # which Ray takes for this node's address
            reached = ray.util.get_node_ip_address()
        return head_host in (host, reached) and (port == head_port or address.startswith("ray:"))
    return False


def _endpoint(address: str) -> tuple[str | None, int]:
    target = urlsplit(address if "://" in address else f"//{address}")
    return target.hostname, target.port or (CLIENT_PORT if target.scheme == "ray" else HEAD_PORT)


def _on_a_lasting_thread(start: Callable[[], None]) -> None:
    """Linux ends Ray's processes when the thread that started them ends."""
    if threading.current_thread() is threading.main_thread():
        return start()
    started: Future[None] = Future()

    def start_and_stay() -> None:
        try:
            start()
        except BaseException as error:
            return started.set_exception(error)
        started.set_result(None)
        threading.Event().wait()

    threading.Thread(target=start_and_stay, name="owner of embedded Ray", daemon=True).start()
    return started.result()


def _start_embedded() -> None:
    global _embedded_address
    internals.keep_on_loopback()
    variables = loopback_environment(_private_home()) | _short_temporary_path() | QUICK_EXIT
    with _environment(variables), internals.lean_start():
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
    if "wait_for_processes" in inspect.signature(ray.shutdown).parameters:  # not in Ray 2.52
        atexit.register(ray.shutdown, wait_for_processes=True)


def _join(address: str) -> None:
    try:
        if address != "auto":  # Ray itself would retry a wrong address for minutes
            socket.create_connection(_endpoint(address), timeout=10).close()
        if not (address.startswith("ray://") or _is_a_node()):  # Ray would wait in silence
            raise RuntimeError(
                f"{socket.gethostname()} is not one of its nodes. Run the command on a node, "
                "submit it as a job, or use Ray's client, as engine.address=ray://HOST."
            )
        lacks_a_port = address.startswith("ray://") and not urlsplit(address).port  # Ray adds none
        _init(f"{address}:{CLIENT_PORT}" if lacks_a_port else address, CLIENT_TRIES)
        _joined[address] = ray.get_runtime_context().gcs_address
    except (OSError, ValueError, RuntimeError, ray.exceptions.AuthenticationError) as error:
        cause = " ".join(str(error).split())
        remedy = ". Use the cluster's versions, or submit a job." * ("Version mismatch" in cause)
        raise ClusterError(f"Cannot join the Ray cluster at {address}: {cause}{remedy}") from error


def _is_a_node() -> bool:
    names = (process.info["name"] for process in psutil.process_iter(["name"]))
    return any(name in ("raylet", "raylet.exe") for name in names)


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
    home = tempfile.mkdtemp(prefix="rayrbc-", dir="/tmp" if _long_temporary_folder() else None)
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    token = Path(home, ".ray", "auth_token")  # Ray would make one too, but print a line about it
    token.parent.mkdir(mode=0o700)
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32))
    return Path(home)


def _long_temporary_folder() -> Path | None:
    """The folder for Ray's files, if the paths of sockets in it would be too long."""
    folder = Path(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()).absolute()
    return folder if os.name == "posix" and len(bytes(folder)) > LONGEST_TEMPORARY_PATH else None


def _short_temporary_path() -> dict[str, str]:
    """Through a link, so that logs and spilled data still go where the user wants them."""
    if not (folder := _long_temporary_folder()):
        return {}
    folder.mkdir(parents=True, exist_ok=True)
    link = _private_home() / "tmp"
    link.unlink(missing_ok=True)
    link.symlink_to(folder)
    return {"RAY_TMPDIR": str(link)}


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
