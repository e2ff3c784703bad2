"""Dual coordinate ascent for linear models, in which each sample is a coordinate.

In a round, each worker maximises over its own duals `y` against a copy of `x`, which follows them.
The workers then sum their changes of `pull = Aᵀ(shares·y)`, and take

    x ← (stiffness·x + pull + change) / (stiffness + l2).

That is consensus ADMM, with the penalty `stiffness` (ρ). Where this is `l2`, `x` stays `pull / l2`,
which is SDCA on one worker and CoCoA+ on several. For an intercept it is the method of multipliers.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.composite.by_columns import typical_curvatures
from rayrbc.forms.composite.by_rows import RowShard, model_of_rows
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.composite.duals import WITH_DUALS, is_ridge, like_samples
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.linalg.columns import Columns
from rayrbc.linalg.sharded import each, largest, total, whole
from rayrbc.methods.sdca_kernel import HINGE, LOGISTIC, SQUARED, ascend, reaches_of
from rayrbc.pieces.losses import Hinge, LeastSquares, Logistic, MeanLoss
from rayrbc.protocol import (
    Arrays,
    Coordinator,
    Iteration,
    Judgement,
    Measurement,
    Setup,
    Shard,
    Solution,
    WholeVectorMethod,
)
from rayrbc.solvers.linear_model import Fit

STEPS = {LeastSquares: SQUARED, Logistic: LOGISTIC, Hinge: HINGE}
PASSES, LEAST_WORK = 2, 100_000  # of a round: so many passes, or so many entries if that is more
INTERCEPT_REACH = 0.1  # how far a dual moves its own prediction by it, beside all other columns
NEEDS = (
    "sdca needs the squared loss or one for two classes, and l2 above 0 on every weight but an "
    "intercept, without l1 or bounds."
)
ADVICE = (
    "Dual steps are slow if l2 is faint beside the squared norms of the rows. Scale the columns "
    "alike, raise l2 or stop.tol, or for a smooth loss use newton."
)


@dataclass(frozen=True)
class SDCA(WholeVectorMethod):
    """Stochastic dual coordinate ascent, which treats each sample as a coordinate.

    It solves `svm`. It also solves `lasso` and two-class `logistic` if `l2` is positive for every
    coefficient but the intercept, and there is neither `l1` nor a bound. It has no settings, uses
    one thread on each worker, keeps a second copy of the samples, and does not run on a GPU.

    A round makes `2m` updates for `m` samples, and counts as a pass. It updates every sample once
    in shuffled order, and then only those whose dual variables still move. The solution has a dual
    `y` for each sample whose weight is not 0. At the answer this is minus the slope of the sample's
    loss, and `l2·w` is the weighted mean of `y` times the rows. For a warm start, pass a whole
    result, because the duals help most.

    It is the default for `svm`. On one worker with one thread, it is also the default for sparse
    data in memory with a million entries or more and many features, if `l2·m` is at least about a
    tenth of the rows' mean squared norm. `solve_path` uses `newton` in that case. At the default
    tolerance the coefficients have about four correct digits. For more, lower `tol` or use
    `newton`.

    Several workers need many more rounds than one, so use them only if the data do not fit on one.
    Scale the columns alike then, because a small `l2` can otherwise take thousands of rounds. The
    iterates depend on the number of workers, but the answer does not. A run resumes exactly on the
    same number, and reaches the same answer on another.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(30, 5))
        >>> problem = rayrbc.problems.svm((X, np.sign(X[:, 0])), l2=0.1)
        >>> rayrbc.solve(problem, rayrbc.methods.SDCA()).status
        'converged'
    """

    name = "sdca"
    solves = Composite

    def most_workers(self, problem: Composite, mode: str) -> int:
        return problem.features.shape[0]

    def split(self, problem: Composite, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if problem.loss_type not in WITH_DUALS or not is_ridge(problem.terms):
            raise InputError(NEEDS)
        if setup.sampler.marginals.min() < 1:
            raise InputError("sdca shuffles the samples itself. Leave sampling out.")
        if not setup.device.on_host:
            raise InputError("sdca takes one sample at a time, so it needs engine.device=cpu.")
        sources = problem.sample_sources(len(setup.owned))
        return DualAscent(problem, setup), list(map(RowShard, sources))


class DualRows:
    """A worker's samples, row after row."""

    def __init__(self, columns: Columns, loss: MeanLoss, number: int) -> None:
        (height, width), self.loss, self.number = columns.shape, loss, number
        rows = scipy.sparse.csr_array(columns.window(np.arange(width), slice(0, height)))
        self.rows, self.metric = (
            (rows.indptr, rows.indices, rows.data),
            typical_curvatures(columns, loss),
        )

    def stiffen(self, stiffness: Vector, metric: Vector) -> None:
        """Take the part of each column's stiffness that these rows have of its `metric`."""
        self.stiffness, shares = stiffness * (self.metric / metric), self.loss.shares
        self.steps = 1 / np.where(self.stiffness > 0, self.stiffness, np.inf)
        reaches = np.maximum(shares * reaches_of(self.rows, self.steps), 1e-300)
        self.samples = np.column_stack(np.broadcast_arrays(self.loss.targets, shares, reaches))

    def ascend(self, y: Vector, x: Vector, passes: int, seed: int, rounds: int) -> Vector:
        """Move the duals, and return the change of the pull."""
        own = x.copy()
        state = int(np.random.SeedSequence([seed, rounds, self.number]).generate_state(1)[0])
        given = STEPS[type(self.loss)], self.rows, self.samples, self.steps
        ascend(*given, y, own, passes * len(y), state)
        return (own - x) * self.stiffness


