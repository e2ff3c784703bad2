"""Real Ray clusters for tests, in child processes and on loopback only."""

import itertools
import json
import multiprocessing
import os
import random
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import psutil

from rayrbc.engines.ray.cluster import loopback_environment
from rayrbc.engines.ray.internals import lean_start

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

    def has_id(self, node_id):
        return any(f"--node_id={node_id}" in root.cmdline() for root in self._roots)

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
    workers: tuple[Node, ...]
    jobs_address: str
    """For `ray job submit`. It and Ray's client answer only with the `dashboard`."""
    client_address: str
    folder: Path

    def demands(self):
        """What an autoscaler would see: the bundles of each task or reservation that waits."""
        return json.loads((self.folder / "demands.json").read_text())

    def grow(self, **resources):
        """Have a node join, as an autoscaler would."""
        _publish(self.folder / f"wanted-{secrets.token_hex(4)}.json", resources)

    @contextmanager
    def program(self):
        """A process to call functions in. Share it, since each starts workers of its own."""
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as program:
            with mock.patch.dict(os.environ, self.environment, clear=True):
                started = program.submit(os.getpid)
            program.pid = started.result()
            everything = Node([program.pid])
            try:
                yield program
            finally:
                everything.kill()


@contextmanager
def running_cluster(head_cpus=2, worker_cpus=(), dashboard=False, grows=False):
    """A head, and one more node for each entry of `worker_cpus`. Jobs need the `dashboard`."""
    with ExitStack() as stack:
        # Not pytest's folder: the paths of Ray's sockets have to be short.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        environment = _environment(folder)
        port, dashboard_port, client_port, agent_port = _free_ports(4)
        head = {
            "num_cpus": head_cpus,
            "temp_dir": str(folder / "ray"),  # where its address is noted, for a job to find
            "gcs_server_port": port,
            "include_dashboard": dashboard,
            "dashboard_host": "127.0.0.1",
            "dashboard_port": dashboard_port,
            "dashboard_agent_listen_port": agent_port,  # with 0, Ray 2.52 announces a wrong one
            "ray_client_server_port": client_port if dashboard else None,
            "no_monitor": True,
        }
        nodes = [head, *({"num_cpus": cpus} for cpus in worker_cpus)]
        command = ["-m", "tests.clusters", json.dumps([nodes, grows]), folder]
        stack.enter_context(_child(command, environment, folder))
        head_node, *workers = map(Node, json.loads((folder / "pids.json").read_text()))
        yield Cluster(
            address=(address := f"127.0.0.1:{port}"),
            environment=environment | {"RAY_ADDRESS": address},
            head=head_node,
            workers=tuple(workers),
            jobs_address=f"http://127.0.0.1:{dashboard_port}",
            client_address=f"ray://127.0.0.1:{client_port}",
            folder=folder,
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
    common = {
        "node_ip_address": "127.0.0.1",
        "object_store_memory": OBJECT_STORE_BYTES,
        "include_log_monitor": False,
    }
    return dict.fromkeys(any_free_port, 0) | options | common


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
        "RAY_enable_worker_prestart": "0",  # most would never be used
        "RAY_idle_worker_killing_time_threshold_ms": "600000",  # the next test needs them
        "RAY_health_check_period_ms": "1000",  # gives a dead node up sooner
        "RAY_TMPDIR": str(folder),  # or Ray would note this cluster as the user's current one
    }


def _free_ports(count):
    """Below those that the kernel hands out, so that no connection takes one meanwhile."""
    ports = random.SystemRandom().sample(range(20_000, 32_000), 100)
    return list(itertools.islice(filter(_is_free, ports), count))


def _is_free(port):
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def _serve_nodes(nodes, folder):
    """Bound to loopback, `ray start` offers only a head. So this uses `ray.cluster_utils`."""
    from ray.cluster_utils import Cluster as LocalNodes

    cluster, (first, grows), folder = LocalNodes(), json.loads(nodes), Path(folder)
    with _only_the_jobs_server() if first[0]["include_dashboard"] else lean_start():
        started = [cluster.add_node(**_node_options(options)) for options in first]
        pids = [[process.pid for _, process in node.live_processes()] for node in started]
        _publish(folder / "pids.json", pids)
        _publish(folder / "demands.json", [])
        print("Ray runtime started")
        while grows:
            for wanted in folder.glob("wanted-*.json"):
                cluster.add_node(**_node_options(json.loads(wanted.read_text())))
                wanted.unlink()
            _publish(folder / "demands.json", _demands(started[0].get_gcs_client()))
            time.sleep(0.2)
    signal.pause()


def _publish(file, content):
    file.with_suffix(".partial").write_text(json.dumps(content))
    file.with_suffix(".partial").replace(file)


def _only_the_jobs_server():
    """Each other part of the dashboard would be a process that takes seconds to start."""
    from ray._private import services

    def start(command, kind, *, start=services.start_ray_process, **options):
        return start(
            command + ["--modules-to-load=JobHead,NodeHead"] * (kind == "dashboard"),
            kind,
            **options,
        )

    return mock.patch.object(services, "start_ray_process", start)


def _demands(gcs):
    from ray.autoscaler.v2.sdk import get_cluster_resource_state

    state = get_cluster_resource_state(gcs)
    tasks = [[one.request] for one in state.pending_resource_requests]
    groups = [one.requests for one in state.pending_gang_resource_requests]
    return [[dict(one.resources_bundle) for one in bundles] for bundles in tasks + groups]


if __name__ == "__main__":
    if os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") != "0":
        sys.exit("Only `running_cluster` runs this, in an environment that keeps Ray local.")
    _serve_nodes(*sys.argv[1:])
