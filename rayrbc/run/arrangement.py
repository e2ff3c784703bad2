"""The cores, mode, sampling and blocks of a run: as named, as stored, or as suits the rest."""

from dataclasses import dataclass, replace
from typing import Any

from rayrbc.engines.choice import WORK_FOR_ACTORS, choose_cores
from rayrbc.engines.settings import Cores, Engine
from rayrbc.protocol import Arrangement, Method, Problem
from rayrbc.samplings import distributions
from rayrbc.samplings.distributions import Nice, Sampling

SLOW_ROUNDS = (
    "Each round is a message to an actor for one small block, which is slow. "
    "Leave sampling and engine.mode out, or else engine.workers."
)


@dataclass(frozen=True)
class Arranged:
    """A run with nothing left to choose."""

    problem: Problem
    engine: Engine
    sampling: Sampling
    cores: Cores
    chosen: Arrangement  # what the user did not name, and is not the usual

    @property
    def mode(self) -> str:
        return self.engine.mode or "sync"

    @property
    def choices(self) -> dict[str, Any]:
        """What a checkpoint keeps of `chosen`."""
        sampling = self.chosen.sampling
        return {
            "sampling": sampling and type(sampling).__name__,
            "size": sampling.size if isinstance(sampling, Nice) else None,
            "blocks": self.chosen.blocks,
        }

    @property
    def notes(self) -> list[str]:
        """What was chosen, in words."""
        unshared = self.chosen.blocks if self.cores.side_by_side == 1 else None
        cores = self.cores.side_by_side * self.cores.threads
        if self.chosen == Arrangement(blocks=unshared) or cores == 1:
            return []
        name, size, blocks = self.choices.values()
        settings = {"sampling": name and name.lower(), "sampling.size": size}
        settings |= {"problem.blocks": blocks and self.problem.blocks, "engine.mode": self.mode}
        listed = " ".join(f"{key}={value}" for key, value in settings.items() if value)
        return [f"To keep {cores} cores busy, the run chose {listed}."]

    @property
    def has_slow_rounds(self) -> bool:
        one_block = self.mode == "sync" and self.sampling.largest(self.problem.blocks) == 1
        small = 0 < self.problem.work < WORK_FOR_ACTORS and self.problem.movable
        return one_block and small and self.cores.on_ray and not self.cores.in_one_actor


def arranged(
    problem: Problem,
    method: Method,
    engine: Engine,
    sampling: Sampling | None,
    stored: Arrangement | None = None,
) -> Arranged:
    """What is named stays. A resumed run keeps the rest as `stored`."""
    chosen = stored or Arrangement()
    problem = problem.with_blocks(chosen.blocks) if chosen.blocks else problem
    usual = sampling or chosen.sampling or method.default_sampling(problem)
    one_block = chosen.mode == "sync" and usual.largest(problem.blocks) == 1
    cores = choose_cores(engine, problem, one_block)
    if not stored and (method.always_arranges or not (engine.mode or sampling)):
        chosen = method.arrange(problem, cores.side_by_side, cores.threads)
        problem = problem.with_blocks(chosen.blocks) if chosen.blocks else problem
        usual = sampling or chosen.sampling or method.default_sampling(problem)
    cores = replace(cores, workers=min(cores.workers, problem.blocks))
    engine = replace(
        engine, name="ray" if cores.on_ray else "local", mode=engine.mode or chosen.mode
    )
    return Arranged(problem, engine, usual, cores, chosen)


def stored_arrangement(mode: str, choices: dict[str, Any]) -> Arrangement:
    """The inverse of `Arranged.choices`. Format 1 made none."""
    name, size = choices.get("sampling"), choices.get("size")
    sampling = name and (Nice(size) if size else getattr(distributions, name)())
    return Arrangement(mode, sampling, choices.get("blocks"))
