"""Randomized Bregman coordinate descent. `compiled.py` has the same update for built-in pieces."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from rayrbc.core.arrays import Array, Indices
from rayrbc.core.errors import InputError, check_flags
from rayrbc.forms.composite.form import Composite, Minimisation
from rayrbc.forms.factorisation import Factorisation
from rayrbc.forms.restoration.form import Exposed
from rayrbc.linalg.columns import seams
from rayrbc.methods.bregman.bands import Band
from rayrbc.methods.bregman.base import Bregman
from rayrbc.methods.bregman.descent import Aids, Descent
from rayrbc.methods.bregman.descent_shard import DescentShard
from rayrbc.methods.bregman.steps import ArraySteps
from rayrbc.methods.factor_descent import FactorDescent, FactorShard
from rayrbc.pieces.counts_with_variation import CountsWithVariation
from rayrbc.pieces.losses import DualLoss
from rayrbc.protocol import Arrangement, Coordinator, Problem, Setup, Shard


@dataclass(frozen=True, kw_only=True)
class RBCD(Bregman):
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

    name = by_blocks = "rbcd"
    solves: ClassVar[type[Problem]] = Minimisation  # type: ignore[type-abstract]
    modes: ClassVar[tuple[str, ...]] = ("sync", "sweeps", "async")

    @staticmethod
    def update(own: ArraySteps, drawn: Indices, x: Array, image: Array, change: Array) -> None:
        """`x_i⁺ = argmin_u ∇_i f(x)·u + L_i·D_h(u, x_i) + r_i(u)`, for each drawn block `i`."""
        seen = image + 0.0  # Ax, which all blocks of a round see alike
        slopes = own.loss.gradient(seen)
        for block in map(own.block, drawn):
            here = x[block.span]
            gradient = block.matrix.T @ slopes
            new = block.step(here, gradient, block.constants(here, here, gradient, seen))
            change += block.matrix @ (new - here)
            x[block.span] = new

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
        if isinstance(problem, Exposed) and self.constants == "local":
            setup = replace(setup, start=setup.start or {"x": problem.usual_start})
        start, windows = self._prepare(problem, setup)
        narrow = problem.blocks == problem.partition.dimension
        banded = setup.mode == "sweeps" and narrow and isinstance(problem.centred_loss, DualLoss)
        shared = seams(windows) if banded else []
        shards: list[Shard] = [
            Band(problem, owned, start, self.update, shared[at : at + 2])
            if shared
            else DescentShard(problem, owned, start, self.update)
            for at, owned in enumerate(setup.owned)
        ]
        return Descent(problem, setup, windows, self.constants, self._aids(problem), shared), shards

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        """Threads share the sequential method as it is. Workers need many updates to a message."""
        sweeps = workers > 1 and "sweeps" in self.modes and isinstance(problem, Composite)
        return Arrangement("sweeps" if sweeps else "sync")

    def _aids(self, problem: Composite) -> Aids:
        local, obstacle = self.constants == "local", ""
        if problem.numbers is None:
            obstacle = "a penalty that acts coordinate by coordinate, or on built-in groups"
        elif problem.kernel.positive and not local:
            obstacle = f"constants=local, since the {problem.kernel.name} kernel cannot leave zero"
        asked = {name: getattr(self, name) for name in Aids._fields}
        for name, wish in asked.items():
            if wish and obstacle:
                raise InputError(f"algorithm.{name} needs {obstacle}.")
        if isinstance(problem.loss, CountsWithVariation):  # whose curvature is only a bound
            asked["newton"] = bool(self.newton)
        return Aids(*(local and not obstacle if wish is None else wish for wish in asked.values()))

    def _split_factors(
        self, problem: Factorisation, setup: Setup
    ) -> tuple[Coordinator, list[Shard]]:
        if self.constants != "local" or self.newton or self.working_set:
            raise InputError("nmf takes constants=local, and neither newton nor working_set.")
        if setup.mode == "sweeps":
            raise InputError("nmf does not run with engine.mode=sweeps. Use sync or async.")
        shards: list[Shard] = [FactorShard(problem.counts, own) for own in setup.owned]
        return FactorDescent(problem, setup, self.extrapolate is not False), shards
