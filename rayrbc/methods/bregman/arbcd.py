"""Accelerated RBCD. `accelerated.py` keeps its `x` lazily, so that a round costs one block."""

from dataclasses import dataclass
from typing import Any, ClassVar

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.methods.bregman.accelerated import Accelerated, AcceleratedShard, Schedule
from rayrbc.methods.bregman.base import Bregman
from rayrbc.methods.bregman.steps import ArraySteps, Lazy
from rayrbc.protocol import Arrangement, Coordinator, Problem, Setup, Shard
from rayrbc.samplings.distributions import Nice


@dataclass(frozen=True, kw_only=True)
class ARBCD(Bregman):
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

    name = by_blocks = "arbcd"
    solves: ClassVar[type[Problem]] = Composite
    alternative = "rbcd"

    def weights(self, k: Indices, first: float) -> Vector:
        """β, so many rounds after a restart."""
        return self.exponent / (k + self.exponent / first)

    @staticmethod
    def update(
        own: ArraySteps, drawn: Indices, z: Array, image: Array, change: Array, lazy: Lazy
    ) -> None:
        """For each drawn block `i`, whose marginal is `p`:

        y    = (1 - β)·x + β·z
        z_i⁺ = argmin_u ∇_i f(y)·u + (β/p)^(γ-1)·L_i·D_h(u, z_i) + r_i(u)
        x⁺   = y + β/p·(z⁺ - z)
        """
        seen = image + lazy.scale * lazy.image  # Ay
        slopes = own.loss.gradient(seen)
        for number in drawn:
            block, ratio = own.block(number), lazy.weight / float(lazy.marginals[number])
            here = z[block.span]
            y = here + lazy.scale * lazy.drift[block.span]
            gradient = block.matrix.T @ slopes
            constants = block.constants(here, y, gradient, seen) * lazy.caution
            new = block.step(here, gradient, ratio ** (lazy.exponent - 1) * constants)
            change += (shift := block.matrix @ (new - here))
            lazy.add_to_lead(block.span, new - here, shift, ratio - 1)
            z[block.span] = new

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
        shards: list[Shard] = [
            AcceleratedShard(problem, owned, start, self.update) for owned in setup.owned
        ]
        schedule = Schedule(self.exponent, self.first_weight, self.restart, self.weights)
        return Accelerated(problem, setup, windows, self.constants, schedule), shards

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        one_block = self.default_sampling(problem).largest(problem.blocks) == 1
        return Arrangement(sampling=Nice() if workers > 1 and one_block else None)
