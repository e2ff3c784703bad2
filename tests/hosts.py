"""A Ray cluster of several hosts on this machine, with a network that can be made to fail.

Each host is a set of Linux namespaces: its own address, name, processes and private folder. Its
only interface leads to a router in this process, which knows no way out.
"""

import fcntl
import functools
import heapq
import itertools
import os
import pickle
import random
import secrets
import select
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import cloudpickle
import psutil

from rayrbc.engines.ray.cluster import HEAD_PORT, loopback_environment
from rayrbc.engines.ray.internals import lean_start
from tests.clusters import OBJECT_STORE_BYTES, Node

ROOT = Path(__file__).parents[1]
FIRST_ADDRESS = 10  # host 0 is 10.77.0.10
RAYS_PORTS = range(HEAD_PORT, 11_000)  # below those that the kernel hands out
NAMESPACES = ["--net", "--mount", "--uts", "--pid"]
TUNSETIFF, IFF_TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
# It ends with its input, and the kernel then ends all the host's processes.
FIRST_PROCESS = """
hostname "$0"; mount --bind "$1/$0" "$1/local"; mount --bind "$1/hosts" /etc/hosts
mount -t tmpfs none /dev/shm; ip link set lo up; echo; cat; true
"""


@functools.cache
def is_possible():
    """It takes Linux, iproute2, and the rights of root."""
    with suppress(OSError):
        trial = ["unshare", *NAMESPACES, "--fork", "ip", "tuntap", "add", "mode", "tun"]
        return not subprocess.run(trial, capture_output=True).returncode
    return False


class Router:
    """Passes packets between the hosts, which go by number. A dropped one resets nothing."""

    def __init__(self, devices):
        self._devices, self._random, self._is_open = devices, random.Random(0), True
        self.heal()
        self._thread = threading.Thread(target=self._route, daemon=True)
        self._thread.start()

    def heal(self):
        self._cut, self._poor, self._firewalled = set(), {}, set()

    def partition(self, one, other):
        self._cut |= {(one, other), (other, one)}

    def silence(self, host):
        for other in range(len(self._devices)):
            self.partition(host, other)

    def degrade(self, host, delay=0.0, loss=0.0):
        """Each packet to or from the host takes `delay` seconds, and a share of them is lost."""
        self._poor[host] = delay, loss

    def firewall(self, host):
        """Let connections in on Ray's own ports only."""
        self._firewalled.add(host)

    def close(self):
        self._is_open = False
        self._thread.join()

    def _route(self):
        queue, order, devices = [], itertools.count(), list(self._devices)
        while self._is_open:
            pause = max(queue[0][0] - time.monotonic(), 0) if queue else 0.1
            for device in select.select(devices, [], [], pause)[0]:
                try:
                    packet = os.read(device, 2**16)
                except OSError:  # its host has ended
                    devices.remove(device)
                    continue
                ends = self._devices.index(device), packet[19] - FIRST_ADDRESS
                if self._passes(packet, *ends):
                    delay = sum(self._poor.get(end, (0, 0))[0] for end in ends)
                    heapq.heappush(queue, (time.monotonic() + delay, next(order), ends[1], packet))
            while queue and queue[0][0] <= time.monotonic():
                *_, to, packet = heapq.heappop(queue)
                with suppress(OSError):
                    os.write(self._devices[to], packet)

    def _passes(self, packet, source, to):
        if packet[0] != 0x45 or to not in range(len(self._devices)) or (source, to) in self._cut:
            return False  # the first byte is that of plain IPv4
        opens = packet[9] == 6 and packet[33] & 0x12 == 0x02  # TCP, with SYN but no ACK
        if opens and to in self._firewalled and int.from_bytes(packet[22:24]) not in RAYS_PORTS:
            return False
        return all(self._random.random() >= self._poor.get(end, (0, 0))[1] for end in (source, to))


