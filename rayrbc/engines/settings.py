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

    Each argument is also a key of the command, such as `engine.workers`. docs/clusters.md says how
    to choose among them. In `sync` mode and with the same method and sampling, the iterates do not
    depend on the workers or threads, up to rounding. The exception is `sdca`. But the default
    method and sampling may depend on them.

    If no cluster is named, rayrbc starts an embedded Ray, which runs on this machine and ends with
    the program. It listens on loopback only and has no dashboard. It gets a temporary home folder,
    so that it does not query cloud metadata addresses, but caches of compiled code stay in your own
    home. Its logs go to `ray/` in `RAY_TMPDIR` or `TMPDIR`.

    On any cluster, the workers free their data and CPUs after a run, and stay alive for 15 seconds
    in case the program solves again. Under `uv run`, Ray would upload the current folder. rayrbc
    turns that off, unless you set `RAY_ENABLE_UV_RUN_RUNTIME_ENV=1`.

    A process that misses its heartbeats is named in a warning after 6 seconds, and counts as lost
    after 20. So does one that has not started after two minutes. During a failure, Ctrl-C and
    `max_seconds` take effect after 6 seconds, or after 20 if the fault lies between two workers.
    While a worker computes for long, a line is logged every 25 seconds, at the level `INFO`.

    Under `simulated`, `seconds` and `max_seconds` refer to the simulated clock. The set-up time
    includes sending the data, but not starting Ray. A worker with one thread is timed by its CPU
    time. More threads than this machine has cores are not simulated.

    Under `async`, the history has the columns `staleness_mean` and `staleness_max`. With `delays`,
    it has `delay_mean` and `delay_max`, the seconds that updates took. These columns cover the
    updates since the previous row, so `record_every=1` shows each update. With both `async` and
    `delays`, the column `worker` says which worker replied last.

    With `delays`, an update takes the same time for any number of blocks, and `latency` and
    `bandwidth` add the time of its messages. If the mode is also `async`, an update uses the shared
    values as they were when it began, and its own blocks as they are when it ends. Every worker
    replies at least once between two convergence tests. If a test waits for unfinished updates,
    they may exceed the budget by one round each. Resuming with another number of workers discards
    unfinished updates.

    Args:
        name: `local` runs in this process, `ray` on Ray's workers, and `simulated` runs all workers
            in this process and predicts their time. `auto` is `ray` if you name a cluster, several
            workers or a mode other than `sync`, and `local` otherwise.
        workers: The number of processes among which the problem is divided. Under `local`, this
            process computes the parts one after another. An embedded Ray has one worker per CPU by
            default, and allows up to four per CPU. On a cluster the default is one per node, which
            sends the fewest messages, or one per CPU if the problem is small or calls your own
            functions. By default, a small problem that updates one block per round is not divided.
        address: A running cluster. `HEAD:6379` works only from one of its nodes. From elsewhere,
            use `ray://HEAD`, which goes through Ray Client, by default on port 10001. Only Ray
            Client then detects the loss of the head node. The default is the cluster that this
            process already uses, then `RAY_ADDRESS`, and then an embedded Ray. Nodes need the same
            versions of Python, Ray (2.52 to 2.61) and rayrbc as this process. A node that does not
            answer is left out if the others have enough CPUs. One that cannot load rayrbc is an
            error.
        mode: How the workers' updates are combined. In `sync`, each round is one iteration of the
            method, which needs a sampling with many blocks, such as `nice`, to keep several workers
            busy. In `sweeps`, each worker makes many updates on its own copy, and the copies are
            then combined. That mode is for `rbcd`, and for `rcfa`, `arcog` and `arbc` on affine
            operators. In `async`, each update is applied as it arrives; see docs/asynchrony.md. The
            default is `sync`. But if a run has several cores and you name neither a mode nor a
            sampling, it chooses both, says so in a note, and keeps them when it is resumed.
        device: `cpu`, or `cuda` to keep the data on a GPU and compute there; see docs/gpus.md.
        gpus_per_worker: The share of a GPU that each worker reserves under `cuda`, at most 1.
        staleness: Under `async`, the most updates that may be applied while another is computed.
            The default is four times the number of workers. This is only a bound: to make updates
            late, give `delays`.
        balance: Under `async`, whether to move blocks from slow workers to fast ones.
        restarts: How many times a run may recover from a lost process without reaching a new
            checkpoint. In a parameter sweep, this also limits the retries of a run without workers.
            Such a run continues from its last checkpoint if it ran on the command's node, and
            otherwise repeats the lost attempt.
        wait_seconds: How long to wait for the workers' CPUs and GPUs, which are reserved all at
            once, or for a federated site that is missing. It is also the timeout for a head node
            that stops answering, if it is above 20. Allow some minutes if nodes have to start
            first.
        threads: The number of threads of each worker, or of the local engine. A worker reserves a
            CPU for each. Threads run compiled code and BLAS, but not your own Python functions. The
            local default is all usable cores, within the process's affinity, a container's quota,
            variables such as `OMP_NUM_THREADS`, and threadpoolctl's limits. The workers of an
            embedded Ray divide those cores among them. On a cluster the default is a node's cores,
            or 1 if you set `workers`. For small problems and in parameter sweeps it is 1. Only one
            solve in a process uses the threads at a time. A process that is forked after they have
            started uses one thread. Short rounds gain from threads only if Numba finds OpenMP
            (`libgomp`) or TBB.
        latency: Under `simulated`, the seconds that a message takes one way.
        bandwidth: Under `simulated`, the bytes that each worker can send, and receive, in a second.
        delays: Under `simulated`, each worker's seconds for an update, in place of measured times,
            so that the run repeats exactly. Give one number, a number for each worker, the name of
            a distribution (`constant`, `exponential`, `lognormal` or `pareto`), or a mapping with
            that name as `law`, and its `mean` and `shape`; see docs/asynchrony.md.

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
        if self.device == "gpu":  # the nearest name would be `cpu`
            raise InputError("Unknown engine.device 'gpu'. Did you mean 'cuda'?")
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