class DualAscent(Iteration):
    saved = keys("x", "y", "pull", "rounds", watch=("watch", ClaimWatch.saved))
    can_diverge = False

    def __init__(self, problem: Composite, setup: Setup) -> None:
        super().__init__(setup)
        self.terms: Any = problem.terms
        self.origin, self.placement, self.notes = problem.origin, problem.placement, problem.notes
        self.start, self.rounds = problem.warm_start(setup.start), 0

    def begin(self) -> None:
        held, tol = self.team.shards.hand_over(), self.setup.tol
        model, self.centring = model_of_rows(held[0], held[1], self.terms, self.origin)
        if not is_ridge(self.terms, self.centring):
            raise InputError(NEEDS)
        self.model, numbers = model, self.team.communicator.scatter(range(self.team.size))
        self._judge = CompositeJudge(model, self.centring, tol, self.placement.name)
        self.rows = each(DualRows, model.matrix.parts.columns, model.loss, numbers)
        self.passes = max(PASSES, LEAST_WORK // (model.matrix.entries + model.matrix.shape[0]))
        self.x, self.y = model.origin, 0.0 * model.loss.targets
        if self.start is not None:
            self._start_at(self.centring.inward(self.start), self.setup.start.get("y"))
        self.pull = self._exact_pull()
        self.rescale(1.0)

    def _start_at(self, x: Vector, y: Vector | None) -> None:
        """Without duals for these samples, the slopes at `x` stand in."""
        self.x, model = x, self.model
        if y is not None and len(y) == model.matrix.shape[0]:
            self.y = like_samples(model, y)
        else:
            self.y = -Fit(model, x).slopes / np.maximum(model.loss.shares, 1e-300)

    def _exact_pull(self) -> Vector:
        return self.model.matrix.T @ (self.model.loss.shares * self.y)

    def rescale(self, scale: float) -> None:
        """Go on under the first penalty times `scale`."""
        self.model.scale_penalty(scale)
        self.l2, metric = self.model.penalty.terms.l2, self.model.penalty.metric
        # A column of large entries gets stiffer, until a round's visits can cope with it.
        height = self.model.matrix.shape[0]
        least = np.maximum(self.l2, metric / (self.passes * height))
        # An intercept keeps pace with all other columns together.
        others = float(np.sum(metric / least, where=self.l2 > 0))
        least = np.where(self.l2 > 0, least, metric / (height + INTERCEPT_REACH * others))
        # Workers that share a column would agree on it very slowly. ADMM does best at the
        # geometric mean of the least and the greatest curvature.
        of_others = np.maximum(metric - largest(self.rows.metric), 0.0)
        self.stiffness = least + np.sqrt(least * of_others)
        self.rows.stiffen(self.stiffness, metric)
        self.watch = ClaimWatch(self.setup.tol)

    def step(self) -> None:
        change = total(
            self.rows.ascend(self.y, self.x, self.passes, self.sampler.seed, self.rounds)
        )
        self.pull, self.rounds = self.pull + change, self.rounds + 1
        self.x = (self.stiffness * self.x + self.pull + change) / (self.stiffness + self.l2)

    def work_of(self, rounds: int, updates: int) -> float:
        return float(updates * self.passes)

    def rounds_until_review(self, iteration: int) -> int:
        """A review costs about half a round, so long runs have them more rarely."""
        return min(2 + iteration // 8, 10)

    def measure(self) -> Measurement:
        return self._judge.measure_with_duals(Fit(self.model, self.x), self.y)

    def review(self) -> Measurement:
        if self.watch.doubtful:  # the changes' rounding errors add up
            self.pull = self._exact_pull()
        return self.watch.review(
            super().review(), lambda: self.judge(self.solution().arrays).error, ADVICE
        )

    def solution(self) -> Solution:
        x = self.placement.widened(self.centring.outward(self.x.copy()))
        return Solution({"x": x, "y": whole(self.y).copy()}, notes=list(self.notes))

    def judge(self, arrays: Arrays) -> Judgement:
        judgement = self._judge(self.placement.taken(arrays["x"]), arrays["y"])
        if judgement.error > self.setup.tol:
            self.watch.refused(judgement.error)
        return judgement
