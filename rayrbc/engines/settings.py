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
    """The settings of an engine. In `sync` mode none of them changes the iterates."""

    name: str = "auto"
    """`local`, `ray`, `simulated`, or `auto`: Ray when a cluster, workers or a mode are named."""
    workers: int | None = None
    """The number of shards: actors on Ray (one a CPU, or a node), else parts of this process."""
    address: str | None = None
    """A running cluster; by default the one in use, else `RAY_ADDRESS`, else an embedded one."""
    mode: str | None = None
    """`sync` rounds, local `sweeps`, or `async` updates. The default is `sync`, unless several
    cores are at hand and no sampling is named: then the run chooses both."""
    device: str | Device = "cpu"
    """`cpu` or `cuda`: where workers keep their blocks."""
    gpus_per_worker: float = 1.0
    """What each worker reserves with `cuda`; a fraction lets workers share a GPU."""
    staleness: int | None = None
    """With `async`, the most replies that may overtake one. The default is 4 for each worker."""
    balance: bool = True
    """With `async`, move blocks from slow workers to fast ones."""
    restarts: int = 3
    """How often in a row a run may recover from a lost actor, with no new checkpoint between."""
    wait_seconds: float = 20.0
    """How long to wait for CPUs and GPUs, or a silent head. Raise it for a cluster that grows."""
    threads: int | None = None
    """Of each worker, or of the local engine; by default its share of the usable cores."""
    latency: float = 50e-6
    """Under `simulated`, the seconds that a message takes one way."""
    bandwidth: float = 25e9 / 8
    """Under `simulated`, the bytes a second that each worker can send, and receive."""
    delays: float | Sequence[float] | str | Mapping[str, Any] | None = None
    """Under `simulated`, each worker's seconds for an update, in place of measured ones: constants,
    the name of a law, or a mapping with its `law`, `mean` and `shape`."""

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
