"""The four methods: their settings, and what they need of a problem."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.core.errors import InputError, check_choice, check_flags, check_positive
from rayrbc.forms.composite.form import Composite, Minimisation
from rayrbc.forms.factorisation import Factorisation
from rayrbc.linalg.columns import seams
from rayrbc.methods.bregman.accelerated import Accelerated, AcceleratedShard, Schedule
from rayrbc.methods.bregman.bands import Band
from rayrbc.methods.bregman.descent import Aids, Descent
from rayrbc.methods.bregman.descent_shard import DescentShard
from rayrbc.methods.bregman.factors import FactorDescent, FactorShard
from rayrbc.pieces.divergences import Burg, Shannon
from rayrbc.pieces.losses import DualLoss
from rayrbc.protocol import Arrangement, Coordinator, Method, Problem, Setup, Shard
from rayrbc.samplings.distributions import Full, Nice, Sampling


@dataclass(frozen=True, kw_only=True)
class _Bregman(Method):
    constants: str | float = "local"

    def __post_init__(self) -> None:
        if isinstance(self.constants, str):
            check_choice("algorithm.constants", self.constants, ("local", "paper"))
        else:
            check_positive("algorithm.constants", self.constants)

    def _prepare(self, problem: Composite, setup: Setup) -> tuple[Vector | None, list[slice]]:
        """The start, and the rows that each shard reaches."""
        self._check_combination(problem)
        windows = [problem.columns.rows_of(problem.partition.span(own)) for own in setup.owned]
        return self._start(problem, setup), windows

    def _check_combination(self, problem: Composite) -> None:
        kernel, loss = problem.kernel, problem.loss
        if self.constants == "paper" and type(kernel) is not type(loss.kernel):
            raise InputError(
                f"The loss {type(loss).__name__} has no global constant relative to the "
                f"{kernel.name} kernel. Use the {loss.kernel.name} kernel, or constants=local."
            )
        squared = problem.terms is not None and problem.terms.l2.any()
        if self.constants != "local" and isinstance(kernel, Shannon) and squared:
            raise InputError(
                "The Shannon kernel has no closed-form step with an l2 penalty. "
                "Use constants=local."
            )

    def _start(self, problem: Composite, setup: Setup) -> Vector | None:
        if "x" not in setup.start:
            return None
        start = problem.nearest(as_vector("start", setup.start["x"], problem.partition.dimension))
        stuck = np.flatnonzero((start == 0) & (problem.origin > 0))
        if self.constants != "local" and isinstance(problem.kernel, Burg | Shannon) and stuck.size:
            raise InputError(
                f"The start must be positive, but entry {stuck[0] + 1} is not: a step of the "
                f"{problem.kernel.name} kernel cannot leave zero. Use constants=local."
            )
        return problem.centring.inward(start)


@dataclass(frozen=True, kw_only=True)
class RBCD(_Bregman):
    """Randomized Bregman coordinate descent: Algorithm 1 of Gao, Lu, Liu and Chu.

    The last three settings are additions to it. By default they are on with local constants,
    if the penalty acts coordinate by coordinate.

    Args:
        constants: `"local"` for constants that follow the curvature at each step, `"paper"` for
            the global ones with the paper's step, or a number: one over a step size of your own.
        extrapolate: Between passes, go on along the last stride while the objective falls.
        newton: Between passes, take a Newton step on the working set when that is cheap.
        working_set: Draw only blocks that are off their bounds and zeros, or would leave them.
    """

    extrapolate: bool | None = None
    newton: bool | None = None
    working_set: bool | None = None

    name = "rbcd"
    solves: ClassVar[type[Problem]] = Minimisation
    modes: ClassVar[tuple[str, ...]] = ("sync", "sweeps", "async")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(
            extrapolate=self.extrapolate,
            newton=self.newton,
            working_set=self.working_set,
            or_none=True,
        )

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if isinstance(problem, Factorisation):
            return self._split_factors(problem, setup)
        start, windows = self._prepare(problem, setup)
        narrow = problem.blocks == problem.partition.dimension
        banded = setup.mode == "sweeps" and narrow and isinstance(problem.centred_loss, DualLoss)
        shared = seams(windows) if banded else []
        shards: list[Shard] = [
            Band(problem, owned, start, shared[at : at + 2])
            if shared
            else DescentShard(problem, owned, start)
            for at, owned in enumerate(setup.owned)
        ]
        return Descent(problem, setup, windows, self.constants, self._aids(problem), shared), shards

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        """Threads share the sequential method as it is. Workers need many updates to a message."""
        sweeps = workers > 1 and "sweeps" in self.modes and isinstance(problem, Composite)
        return Arrangement("sweeps" if sweeps else "sync")

    def _aids(self, problem: Composite) -> Aids:
        local, obstacle = self.constants == "local", ""
        if problem.terms is None:
            obstacle = "a penalty that acts coordinate by coordinate"
        elif problem.kernel.positive and not local:
            obstacle = f"constants=local, since the {problem.kernel.name} kernel cannot leave zero"
        asked = {name: getattr(self, name) for name in Aids._fields}
        for name, wish in asked.items():
            if wish and obstacle:
                raise InputError(f"algorithm.{name} needs {obstacle}.")
        return Aids(*(local and not obstacle if wish is None else wish for wish in asked.values()))

    def _split_factors(
        self, problem: Factorisation, setup: Setup
    ) -> tuple[Coordinator, list[Shard]]:
        if self.constants != "local" or self.newton or self.working_set:
            raise InputError("nmf takes constants=local, and neither newton nor working_set.")
        if setup.mode == "sweeps":
            raise InputError("nmf does not run with engine.mode=sweeps. Use sync or async.")
        origin = start = problem.origin
        if "x" in setup.start:
            given = as_vector("start", setup.start["x"], origin.size)
            start = np.maximum(given, 0).reshape(origin.shape)
        shards: list[Shard] = [FactorShard(problem.counts, own, start) for own in setup.owned]
        return FactorDescent(problem, setup, self.extrapolate is not False), shards


@dataclass(frozen=True, kw_only=True)
class ARBCD(_Bregman):
    """Accelerated RBCD for convex problems: Algorithm 2 of Gao, Lu, Liu and Chu.

    Args:
        constants: As for `RBCD`.
        exponent: γ, the kernel's scaling exponent.
        first_weight: β₀. By default it is the smallest marginal of the sampling, which keeps `x`
            in the kernel's domain. The paper's is 1.
        restart: Undo a pass that raises the objective, and restart the momentum then and whenever
            the residual has fallen fiftyfold.
    """

    exponent: float = 2.0
    first_weight: float | None = None
    restart: bool = True

    name = "arbcd"
    solves: ClassVar[type[Problem]] = Composite
    alternative = "rbcd"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("algorithm.exponent", self.exponent)
        check_flags(restart=self.restart)
        if self.first_weight is not None:
            check_positive("algorithm.first_weight", self.first_weight)
            if self.first_weight > 1:
                raise InputError(f"algorithm.first_weight is at most 1, not {self.first_weight}.")

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        start, windows = self._prepare(problem, setup)
        shards: list[Shard] = [AcceleratedShard(problem, owned, start) for owned in setup.owned]
        schedule = Schedule(self.exponent, self.first_weight, self.restart)
        return Accelerated(problem, setup, windows, self.constants, schedule), shards

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        one_block = self.default_sampling(problem).largest(problem.blocks) == 1
        return Arrangement(sampling=Nice() if workers > 1 and one_block else None)


@dataclass(frozen=True, kw_only=True)
class BPG(RBCD):
    """The Bregman proximal gradient method: `RBCD` with every block in every round."""

    name = "bpg"
    modes = ("sync",)
    alternative = "rbcd"

    def default_sampling(self, problem: Any) -> Sampling:
        return Full()

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        _check_full(self, setup)
        return super().split(problem, setup)


@dataclass(frozen=True, kw_only=True)
class ABPG(ARBCD):
    """The accelerated Bregman proximal gradient method: `ARBCD` with every block in every round."""

    name = "abpg"

    def default_sampling(self, problem: Any) -> Sampling:
        return Full()

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        _check_full(self, setup)
        return super().split(problem, setup)


def _check_full(method: Method, setup: Setup) -> None:
    if setup.sampler.marginals.min() < 1:
        raise InputError(
            f"{method.name} updates every block in every round. Use sampling=full, or "
            f"{'arbcd' if isinstance(method, ARBCD) else 'rbcd'} for another sampling."
        )
