"""Algorithm 2 of Staudigl and Jacquot, "Random block coordinate methods for inconsistent convex
optimisation problems", with restarts from its average.

    x_i⁺ = prox_{r_i}^{Q_i}(x_i - Q_i⁻¹(∇φ_i(x_i) + A_iᵀy))      for each sampled block i
    y⁺   = y + σ_k·Σ A_i(x_i⁺ - x_i)/π_i + σ_{k+1}·(Ax⁺ - b)

Here `σ_k` is `step`, and `total` is the sum `S_k` of the steps. The rows' squared scales weigh the
move of `y`, so that `A` and `y` stay in the user's units. Algorithm 1's average is
`w = x + lag/S_{k-1}`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix
from rayrbc.core.errors import InputError, check_choice, check_positive
from rayrbc.core.work import unmetered
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.constrained.endings import AssessedPair
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.constrained.views import BlockRun, ConstrainedBatch, ConstrainedView
from rayrbc.methods.primal_dual_kernel import LazyPrices, next_dual_step
from rayrbc.protocol import Arrangement, Coordinator, Measurement, Setup, Shard
from rayrbc.samplings.rounds import Rounds
from rayrbc.solvers.restarts import Restarts

PASSES_PER_REVIEW = 40  # a review costs about six passes
LOPSIDED = 10.0  # a ratio of the errors that the step is not balanced against
LARGEST_MATRIX_METRIC = 4000  # coordinates in a block
RIDGE = 1e-6  # of the scalar metric, to make a matrix metric invertible


class Prices(NamedTuple):
    y: Array
    step: float
    total: float
    beta: float
    is_even: bool  # whether all blocks are as likely, so that one sum of the bids will do


@dataclass(frozen=True, kw_only=True)
class _Algorithm2(BlockMethod):
    """The steps follow `τ_k·σ_k = α - β·τ_k`. With `α = 0`, they are constant."""

    dual_step: float | None = None
    scale: bool = True
    restart: bool = True

    solves = LinearlyConstrained
    modes = ("sync",)
    batched, replies_add_up, needs_server = True, True, False

    def __post_init__(self) -> None:
        if self.dual_step is not None:
            check_positive("algorithm.dual_step", self.dual_step)
        for name in ("scale", "restart"):
            word = str(getattr(self, name)).lower()
            check_choice(f"algorithm.{name}", word, ("true", "false"))
            object.__setattr__(self, name, word == "true")  # the text "false" would be true

    @property
    def equilibrates(self) -> bool:
        return self.scale

    def arrange(self, problem: LinearlyConstrained, workers: int, threads: int) -> Arrangement:
        return problem.in_full_rounds(workers) if workers > 1 else Arrangement()

    def init_block(self, batch: ConstrainedBatch, own: State, x: Array) -> Any:
        own.lag, own.anchor = own.x * 0.0, own.x * 1.0
        probabilities = batch.device.put(np.repeat(batch.probabilities, np.diff(batch.starts)))
        own._costs, own._metric = batch.whole.costs, batch.whole.bound / probabilities

    def init(self, problem: ConstrainedView, shared: State, replies: list[Any]) -> None:
        shared._rarest = float(problem.probabilities.min())
        shared._is_even = bool(problem.probabilities.max() == shared._rarest)
        shared._weights = problem.device.put(problem.row_scales**2)
        shared._alpha, shared._beta = self._alpha_and_beta(replies, shared._rarest)
        step = self.dual_step or problem.natural_step(problem.own._metric)
        shared.epoch_step = shared.first_step = float(step)
        shared.restarts, shared.lazy = Restarts(), LazyPrices(len(shared.y))
        y, residual = shared.y, shared.image - problem.rhs
        if not problem.has_prices:  # Algorithms 1 and 2 agree only from here
            y = step / shared._rarest * problem.row_scales**2 * residual
        self._begin_epoch(problem, shared, y, residual)

    def announce(self, problem: ConstrainedView, shared: State) -> Prices:
        return Prices(shared.y, shared.step, shared.total, shared._beta, shared._is_even)

    def update(self, batch: ConstrainedBatch, own: State, message: Prices) -> tuple[Array, ...]:
        """The bids `Σ A_i(x_i⁺ - x_i)`, and the same with each term over `π_i`."""
        bids = over_probabilities = 0.0
        for run in self._runs(batch):
            x = own.x[run.local]
            gradient = run.costs.gradient(x) + run.matrix.T @ message.y
            new = self._step(run, own, x, gradient, message)
            move = new - x
            own.x[run.local] = new
            own.lag[run.local] += move * (message.step / run.probability - message.total)
            bids = bids + (bid := run.matrix @ move)
            if not message.is_even:
                over_probabilities = over_probabilities + bid / run.probability
        return (bids,) if message.is_even else (bids, over_probabilities)

    def absorb(self, problem: ConstrainedView, shared: State, replies: list[Any]) -> None:
        step, extrapolation = shared.step, 0.0
        for bids, *uneven in replies:
            shared.residual = shared.residual + bids
            extrapolation = uneven[0] * step if uneven else bids * (step / shared._rarest)
        shared.step = next_dual_step(step, shared._alpha, shared._beta, shared._rarest)
        shared.y = shared.y + shared._weights * (shared.residual * shared.step + extrapolation)
        shared.total += shared.step
        shared.summed_y = shared.summed_y + shared.y * step
        shared.summed_steps += step

    def kernel(
        self, batch: ConstrainedBatch, own: State, problem: Any, shared: State, rounds: Rounds
    ) -> bool:
        return bool(shared.lazy.run(batch, own, shared, rounds))

    def average(self, problem: ConstrainedView, shared: State) -> Array:
        own, share = problem.own, 1 / (shared.total - shared.step) if shared.summed_steps else 0.0
        return own._costs.clip(own.x + own.lag * share)

    def rounds_until_review(self, problem: ConstrainedView, shared: State) -> int:
        return PASSES_PER_REVIEW * math.ceil(problem.blocks / problem.probabilities.sum() - 1e-6)

    def review(self, problem: ConstrainedView, shared: State) -> Measurement:
        """Restart from the better of the last iterate and the average, once that has gained."""
        with unmetered(unless=self.restart):
            point = problem.assess(problem.own.x, shared.y)
        if self.restart:
            mean_y = shared.summed_y / shared.summed_steps
            average = problem.assess(self.average(problem, shared), mean_y)
            best = average if average.merit < point.merit else point
            if shared.restarts.due(best.merit):
                self._restart(problem, shared, point := best)
        return problem.measure(point)

    def _restart(self, problem: ConstrainedView, shared: State, point: AssessedPair) -> None:
        own = problem.own
        if not self.dual_step and point.can_improve:
            x, y = point.x - own.anchor, (point.y - shared.anchor) / problem.row_scales
            moves = math.sqrt(float(x @ (x * own._metric))), math.sqrt(y @ y)
            steps, errors = (shared.epoch_step, shared.first_step), point.mean_errors[:2]
            shared.epoch_step = shared.restarts.balanced(*steps, moves, errors, LOPSIDED)
        own.x, own.anchor, own.lag = point.x * 1.0, point.x * 1.0, point.x * 0.0
        self._begin_epoch(problem, shared, point.y, point.residual)

    def _begin_epoch(self, problem: ConstrainedView, shared: State, y: Any, residual: Any) -> None:
        """`S_0 = σ_0/min π` makes the average a convex combination."""
        shared.y, shared.residual = problem.device.put(y), problem.device.put(residual)
        shared.step, shared.total = shared.epoch_step, shared.epoch_step / shared._rarest
        shared.anchor, shared.summed_y, shared.summed_steps = y.copy(), shared.y * 0.0, 0.0
        shared.lazy.forget()

    def _runs(self, batch: ConstrainedBatch) -> list[BlockRun]:
        return batch.runs

    def _alpha_and_beta(self, replies: list[Any], rarest: float) -> tuple[float, float]:
        return 0.0, 0.0

    def _step(self, run: BlockRun, own: State, x: Array, gradient: Array, prices: Prices) -> Array:
        steps = 1 / (run.bound * prices.step + run.lipschitz)  # Q_i⁻¹
        return run.costs.prox(x - gradient * steps, steps)


@dataclass(frozen=True, kw_only=True)
class PrimalDual(_Algorithm2):
    """The method `primal_dual`: a randomized block primal-dual method with constant steps.

    This is Algorithm 2 of Staudigl and Jacquot, "Random block coordinate methods for inconsistent
    convex optimisation problems". It solves any `LinearlyConstrained` problem, and is the default
    if a cost is a `Smooth` or a general proximal map. With one block, it is Chambolle and Pock's
    method. A round takes a proximal gradient step in each sampled block `i`, and then moves the
    duals:

        x_i⁺ = prox_{r_i}^{Q_i}(x_i - Q_i⁻¹(∇φ_i(x_i) + A_iᵀy))
        y⁺   = y + σ·Σ A_i(x_i⁺ - x_i)/π_i + σ·(Ax⁺ - b)

    Here `π_i` is the probability that a round samples block `i`. The metric `Q_i` is derived from
    `σ`, from those probabilities and from how far the blocks' rows overlap, so the steps are safe
    under every sampling. Only `shuffle` is outside the paper's theory, which assumes independent
    rounds. By default a round samples one block, or all blocks if there are several workers. The
    mode is always `sync`.

    With a `dual_step`, `scale=False` and `restart=False`, this is exactly the paper's algorithm.

    Like every block method, it needs costs that separate by block. So a Hessian is first factorised
    as `RᵀR`, and `Rx` becomes further variables, which costs the factor's time and memory. In one
    process, rounds with bounds, cones, `l1` and quadratic costs run as compiled code, and cost only
    the sampled blocks' nonzeros. Other costs, large dense blocks and GPUs use array operations.

    Args:
        dual_step: A fixed dual step `σ`, for the scaled rows. By default it is balanced against the
            primal steps at each restart.
        scale: Whether to equilibrate the rows and columns of `A`.
        restart: Whether to restart whenever the error has fallen enough. A restart continues from
            the last iterate or from the average, whichever is better.
        metric: `scalar` gives each variable a step size. `matrix` makes `Q_i` proportional to
            `A_iᵀA_i` in each block that has at most 4,000 variables, no bounds and no non-smooth
            penalty. At least one block must be of that kind.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.constrained([[1, 1]], [3], cost=[1, 2], lower=0, upper=2)
        >>> rayrbc.solve(problem, rayrbc.methods.PrimalDual()).x.round(4).tolist()
        [2.0, 1.0]
    """

    metric: str = "scalar"

    name = "primal_dual"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("algorithm.metric", self.metric, ("scalar", "matrix"))

    def split(self, problem: LinearlyConstrained, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        spans = map(problem.partition.__getitem__, range(problem.blocks))
        fitting = (_is_small(span) and problem.costs.part(span).is_smooth for span in spans)
        if self.metric == "matrix" and not any(fitting):
            raise InputError(
                "algorithm.metric=matrix needs a block without bounds or a non-smooth penalty, of "
                f"at most {LARGEST_MATRIX_METRIC} coordinates. Use algorithm.metric=scalar."
            )
        return super().split(problem, setup)

    def init_block(self, batch: ConstrainedBatch, own: State, x: Array) -> None:
        super().init_block(batch, own, x)
        own._matrices = {}
        for block in batch.blocks if self.metric == "matrix" else ():
            if _is_small(block.local) and (bound := batch.matrix_bound(block)) is not None:
                own._matrices[block.local.start] = MatrixMetric(bound, block, batch.device)

    def kernel(
        self, batch: ConstrainedBatch, own: State, problem: Any, shared: State, rounds: Rounds
    ) -> bool:
        return self.metric == "scalar" and super().kernel(batch, own, problem, shared, rounds)

    def _runs(self, batch: ConstrainedBatch) -> list[BlockRun]:
        return batch.blocks if self.metric == "matrix" else batch.runs

    def _step(self, run: BlockRun, own: State, x: Array, gradient: Array, prices: Prices) -> Array:
        if metric := own._matrices.get(run.local.start):
            return x - metric.inverse(prices.step) @ (gradient + run.costs.l2 * x)
        return super()._step(run, own, x, gradient, prices)


@dataclass(frozen=True, kw_only=True)
class AcceleratedPrimalDual(_Algorithm2):
    """The method `primal_dual_accelerated`, for strongly convex costs.

    It has the update of `PrimalDual`, but its dual step grows from round to round, and its primal
    steps shrink. Every variable needs a positive `curvature`. That rules out inequality rows,
    because their slack variables have none. It is never the default.

    Args:
        dual_step: The dual step `σ` at the start and after each restart. By default it is balanced
            against the primal steps at each restart.
        scale: Whether to equilibrate the rows and columns of `A`.
        restart: Whether to restart the average and the steps whenever the error has fallen enough.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.constrained([[1, 1]], [3], curvature=[1, 2])
        >>> rayrbc.solve(problem, rayrbc.methods.AcceleratedPrimalDual()).x.round(4).tolist()
        [2.0, 1.0]
    """

    name = "primal_dual_accelerated"

    def split(self, problem: LinearlyConstrained, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if problem.costs.l2.min() <= 0:
            raise InputError(
                f"{self.name} needs a positive curvature in every coordinate, which the slack of "
                "an inequality never has. Use primal_dual."
            )
        return super().split(problem, setup)

    def init_block(self, batch: ConstrainedBatch, own: State, x: Array) -> tuple[float, float]:
        super().init_block(batch, own, x)
        xp, run = batch.device.xp, batch.whole
        return float(xp.min(run.costs.l2 / own._metric)), float(xp.max(run.lipschitz / run.bound))

    def _alpha_and_beta(self, replies: list[Any], rarest: float) -> tuple[float, float]:
        """(35) and (36), with `Υ` the largest multiple of `bound/π` that the costs allow."""
        convexities, smoothnesses = zip(*replies, strict=True)
        return min(convexities), max(smoothnesses) + min(convexities) / rarest

    def _step(self, run: BlockRun, own: State, x: Array, gradient: Array, prices: Prices) -> Array:
        steps = 1 / (run.bound * (prices.step + prices.beta))  # `Q_i` grows as `1/τ_k`
        return run.costs.prox(x - gradient * steps, steps)


class MatrixMetric:
    """`Q_i = σ·bound + Λ_i` with the block's curvature, which is inverted once for each `σ`."""

    def __init__(self, bound: Matrix, block: BlockRun, device: Device) -> None:
        self.bound = device.put(bound + np.diag(RIDGE * device.get(block.bound)))
        self.curvature = device.put(np.diag(device.get(block.lipschitz + block.costs.l2)))
        self.xp, self.step = device.xp, math.nan

    def inverse(self, step: float) -> Array:
        if step != self.step:
            self.step, self._inverse = step, self.xp.linalg.inv(self.bound * step + self.curvature)
        return self._inverse


def _is_small(span: slice) -> bool:
    return bool(span.stop - span.start <= LARGEST_MATRIX_METRIC)