class Host:
    """What it sees as `Hosts.local` is `folder` from outside. All other files are shared."""

    def __init__(self, number, base, environment, stack):
        self.number, self.name, self.address = number, f"host{number}", address_of(number)
        self.folder, self._local, self._started = base / self.name, base / "local", []
        self.environment = environment | loopback_environment(self.folder / "home")
        command = ["unshare", *NAMESPACES, "--fork", "--kill-child", "--mount-proc", "bash", "-ec"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = subprocess.Popen([*command, FIRST_PROCESS, self.name, base], **pipes)
        stack.enter_context(holder)
        stack.callback(self._end, holder)
        assert holder.stdout.readline()
        [self._first] = psutil.Process(holder.pid).children()
        self.device = os.open("/dev/net/tun", os.O_RDWR)
        stack.callback(os.close, self.device)
        request = struct.pack("16sH22x", b"rayrbc%d", IFF_TUN_WITHOUT_HEADER)
        name = fcntl.ioctl(self.device, TUNSETIFF, request)[:16].rstrip(b"\0").decode()
        subprocess.run(["ip", "link", "set", name, "netns", str(self._first.pid)], check=True)
        up = f"ip address add {self.address}/24 dev {name}; ip link set {name} mtu 60000 up"
        assert not self.start(["sh", "-ec", up]).wait()
        self._own = self.processes(everything=True)

    def start(self, command, env=None, **options):
        """A `Popen` of the command on this host. Signal it with `send`."""
        enter = ["nsenter", f"--target={self._first.pid}", *NAMESPACES, f"--wd={ROOT}"]
        environment = self.environment | (env or {})
        self._started.append(subprocess.Popen([*enter, *command], env=environment, **options))
        return self._started[-1]

    def send(self, started, number=signal.SIGINT):
        psutil.Process(started.pid).children()[0].send_signal(number)

    def processes(self, everything=False):
        running = [started.pid for started in self._started if started.poll() is None]
        found = Node([self._first.pid, *running]).processes()
        found = {process for process in found if process.pid not in running}
        return found if everything else found - self._own

    def start_ray(self, cpus=1):
        """Host 0 is the head. Returns once the node has joined."""
        head = ["--head", f"--port={HEAD_PORT}", "--include-dashboard=false"]
        words = head if self.number == 0 else [f"--address={address_of(0)}:{HEAD_PORT}"]
        words += [f"--num-cpus={cpus}", f"--node-ip-address={self.address}"]
        words += [f"--object-store-memory={OBJECT_STORE_BYTES}", "--include-log-monitor=false"]
        words += ["--node-manager-port=6380", "--object-manager-port=6381"]
        words += ["--min-worker-port=10002", f"--max-worker-port={RAYS_PORTS[-1]}"]
        with (log := self.folder / "start.log").open("w") as output:
            command = [sys.executable, "-m", "tests.hosts", "start", *words]
            if self.start(command, stdout=output, stderr=output).wait():
                raise RuntimeError(f"Ray did not start on {self.name}:\n{log.read_text()}")

    def kill(self):
        """End all that runs here, Ray too. Silence the host first, or its peers hear of it."""
        while living := [p for p in self.processes() if _is_alive(p)]:
            for process in living:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            time.sleep(0.01)

    def program(self):
        return closing(Program(self))

    def _end(self, holder):
        holder.stdin.close()
        for started in self._started:
            started.wait()


class Program:
    """A process on a host to call functions in. Share it, since each starts actors of its own."""

    def __init__(self, host):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.host, self._turns = host, ThreadPoolExecutor(1)
        self.process = host.start([sys.executable, "-m", "tests.hosts", "serve"], **pipes)

    def submit(self, function, *arguments, **options):
        """Returns a future."""
        return self._turns.submit(self._call, functools.partial(function, *arguments, **options))

    def _call(self, call):
        cloudpickle.dump(call, self.process.stdin)
        self.process.stdin.flush()
        answer, error = pickle.load(self.process.stdout)
        if error:
            raise error
        return answer

    def close(self):
        with suppress(psutil.Error, IndexError):
            self.host.send(self.process, signal.SIGKILL)
        self._turns.shutdown()
        self.process.communicate()


class Hosts(list):
    """The hosts, with their `router`, and the path `local` at which each has its own folder."""


def address_of(number):
    return f"10.77.0.{FIRST_ADDRESS + number}"


@contextmanager
def running_hosts(cpus=(1, 1, 1), **variables):
    """A host for each entry, with a Ray node of so many CPUs, or with none for `None`."""
    with ExitStack() as stack:
        # Not pytest's folder: the paths of Ray's sockets have to be short.
        base = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        (local := base / "local").mkdir()
        names = "".join(f"{address_of(number)} host{number}\n" for number in range(len(cpus)))
        (base / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        environment = _environment(local) | variables
        hosts = Hosts(Host(n, base, environment, stack) for n in range(len(cpus)))
        for host in hosts:
            del host.environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"]  # it has its own address
        hosts.local = local
        hosts.router = stack.enter_context(closing(Router([host.device for host in hosts])))
        nodes = [
            (host, count) for host, count in zip(hosts, cpus, strict=True) if count is not None
        ]
        with ThreadPoolExecutor() as starting:
            for together in (nodes[:1], nodes[1:]):
                list(starting.map(lambda node: Host.start_ray(*node), together))
        yield hosts


def _environment(local):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    return inherited | {
        "AWS_EC2_METADATA_DISABLED": "true",
        "PYTHONUNBUFFERED": "1",
        "RAY_ADDRESS": f"{address_of(0)}:{HEAD_PORT}",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _token(),
        "RAY_TMPDIR": str(local),
        "RAY_enable_worker_prestart": "0",
        "RAY_agent_register_timeout_ms": "120000",  # for a busy machine
        "RAY_raylet_start_wait_time_s": "120",
    }


@functools.cache
def _token():
    return secrets.token_hex(32)


def _is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def _serve():
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while call := pickle.load(sys.stdin.buffer):
        try:
            answer = call(), None
        except BaseException as error:
            error.add_note(traceback.format_exc())
            answer = None, error
        cloudpickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    if not Path.home().joinpath("ray_bootstrap_config.yaml").exists():
        sys.exit("Only a `Host` runs this, in an environment that keeps Ray local.")
    if sys.argv[1] == "serve":
        _serve()
    from ray.scripts.scripts import main

    os.environ.pop("RAY_ADDRESS")
    with lean_start():
        main()
