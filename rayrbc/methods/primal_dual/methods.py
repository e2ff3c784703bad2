"""Algorithm 2 with its two step policies, and the set-up that they share."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.core.errors import InputError, check_choice, check_positive
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.methods.primal_dual.arrangement import arrangement
from rayrbc.methods.primal_dual.coordinator import Brief, DualKeeper
from rayrbc.methods.primal_dual.duals import Duals
from rayrbc.methods.primal_dual.shard import ConstraintShard
from rayrbc.methods.primal_dual.steppers import Steps
from rayrbc.methods.primal_dual.steps import OVERSHOOT, Policy, crowding, diagonal_metric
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

    def arrange(self, problem: LinearlyConstrained, workers: int, threads: int) -> Arrangement:
        return arrangement(problem, workers, threads)

    def split(self, problem: LinearlyConstrained, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        partition, costs, program = problem.partition, problem.costs, problem.program
        units, warm = program.units, setup.start.get("y")
        rows, columns = (u if self.scale else np.ones_like(u) for u in (units.rows, units.columns))
        constants, metric = diagonal_metric(problem.matrix, partition, setup.sampler, rows, columns)
        sampler = setup.sampler.with_constants(constants)
        marginals = np.repeat(sampler.marginals, partition.sizes)
        policy = self.policy(costs, metric, marginals)
        lipschitz = costs.lipschitz() * (not policy.alpha)  # when accelerated, β stands for it
        with_matrices = self._blocks_with_matrices(problem)

        is_plain = costs.plain and not (with_matrices or policy.alpha)
        relaxes = is_plain and self.restart and marginals.min() == 1  # safe only without chance

        # The step at which moves of the data's own size weigh the same, primal and dual.
        spread = np.mean(metric / marginals * units.columns**2) / np.mean((units.rows / rows) ** 2)
        x = problem.starting_point(setup.start)
        distance = max(
            units.primal.whole, float(np.linalg.norm((x - program.cold) / units.lengths))
        )
        natural = units.dual.whole / distance / np.sqrt(spread)
        reaches, parts = zip(
            *(program.part(partition.span(own)) for own in setup.owned), strict=True
        )
        brief = Brief(
            program.judge,
            reaches=list(reaches),
            first_prices=None if warm is None else as_vector("The start's y", warm, len(rows)),
            crowding=crowding(problem.matrix, partition, sampler) if with_matrices else None,
            answer_size=problem.answer_size,
            notes=list(problem.notes),
            overshoot=OVERSHOOT if relaxes else 0.0,
            restart=self.restart,
            balance=self.dual_step is None,
        )

        shards: list[Shard] = []
        for owned, (span, _), part in zip(setup.owned, reaches, parts, strict=True):
            bounds = partition.bounds[owned.start : owned.stop + 1] - span.start
            full = [block - owned.start for block in with_matrices if block in owned]
            vectors = metric[span], lipschitz[span], marginals[span]
            steps = Steps(bounds, *vectors, full, sampler.mean_size / problem.blocks)
            shards.append(ConstraintShard(owned.start, part, steps, x[span]))
        duals, step = Duals(rows**2, policy), float(self.dual_step or natural)
        return DualKeeper(setup, brief, duals, step, constants), shards


@dataclass(frozen=True, kw_only=True)
class PrimalDual(_Algorithm2):
    """The block primal-dual method with constant steps; with one block, Chambolle-Pock.

    Args:
        dual_step: A fixed `σ`. By default it is balanced against the primal steps at restarts.
        scale: Whether to equilibrate the rows and columns of `A`.
        restart: Whether to restart from the average when that pays.
        metric: `scalar`, or `matrix` for `σ·A_iᵀA_i/π_i` in blocks without bounds or penalty.
    """

    metric: str = "scalar"

    name: ClassVar = "primal_dual"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("algorithm.metric", self.metric, ("scalar", "matrix"))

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
        if costs.l2.min() <= 0:
            raise InputError(
                f"{self.name} needs a positive curvature in every coordinate. Use primal_dual."
            )
        return Policy.accelerated(costs.l2, costs.lipschitz(), metric, marginals)
