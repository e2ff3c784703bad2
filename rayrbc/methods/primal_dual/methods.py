"""The two methods and their settings. Their updates are in `constant`, `accelerated`, `halpern`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError, check_choice, check_positive
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.methods.primal_dual.accelerated import alpha_and_beta
from rayrbc.methods.primal_dual.arrangement import arrangement
from rayrbc.methods.primal_dual.coordinator import DualKeeper, Settings
from rayrbc.methods.primal_dual.halpern.coordinator import HalpernKeeper
from rayrbc.methods.primal_dual.steps import Policy
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Arrangement, Coordinator, Method, Setup, Shard

LARGEST_MATRIX_METRIC = 4000  # coordinates in a block


@dataclass(frozen=True, kw_only=True)
class _Algorithm2(Method):
    dual_step: float | None = None
    scale: bool = True
    restart: bool = True

    solves: ClassVar = LinearlyConstrained

    def __post_init__(self) -> None:
        if self.dual_step is not None:
            check_positive("algorithm.dual_step", self.dual_step)
        for name in ("scale", "restart"):
            word = str(getattr(self, name)).lower()
            check_choice(f"algorithm.{name}", word, ("true", "false"))
            object.__setattr__(self, name, word == "true")  # the text "false" would be true

    def policy(self, costs: Costs, metric: Vector, marginals: Vector) -> Policy:
        return Policy(0.0, 0.0, float(marginals.min()))

    def _blocks_with_matrices(self, problem: LinearlyConstrained) -> list[int]:
        return []

    def _may_anchor(self, problem: LinearlyConstrained) -> bool:
        """Whether rounds of all blocks would take Halpern's scheme."""
        return False

    def arrange(self, problem: LinearlyConstrained, workers: int, threads: int) -> Arrangement:
        return arrangement(problem, workers, self._may_anchor(problem))

    def split(self, problem: LinearlyConstrained, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if self._may_anchor(problem) and setup.sampler.marginals.min() == 1:
            return HalpernKeeper(setup, problem, self.dual_step, self.scale).with_shards(problem)
        with_matrices = self._blocks_with_matrices(problem)
        settings = Settings(self.dual_step, self.scale, self.restart, self.policy, with_matrices)
        return DualKeeper(setup, problem, settings).with_shards(problem)


@dataclass(frozen=True, kw_only=True)
class PrimalDual(_Algorithm2):
    """The block primal-dual method with constant steps; with one block, Chambolle-Pock.

    Args:
        dual_step: A fixed `σ`. By default it is balanced against the primal steps at restarts.
        scale: Whether to equilibrate the rows and columns of `A`.
        restart: Whether to restart when that pays: from the average, or by Halpern's scheme if
            every round moves all blocks and the costs are linear, quadratic, `l1` or bounds.
        metric: `scalar`, or `matrix` for `σ·A_iᵀA_i/π_i` in blocks without bounds or penalty.
    """

    metric: str = "scalar"

    name: ClassVar = "primal_dual"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("algorithm.metric", self.metric, ("scalar", "matrix"))

    def _may_anchor(self, problem: LinearlyConstrained) -> bool:
        is_plain = problem.costs.plain and self.metric == "scalar"
        return is_plain and self.restart and not problem.resumes_averages

    def _blocks_with_matrices(self, problem: LinearlyConstrained) -> list[int]:
        if self.metric == "scalar":
            return []
        partition, costs = problem.partition, problem.costs
        free = (costs.l1 == 0) & np.isinf(costs.lower) & np.isinf(costs.upper)
        for span, _ in costs.maps:
            free[span] = False
        fit = np.logical_and.reduceat(free, partition.bounds[:-1])
        blocks = np.flatnonzero(fit & (partition.sizes <= LARGEST_MATRIX_METRIC)).tolist()
        if not blocks:
            raise InputError(
                "algorithm.metric=matrix needs a block without bounds or a non-smooth penalty, of "
                f"at most {LARGEST_MATRIX_METRIC} coordinates. Use algorithm.metric=scalar."
            )
        return blocks


@dataclass(frozen=True, kw_only=True)
class AcceleratedPrimalDual(_Algorithm2):
    """The same method with growing dual and shrinking primal steps, for strongly convex costs.

    Args:
        dual_step: `σ_0`, at the start and after each restart. By default it is balanced.
        scale: Whether to equilibrate the rows and columns of `A`.
        restart: Whether to restart the average and the steps when that pays.
    """

    name: ClassVar = "primal_dual_accelerated"

    def policy(self, costs: Costs, metric: Vector, marginals: Vector) -> Policy:
        growth = alpha_and_beta(costs.l2, costs.lipschitz(), metric, marginals)
        return Policy(*growth, float(marginals.min()))

    def split(self, problem: LinearlyConstrained, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if problem.costs.l2.min() <= 0:
            raise InputError(
                f"{self.name} needs a positive curvature in every coordinate, which the slack of "
                "an inequality never has. Use primal_dual."
            )
        return super().split(problem, setup)
