"""Choosing the engine and the device for a run."""

import importlib.util
from collections.abc import Sequence

from rayrbc.core.arrays import Device
from rayrbc.core.cores import usable_cpus
from rayrbc.core.cuda import CudaDevice
from rayrbc.core.errors import InputError
from rayrbc.engines.delays import Delays
from rayrbc.engines.session import LocalSession, Session
from rayrbc.engines.settings import Cores, Engine, named_cluster, takes_ray
from rayrbc.linalg.threads import default_threads
from rayrbc.protocol import Problem

WORK_FOR_THREADS = 2e5  # multiply-adds in a pass; a smaller problem does not even ask for them
WORK_FOR_ACTORS = 1e8  # below this, rounds of one block are far quicker within one actor


def choose_cores(engine: Engine, problem: Problem, one_block_a_round: bool) -> Cores:
    tiny = 0 < problem.work < WORK_FOR_THREADS
    if engine.name == "simulated":
        listed = None if engine.delays is None else Delays.of(engine.delays).workers
        size = engine.workers or listed or usable_cpus()
        return Cores(False, size, engine.threads or 1, is_simulated=True)
    if not takes_ray(engine):
        usual = 1 if tiny else default_threads()
        return Cores(False, engine.workers or 1, engine.threads or usual)

    from rayrbc.engines.ray import cluster, resources

    small = 0 < problem.work < WORK_FOR_ACTORS and problem.movable and engine.device == "cpu"
    in_turn = one_block_a_round and engine.mode in (None, "sync")
    alone = small and in_turn and engine.workers is None
    workers, embedded = 1 if alone else engine.workers, cluster.would_be_embedded(engine.address)
    threads = engine.threads
    if not workers and embedded and engine.device != "cuda":
        workers = usable_cpus() // (engine.threads or 1)
    elif not workers:
        cluster.connect(engine.address)
        # The fewest messages; but threads do not help a user's functions, whose work is unknown.
        if not threads and problem.work >= WORK_FOR_ACTORS and engine.device == "cpu":
            threads = resources.cpus_of_a_node()
        workers = resources.capacity(resources.Needs.of(engine, threads or 1))
    workers = max(1, workers)
    # Others may be using a cluster, so there a named number of workers take a CPU each.
    share = (
        min(usable_cpus() // min(workers, problem.blocks), default_threads())
        if embedded and not tiny
        else 1
    )
    return Cores(True, workers, threads or max(share, 1), alone)


def open_session(engine: Engine, cores: Cores, files: Sequence[object] = ()) -> Session:
    if engine.delays is not None:
        from rayrbc.engines.delayed import DelayedSession

        return DelayedSession(engine, cores)
    if cores.is_simulated:
        from rayrbc.engines.simulated import SimulatedSession

        return SimulatedSession(engine, cores)
    if not cores.on_ray:
        return LocalSession(cores)
    from rayrbc.engines.ray.session import RaySession

    return RaySession(engine, cores, files)


def choose_device(engine: Engine, on_ray: bool) -> Device:
    if isinstance(engine.device, Device):
        return engine.device
    if engine.device == "cpu":
        return Device()
    runs_elsewhere = on_ray and named_cluster(engine.address)
    if not runs_elsewhere and importlib.util.find_spec("cupy") is None:
        raise InputError("engine.device=cuda needs CuPy. Install the `cuda12` or `cuda13` extra.")
    return CudaDevice()
