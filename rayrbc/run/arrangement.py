"""The mode, sampling and blocks of a run: as named, as stored, or as suits its cores."""

from typing import Any

from rayrbc.core.cores import threads_by_variables, usable_cpus
from rayrbc.engines.settings import Engine
from rayrbc.linalg.threads import default_threads
from rayrbc.protocol import Arrangement, Problem
from rayrbc.samplings import distributions
from rayrbc.samplings.distributions import Nice

WORK_FOR_THREADS = 2e5  # multiply-adds in a pass; smaller problems do not even ask for them


def local_threads(engine: Engine, problem: Problem) -> int:
    """The threads of a run in this process."""
    if engine.threads is None and 0 < problem.work < WORK_FOR_THREADS:
        return 1
    return engine.threads or default_threads()


def worker_threads(engine: Engine, workers: int) -> int:
    """The threads of each worker on this machine."""
    return engine.threads or int(min(max(1, usable_cpus() // workers), threads_by_variables()))


def described(arrangement: Arrangement) -> dict[str, Any]:
    """What a checkpoint keeps of the choices that the run made."""
    sampling = arrangement.sampling
    return {
        "mode": arrangement.mode,
        "sampling": sampling and type(sampling).__name__,
        "size": sampling.size if isinstance(sampling, Nice) else None,
        "blocks": arrangement.blocks,
    }


def as_described(choices: dict[str, Any]) -> Arrangement:
    """The inverse of `described`. Format 1 made no choices."""
    name, size = choices.get("sampling"), choices.get("size")
    sampling = name and (Nice(size) if size else getattr(distributions, name)())
    return Arrangement(choices.get("mode", "sync"), sampling, choices.get("blocks"))
