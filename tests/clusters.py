"""Real Ray clusters for tests, in child processes and on loopback only."""

import json
import os
import queue
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from rayrbc.engines.ray.cluster import loopback_environment

START_SECONDS = 120
OBJECT_STORE_BYTES = 200_000_000


class Node:
    """Some processes that a test started, and all below them."""

    def __init__(self, pids):
        self._roots = [psutil.Process(pid) for pid in pids]

    def processes(self):
        """The node's processes, its workers and actors among them."""
        found = set()
        for root in self._roots:
            with suppress(psutil.NoSuchProcess):
                found |= {root, *root.children(recursive=True)}
        return found

    def kill(self):
        """End them all at once, as a power cut would."""
        frozen = set()
        while running := self.processes() - frozen:  # so that none starts another meanwhile
            for process in running:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
            frozen |= running
        for process in frozen:
            with suppress(psutil.NoSuchProcess):
                process.kill()


@dataclass(frozen=True)
class Cluster:
    address: str
    environment: dict[str, str]
    """The whole environment for a child process that uses the cluster, with its token."""
    head: Node
    workers: tuple[Node, ...] = ()
    jobs_address: str | None = None
    """For `ray job submit`."""
    client_address: str | None = None
    grow: Callable[[], None] | None = None
    """Has the next of the `late_nodes` join, as an autoscaler would."""


@contextmanager
def running_cluster(head_cpus=2, worker_cpus=(), dashboard=False, late_nodes=()):
    """A head, and one more node for each entry of `worker_cpus`. Jobs need the `dashboard`."""
    with ExitStack() as stack:
        # Not pytest's folder: the paths of Ray's sockets have to be short.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        environment = _environment(folder)
        port, dashboard_port, client_port = _free_ports(3)
        head = {
            "num_cpus": head_cpus,
            "temp_dir": str(folder),
            "include_dashboard": dashboard,
            "dashboard_host": "127.0.0.1",
            "dashboard_port": dashboard_port,
        }
        if worker_cpus:
            # Bound to loopback, `ray start` offers only a head. So use `ray.cluster_utils`.
            nodes = [head | {"gcs_server_port": port}, *({"num_cpus": n} for n in worker_cpus)]
            command = [
                "-m",
                "tests.clusters",
                json.dumps([nodes, late_nodes]),
                folder / "pids.json",
            ]
            server = stack.enter_context(_child(command, environment, folder))
            pids = json.loads((folder / "pids.json").read_text())
        else:
            options = _node_options(head | {"port": port, "ray_client_server_port": client_port})
            command = ["-m", "ray.scripts.scripts", "start", "--head", "--block"]
            command += [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
            pids = [[stack.enter_context(_child(command, environment, folder))]]
        head_node, *workers = map(Node, pids)
        yield Cluster(
            address=(address := f"127.0.0.1:{port}"),
            environment=environment | {"RAY_ADDRESS": address},
            head=head_node,
            workers=tuple(workers),
            jobs_address=f"http://127.0.0.1:{dashboard_port}" if dashboard else None,
            client_address=None if worker_cpus else f"ray://127.0.0.1:{client_port}",
            grow=(lambda: os.kill(server, signal.SIGUSR1)) if late_nodes else None,
        )


@contextmanager
def _child(arguments, environment, folder):
    log = folder / "start.log"
    with (
        log.open("w") as output,
        subprocess.Popen(
            [sys.executable, *arguments],
            env=environment,
            cwd=Path(__file__).parents[1],
            stdout=output,
            stderr=subprocess.STDOUT,
        ) as child,
    ):
        everything = Node([child.pid])
        try:
            deadline = time.monotonic() + START_SECONDS
            while "Ray runtime started" not in log.read_text():
                if child.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"Ray did not start:\n{log.read_text()}")
                time.sleep(0.1)
            yield child.pid
        finally:
            everything.kill()


def _node_options(options):
    any_free_port = ("dashboard_agent_listen_port", "min_worker_port", "max_worker_port")
    common = {"node_ip_address": "127.0.0.1", "object_store_memory": OBJECT_STORE_BYTES}
    return options | common | dict.fromkeys(any_free_port, 0)


def _environment(folder):
    (folder / "ray").mkdir()  # ray.cluster_utils expects it below RAY_TMPDIR
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    return {
        **inherited,
        **loopback_environment(folder / "home"),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONUNBUFFERED": "1",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_health_check_period_ms": "1000",  # gives a dead node up sooner
        "RAY_TMPDIR": str(folder),  # or Ray would note this cluster as the user's current one
    }


def _free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]


def _serve_nodes(nodes, pids_file):
    from ray.cluster_utils import Cluster as LocalNodes

    cluster, (first, late) = LocalNodes(), json.loads(nodes)
    asked = queue.SimpleQueue()
    signal.signal(signal.SIGUSR1, lambda *_: asked.put(None))
    started = [cluster.add_node(**_node_options(options)) for options in first]
    pids = [[process.pid for _, process in node.live_processes()] for node in started]
    Path(pids_file).write_text(json.dumps(pids))
    print("Ray runtime started")
    for options in late:
        asked.get()
        cluster.add_node(**_node_options(options))
    signal.pause()


if __name__ == "__main__":
    if os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") != "0":
        sys.exit("Only `running_cluster` runs this, in an environment that keeps Ray local.")
    _serve_nodes(*sys.argv[1:])
