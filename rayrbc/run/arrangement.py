"""The cores, mode, sampling and blocks of a run: as named, as stored, or as suits the rest."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.cuda import CudaDevice
from rayrbc.core.errors import InputError
from rayrbc.core.fingerprint import is_ours
from rayrbc.core.result import Result
from rayrbc.engines.choice import WORK_FOR_ACTORS, choose_cores, choose_device, open_session
from rayrbc.engines.plan import STALENESS_PER_WORKER, Plan
from rayrbc.engines.session import Session
from rayrbc.engines.settings import Cores, Engine
from rayrbc.linalg.threads import threads_of_a_run
from rayrbc.protocol import Arrangement, Method, Problem, Setup
from rayrbc.samplings import distributions
from rayrbc.samplings.distributions import Nice, Sampling
from rayrbc.samplings.stream import Sampler

BLOCKS_FOR_A_GPU = 4
ROUNDS_FOR_A_GPU = 64  # in a pass, at most
WORK_FOR_A_GPU = 1e6  # multiply-adds in a pass; one CPU thread does them in a few launches' time
SMALL_FOR_A_GPU = "This problem is too small to gain from a GPU. Try engine.device=cpu."
NO_MORE_WORKERS = (
    "The run took only {} of the workers, since more would not make a problem of this size faster. "
    "For more cores, raise engine.threads."
)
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
    declines_workers: bool  # although it has blocks for them

    @property
    def mode(self) -> str:
        return self.engine.mode or "sync"

    @contextmanager
    def started(self, method: Method, setup: Setup) -> Iterator[tuple[Plan, Session]]:
        """The run's processes, once the method has accepted the problem."""
        plan, cores = Plan(self.problem, method, self.engine, setup), self.cores
        with threads_of_a_run(self.engine.threads if cores.on_ray else cores.threads):
            plan.check(cores.workers)
            with closing(open_session(self.engine, cores, self.problem.files)) as session:
                yield plan, session

    def setup(self, seed: int, tol: float, start: Mapping[str, Vector]) -> Setup:
        sampler = Sampler(self.sampling, self.problem.blocks, seed)
        self.problem.check_device(self.engine.device)
        device = choose_device(self.engine, self.cores.on_ray)
        return Setup(sampler, [], self.mode, 0, device, tol, start, self.cores.threads)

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
        blocks = self.problem.blocks
        rounds = blocks / self.sampling.largest(blocks) / self.cores.workers
        if _is_on_a_gpu(self.engine) and rounds > ROUNDS_FOR_A_GPU:
            return [f"Small rounds over {blocks:,} blocks are slow on a GPU. Use a few wide ones."]
        is_small = 0 < self.problem.work < WORK_FOR_A_GPU * self.cores.workers
        warnings = [SMALL_FOR_A_GPU] if is_small and _is_on_a_gpu(self.engine) else []
        warnings += [NO_MORE_WORKERS.format(self.cores.workers)] * self.declines_workers
        return self._choices_in_words() + warnings

    def notes_on_asynchrony(self, method: Method, result: Result) -> list[str]:
        notes, bound, has_delays = [], self.engine.staleness, self.engine.delays is not None
        if self.mode not in (method := method.in_effect()).modes:
            notes.append(
                f"{method.name} has no theory under engine.mode=async, where each reply counts "
                "as one of its rounds. It may stall or diverge; a verdict is checked as always."
            )
        seen = np.nanmax(result.history.get("staleness_max", 0))
        if bound and self.mode != "async":
            notes.append(f"engine.staleness={bound} has no effect without engine.mode=async.")
        elif bound and seen < bound and not has_delays:
            notes.append(
                f"engine.staleness={bound} is only a bound, and no reply was overtaken by more "
                f"than {seen:.0f}. To make replies late, use engine=simulated with engine.delays."
            )
        elif bound is None and has_delays and seen >= STALENESS_PER_WORKER * self.cores.workers:
            notes.append(
                f"Quick workers had to wait, since by default at most {seen:.0f} replies may "
                "overtake one. Set engine.staleness to choose that bound."
            )
        return notes

    def _choices_in_words(self) -> list[str]:
        on_gpu, cores = _is_on_a_gpu(self.engine), self.cores.side_by_side * self.cores.threads
        unshared = self.chosen.blocks if self.cores.side_by_side == 1 and not on_gpu else None
        if self.chosen == Arrangement(blocks=unshared) or (cores == 1 and not on_gpu):
            return []
        name, size, blocks = self.choices.values()
        settings = {"sampling": name and name.lower(), "sampling.size": size}
        settings |= {"problem.blocks": blocks and self.problem.blocks, "engine.mode": self.mode}
        listed = " ".join(f"{key}={value}" for key, value in settings.items() if value)
        busy = "each GPU" if on_gpu else f"{cores} cores"
        return [f"To keep {busy} busy, the run chose {listed}."]

    @property
    def has_slow_rounds(self) -> bool:
        blocks = self.problem.blocks
        one_block = self.mode == "sync" and self.sampling.largest(blocks) == 1 < blocks
        small = 0 < self.problem.work < WORK_FOR_ACTORS and self.problem.movable
        return one_block and small and self.cores.on_ray and not self.cores.in_one_actor


