"""Choosing the engine and the device for a run."""

import importlib.util
import logging

from rayrbc.core.arrays import CudaDevice, Device
from rayrbc.core.errors import InputError
from rayrbc.engines.session import LocalSession, Session
from rayrbc.engines.settings import Engine, named_cluster
from rayrbc.protocol import Problem
from rayrbc.samplings.stream import Sampler

log = logging.getLogger("rayrbc")

WORK_THAT_PAYS_FOR_RAY = 1e8  # multiply-adds in a round: some tens of milliseconds


def takes_ray(engine: Engine, problem: Problem) -> bool:
    """On one machine, threads beat actors, so `auto` takes Ray only when it is asked for."""
    if engine.name != "auto":
        return engine.name == "ray"
    has_mode = engine.mode not in (None, "sync")
    return bool(named_cluster(engine.address)) or (engine.workers or 1) > 1 or has_mode


def open_session(engine: Engine, problem: Problem, sampler: Sampler) -> Session:
    if engine.name == "local":
        return LocalSession(min(engine.workers or 1, problem.blocks))
    from rayrbc.engines.ray.session import RaySession

    # Rounds of one small block are far quicker without any call between actors.
    in_turn = engine.mode == "sync" and sampler.largest == 1 and problem.movable
    small = in_turn and 0 < problem.work < WORK_THAT_PAYS_FOR_RAY and engine.device == "cpu"
    if small and engine.workers is not None:
        log.warning(
            "Each round is a call to an actor for one small block, which is slow. "
            "Use sampling=nice, engine.mode=sweeps, or leave engine.workers out."
        )
    return RaySession(engine, problem.blocks, in_one_actor=small and engine.workers is None)


def choose_device(engine: Engine, on_ray: bool) -> Device:
    if isinstance(engine.device, Device):
        return engine.device
    if engine.device == "cpu":
        return Device()
    runs_elsewhere = on_ray and named_cluster(engine.address)
    if not runs_elsewhere and importlib.util.find_spec("cupy") is None:
        raise InputError("engine.device=cuda needs CuPy. Install rayrbc with its `gpu` extra.")
    return CudaDevice()
