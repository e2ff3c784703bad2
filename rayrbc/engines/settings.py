"""Where and how a run is carried out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rayrbc.core.arrays import Device
from rayrbc.core.errors import InputError, check_choice, check_count, check_flags, check_positive
from rayrbc.engines.delays import Delays


@dataclass(frozen=True)
class Engine:
    """Where a run is carried out: in this process, on Ray's workers, or on simulated ones.

    Each argument is also a key of the command, such as `engine.workers`. docs/clusters.md says
    how to choose among them. In `sync` mode and with the same method and sampling, the iterates
    do not depend on the workers or threads, up to rounding. The exception is `sdca`.

    With no cluster named, Ray is embedded: it starts on this machine and ends with the program.
    It listens on loopback only and has no dashboard. It gets a temporary home folder, so that it
    does not query cloud metadata addresses, but caches of compiled code stay in your own. Its logs
    go to `ray/` in `RAY_TMPDIR` or `TMPDIR`. Under `uv run`, Ray does not upload the current
    folder, to any cluster, unless you set `RAY_ENABLE_UV_RUN_RUNTIME_ENV=1`. After a run, the
    actors free their data and CPUs, and wait 15 seconds for another run of the same program.

    Under `async`, the history has the columns `staleness_mean` and `staleness_max`. With `delays`,
    it has the updates' times as `delay_mean` and `delay_max`. They cover the updates since the
    previous row, so `record_every=1` shows each update. With both settings, `worker` is the worker
    that replied last.

    With `delays`, an update takes the same time for any number of blocks, and `latency` and
    `bandwidth` add the time of its messages. Under `async`, an update sees the message from when it
    began, and its blocks' own state from when it ends. Every worker replies at least once between
    two reviews. A review that waits for the updates in flight may exceed a budget by that many
    rounds. Resuming with another number of workers drops the updates in flight.

    Args:
        name: `local` runs in this process, `ray` on Ray's actors, and `simulated` runs all workers
            in this process and predicts their time. `auto` is `ray` if you name a cluster, several
            workers or a mode other than `sync`, and `local` otherwise.
        workers: The number of processes among which the problem is divided. Under `local`, the
            parts take turns in this process. An embedded Ray has one worker for each CPU by
            default, and allows up to four. A cluster has one for each node, which sends the fewest
            messages, or one for each CPU if the problem is small or calls your own functions.
            A small problem with one block in each round gets a single actor.
        address: A running cluster: `HOST:6379` from one of its nodes, or `ray://HOST` through
            Ray's client, whose port is 10001 by default. A lost head is then noticed only by that
            client. The default is the cluster that this process already uses, then `RAY_ADDRESS`,
            and then an embedded Ray. Nodes need the same versions of Python, Ray (2.52 to 2.61)
            and rayrbc as this process. A node that does not answer is left out if the others have
            room, and one that cannot load rayrbc is refused.
        mode: What a round is. In `sync`, it is the method's own iteration, which needs a sampling
            with many blocks, such as `nice`, to keep several workers busy. In `sweeps`, each worker
            makes many updates on its own copy, and these are then combined. That is for `rbcd`,
            and for `rcfa`, `arcog` and `arbc` on affine operators. In `async`, each reply is used
            as it arrives; see docs/asynchrony.md. The default is `sync`. But with several cores
            and no sampling named, the run chooses both, says so in a note, and keeps them if it is
            resumed.
        device: `cpu`, or `cuda` to keep the data on a GPU and compute there; see docs/gpus.md.
        gpus_per_worker: The share of a GPU that each worker reserves under `cuda`, at most 1.
        staleness: Under `async`, the most updates that may be applied while another is computed.
            The default is four times the number of workers. This is only a bound: to make updates
            late, give `delays`.
        balance: Under `async`, whether to move blocks from slow workers to fast ones.
        restarts: How often a run may recover from a lost process without reaching a new
            checkpoint. A sweep's run without workers is repeated this often. It continues from its
            last checkpoint if it ran on the command's node, and else from where it began.
        wait_seconds: How long to wait for the workers' CPUs and GPUs, which are reserved all at
            once, or for a federated site that is missing. A silent head node is given this long
            too, but at least 20 seconds. Allow some minutes if nodes have to start first.
        threads: The threads of each worker, each of which reserves a CPU, or of the local engine.
            They run compiled code and BLAS, but not your own Python functions. The local default
            is all usable cores, within the process's affinity, a container's quota, variables such
            as `OMP_NUM_THREADS`, and threadpoolctl's limits. Workers of an embedded Ray share
            those. On a cluster the default is a node's cores, or 1 if you name `workers`. Sweeps
            and small problems use 1. Only one solve in a process uses the threads at a time, and
            a child that is forked after they have started uses one. Short rounds gain from threads
            only if Numba finds OpenMP (`libgomp`) or TBB.
        latency: Under `simulated`, the seconds that a message takes one way.
        bandwidth: Under `simulated`, the bytes that each worker can send, and receive, in a second.
        delays: Under `simulated`, each worker's seconds for an update, in place of measured times,
            so that the run repeats exactly. Give one number, a number for each worker, the name of
            a law (`constant`, `exponential`, `lognormal` or `pareto`), or a mapping with its `law`,
            `mean` and `shape`; see docs/asynchrony.md.

    Examples:
        >>> from rayrbc import Engine, problems, solve
        >>> result = solve(problems.minimax(40), engine=Engine("simulated", workers=4))
        >>> result.status, result.engine
        ('converged', 'simulated, 4 workers')
    """

    name: str = "auto"
    workers: int | None = None
    address: str | None = None
    mode: str | None = None
    device: str | Device = "cpu"
    gpus_per_worker: float = 1.0
    staleness: int | None = None
    balance: bool = True
    restarts: int = 3
    wait_seconds: float = 20.0
    threads: int | None = None
    latency: float = 50e-6
    bandwidth: float = 25e9 / 8
    delays: float | Sequence[float] | str | Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice("engine", self.name, ("auto", "local", "ray", "simulated"))
        if self.mode is not None:
            check_choice("engine.mode", self.mode, ("sync", "sweeps", "async"))
        if not isinstance(self.device, Device):
            check_choice("engine.device", self.device, ("cpu", "cuda"))
        if self.workers is not None:
            check_count("engine.workers", self.workers)
        if self.threads is not None:
            check_count("engine.threads", self.threads)
        if self.staleness is not None:
            check_count("engine.staleness", self.staleness, least=0)
        check_flags(balance=self.balance)
        check_count("engine.restarts", self.restarts, least=0)
        check_positive("engine.wait_seconds", self.wait_seconds)
        check_positive("engine.latency", self.latency, or_zero=True)
        check_positive("engine.bandwidth", self.bandwidth)
        check_positive("engine.gpus_per_worker", self.gpus_per_worker)
        if self.gpus_per_worker > 1:
            raise InputError("A worker uses one GPU, so engine.gpus_per_worker is at most 1.")
        if self.delays is not None:
            self._check_delays()

    def _check_delays(self) -> None:
        listed = Delays.of(self.delays).workers
        if self.name != "simulated":
            raise InputError(
                "engine.delays needs engine=simulated. Real workers take their own time."
            )
        if self.mode == "sweeps":
            raise InputError("engine.delays times single updates. Use engine.mode=sync or async.")
        if not (listed or self.workers):
            raise InputError("engine.delays needs engine.workers, or a time for each worker.")
        if listed and self.workers not in (None, listed):
            raise InputError(
                f"engine.delays lists {listed} times, but engine.workers is {self.workers}."
            )


@dataclass(frozen=True)
class Cores:
    """The shape that a run takes."""

    on_ray: bool
    workers: int
    threads: int  # of each
    in_one_actor: bool = False
    is_simulated: bool = False

    @property
    def engine(self) -> str:
        return "ray" if self.on_ray else "simulated" if self.is_simulated else "local"

    @property
    def side_by_side(self) -> int:
        """Local shards take turns."""
        return 1 if self.engine == "local" else self.workers


def takes_ray(engine: Engine) -> bool:
    """On one machine threads beat actors, so `auto` takes Ray only when something calls for it."""
    if engine.name != "auto":
        return engine.name == "ray"
    several = (engine.workers or 1) > 1 or engine.mode not in (None, "sync")
    return several or named_cluster(engine.address) is not None


def in_a_sweep(engine: Engine) -> Engine:
    """Unless workers or threads are asked for, whole runs side by side use the CPUs best."""
    alone = (engine.workers or 1) == 1 and engine.mode in (None, "sync")
    alone = alone and engine.name != "simulated"
    return replace(engine, name="local" if alone else engine.name, threads=engine.threads or 1)


def named_cluster(address: str | None) -> str | None:
    """The address of the cluster that the user named, directly or through `RAY_ADDRESS`."""
    named = address or os.environ.get("RAY_ADDRESS")
    return None if named in ("", "local") else named