def default_method(
    problem: Problem, engine: Engine, sampling: Sampling | None, settings: Collection[str] = ()
) -> str:
    """The method of a run that names none, but may name a sampling or some settings."""
    if sampling or settings or engine.mode not in (None, "sync"):
        return problem.method_under(sampling, engine.mode, settings)
    cores = choose_cores(engine, problem, problem.default_sampling().largest(problem.blocks) == 1)
    on_gpus = _is_on_a_gpu(engine)
    threads = 1 if on_gpus else cores.threads
    name = problem.method_for(cores.side_by_side, threads, on_gpus)
    # Dual steps need far more rounds on several shards, even on those that take turns.
    return problem.method_for(cores.workers, threads, on_gpus) if name == "sdca" else name


def arranged(
    problem: Problem,
    method: Method,
    engine: Engine,
    sampling: Sampling | None,
    stored: Arrangement | None = None,
) -> Arranged:
    """What is named stays. A resumed run keeps the rest as `stored`."""
    chosen = stored or Arrangement()
    _check_mode(method.in_effect(), engine.mode or chosen.mode, engine)
    if engine.delays is not None:  # the run is not to choose sweeps
        engine = replace(engine, mode=engine.mode or chosen.mode)
    problem = problem.with_blocks(chosen.blocks) if chosen.blocks else problem
    usual = sampling or chosen.sampling or method.default_sampling(problem)
    one_block = chosen.mode == "sync" and usual.largest(problem.blocks) == 1
    cores = choose_cores(engine, problem, one_block)
    if not stored:
        if method.always_arranges or not (engine.mode or sampling):
            threads = 1 if _is_on_a_gpu(engine) else cores.threads
            chosen = method.arrange(problem, cores.side_by_side, threads)
        if _is_on_a_gpu(engine) and not sampling:
            chosen = _for_gpus(chosen, problem, method, cores.workers)
        problem = problem.with_blocks(chosen.blocks) if chosen.blocks else problem
        usual = sampling or chosen.sampling or method.default_sampling(problem)
    most = method.most_workers(problem, engine.mode or chosen.mode)
    if engine.delays is not None and cores.workers > most:
        raise InputError(
            f"engine.delays is for {cores.workers} workers, but {method.name} can give work to "
            f"only {most} on this problem. Use fewer workers, or more blocks."
        )
    declines_workers = most < min(cores.workers, problem.blocks)
    cores = replace(cores, workers=min(cores.workers, most))
    engine = replace(engine, name=cores.engine, mode=engine.mode or chosen.mode)
    return Arranged(problem, engine, usual, cores, chosen, declines_workers)


def _check_mode(method: Method, mode: str, engine: Engine) -> None:
    """A simulation may try `async` on any method that can take in one reply at a time."""
    if mode in method.modes:
        return
    is_a_trial = mode == "async" and engine.name == "simulated"
    if is_a_trial and not method.needs_every_reply:
        return
    instead = f"Use {method.alternative}, or" if method.alternative else "Use"
    more = ""
    if mode == "async":
        more = (
            " Each of its steps needs every worker's reply, so none can come late."
            if method.needs_every_reply
            else " engine=simulated lets you try it, without a guarantee."
        )
    raise InputError(
        f"{method.name} does not run with engine.mode={mode}. {instead} "
        f"engine.mode={' or '.join(method.modes)}.{more}"
    )


def _is_on_a_gpu(engine: Engine) -> bool:
    return engine.device == "cuda" or isinstance(engine.device, CudaDevice)


def _for_gpus(chosen: Arrangement, problem: Problem, method: Method, gpus: int) -> Arrangement:
    """Few wide blocks, since a block of any width costs the same launches and transfers."""
    sampling = chosen.sampling or method.default_sampling(problem)
    takes_all = sampling.largest(problem.blocks) == problem.blocks
    # A user's steps are meant for the usual blocks.
    steps = (getattr(method, name, None) for name in ("step", "constants"))
    has_own_steps = not is_ours(method) or any(isinstance(step, Real) for step in steps)
    blocks = BLOCKS_FOR_A_GPU * gpus
    if has_own_steps or method.always_arranges or blocks >= problem.blocks:
        return chosen
    if (takes_all and not chosen.blocks) or problem.with_blocks(blocks) is problem:
        return chosen
    return replace(chosen, blocks=blocks)


def stored_arrangement(mode: str, choices: dict[str, Any]) -> Arrangement:
    """The inverse of `Arranged.choices`."""
    name, size = choices.get("sampling"), choices.get("size")
    sampling = name and (Nice(size) if size else getattr(distributions, name)())
    return Arrangement(mode, sampling, choices.get("blocks"))
