"""Algorithm 2 with its two step policies, and the set-up that they share."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.linalg import norm

from rayrbc.core.arrays import Matrix, Vector, as_vector
from rayrbc.core.errors import InputError, check_choice, check_positive
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.linalg.mismatch import reachable
from rayrbc.linalg.scaling import equilibrate, scaled
from rayrbc.methods.primal_dual.coordinator import Brief, DualKeeper
from rayrbc.methods.primal_dual.optimality import ROUNDING_ROOM, Optimality
from rayrbc.methods.primal_dual.shard import ConstraintShard
from rayrbc.methods.primal_dual.steps import Policy, block_norms, matrix_bounds, scalar_bounds
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Coordinator, Method, Setup, Shard
from rayrbc.samplings.stream import Sampler

RIDGE = 1e-6  # of the scalar metric, to make a matrix metric invertible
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
        check_choice("algorithm.scale", str(self.scale).lower(), ("true", "false"))
        check_choice("algorithm.restart", str(self.restart).lower(), ("true", "false"))

    def _policy(self, costs: Costs, metric: Vector, marginals: Vector) -> Policy:
        return Policy(0.0, 0.0, float(marginals.min()))

    def _full_metrics(
        self, problem: LinearlyConstrained, matrix: Matrix, sampler: Sampler, metric: Vector
    ) -> dict[int, Matrix]:
        return {}

    def split(self, problem: LinearlyConstrained, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        partition, costs = problem.partition, problem.costs
        slopes, tied = abs(costs.linear) + costs.l1, [span for span, _ in costs.maps]
        row_units, units = equilibrate(problem.matrix, problem.rhs, slopes, tied)
        projected = reachable(problem.matrix, problem.rhs, row_units, units)
        rhs = problem.rhs if projected is None else projected
        rows, columns = (u if self.scale else np.ones_like(u) for u in (row_units, units))

        sampler, metric = _metric(problem, rows, columns, setup.sampler)
        marginals = np.repeat(sampler.marginals, partition.sizes)
        policy = self._policy(costs, metric, marginals)
        lipschitz = costs.lipschitz() * (not policy.alpha)  # when accelerated, β stands for it
        matrix = scaled(problem.matrix, rows)
        full_metrics = self._full_metrics(problem, matrix, sampler, metric)

        optimality = _optimality(problem, rhs, rows, row_units, units)
        # The step at which moves of the data's own size weigh the same, primal and dual.
        spread = np.mean(metric / marginals * units**2) / np.mean(optimality.units**2)
        natural = optimality.dual_scale / optimality.primal_scale / np.sqrt(spread)
        warm = setup.start.get("y")
        brief = Brief(
            optimality,
            policy,
            first_step=float(self.dual_step or natural),
            first_prices=None
            if warm is None
            else as_vector("The start's y", warm, len(rhs)) / rows,
            row_scales=rows,
            answer_size=problem.answer_size,
            mismatch=None if projected is None else float(norm(problem.rhs - projected)),
            restart=self.restart,
            balance=self.dual_step is None,
            plain=costs.plain,
        )

        x = problem.starting_point(setup.start)
        shards: list[Shard] = []
        for owned in setup.owned:
            span = partition.span(owned)
            bounds = partition.bounds[owned.start : owned.stop + 1] - span.start
            own = matrix if len(setup.owned) == 1 else matrix[:, span]
            vectors = (vector[span] for vector in (metric, lipschitz, marginals, units, x))
            full = {block: bound for block, bound in full_metrics.items() if block in owned}
            shards.append(
                ConstraintShard(owned.start, bounds, own, costs.part(span), full, *vectors)
            )
        return DualKeeper(setup, sampler, brief), shards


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

    def _full_metrics(
        self, problem: LinearlyConstrained, matrix: Matrix, sampler: Sampler, metric: Vector
    ) -> dict[int, Matrix]:
        if self.metric == "scalar":
            return {}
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
        bounds = matrix_bounds(matrix, partition, sampler, blocks)
        return {i: bound + np.diag(RIDGE * metric[partition[i]]) for i, bound in bounds.items()}


@dataclass(frozen=True, kw_only=True)
class AcceleratedPrimalDual(_Algorithm2):
    """The same method with growing dual and shrinking primal steps, for strongly convex costs.

    Args:
        dual_step: `σ_0`, at the start and after each restart. By default it is balanced.
        scale: Whether to equilibrate the rows and columns of `A`.
        restart: Whether to restart the average and the steps when that pays.
    """

    name: ClassVar = "primal_dual_accelerated"

    def _policy(self, costs: Costs, metric: Vector, marginals: Vector) -> Policy:
        if costs.l2.min() <= 0:
            raise InputError(
                f"{self.name} needs a positive curvature in every coordinate. Use primal_dual."
            )
        return Policy.accelerated(costs.l2, costs.lipschitz(), metric, marginals)


def _metric(
    problem: LinearlyConstrained, rows: Vector, columns: Vector, sampler: Sampler
) -> tuple[Sampler, Vector]:
    """The sampler with its weights, and a diagonal bound on `Ξ` in the user's variables."""
    even, partition = scaled(problem.matrix, rows, columns), problem.partition
    norms = block_norms(even, partition)
    sampler = sampler.with_constants(np.sqrt(norms))
    bounds = scalar_bounds(even, partition, sampler, norms)
    return sampler, np.repeat(bounds, partition.sizes) / columns**2


def _optimality(
    problem: LinearlyConstrained, rhs: Vector, rows: Vector, row_units: Vector, units: Vector
) -> Optimality:
    """Scales from the data and the cold start, so that a warm start does not change them."""
    costs, cold = problem.costs, problem.starting_point({})
    sizes = (rhs, ROUNDING_ROOM * problem.rhs, abs(problem.matrix) @ abs(cold) if cold.any() else 0)
    primal = max(norm(row_units * size) for size in sizes)
    gradient = as_vector("The gradient at the start", costs.gradient(cold) + costs.l2 * cold)
    dual = max(norm(units * gradient), norm(units * costs.l1))
    curvatures = (costs.l2 + costs.lipschitz()) * units**2
    curvature = float(np.median(curvatures[curvatures > 0])) if curvatures.any() else 1.0
    primal_scale = float(primal or dual / curvature or 1.0)
    dual_scale = float(dual or curvature * primal_scale)
    return Optimality(rows * rhs, row_units / rows, primal_scale, dual_scale, not primal)
