"""The holder of `Ax`: what RBCD's and ARBCD's coordinators have in common."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.forms.composite.by_columns import model_of_columns
from rayrbc.forms.composite.claims import AT_THE_ROUNDING, ClaimWatch
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.linalg.norms import largest_eigenvalue
from rayrbc.linalg.sharded import total, whole
from rayrbc.linalg.storage import keep_freed_memory
from rayrbc.methods.bregman.shard import ColumnShard
from rayrbc.methods.bregman.steps import Stepping
from rayrbc.pieces.losses import Classifier, DualLoss
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Setup, Solution
from rayrbc.solvers.linear_model import Fit


class ImageCoordinator(Coordinator):
    """Keeps `z = Ax + offset` up to date, sets the constants, and measures."""

    saved = keys("coordinates", "image", watch=("watch", ClaimWatch.saved))
    divergence_advice = "Use constants=local, or check the loss's gradient and smoothness."
    shortening = 1.0  # a factor on the constants, for the paper's steps
    bands: list[int] | None = None  # of `z`, if it is sharded

    def __init__(
        self, problem: Composite, setup: Setup, windows: list[slice], constants: str | float
    ) -> None:
        super().__init__(setup)
        self.loss, self.centring = problem.centred_loss, problem.centring
        self.height, self.windows = problem.columns.shape[0], windows
        self.placement, self.notes, self.constants = problem.placement, problem.notes, constants
        self.coordinates = problem.partition.dimension
        self.wide_blocks = problem.blocks < problem.partition.dimension
        self.watch = ClaimWatch(setup.tol)

    @property
    def image(self) -> Vector:
        return np.asarray(whole(self.z))

    @image.setter
    def image(self, values: Vector) -> None:
        self.z: Any = self.model.matrix.like_rows(values)

    def begin(self) -> None:
        keep_freed_memory()
        if self.team.size == 1:  # idle threads would spin, and take time from other workers
            self.loss = self.loss.on_threads(self.team.threads)
        self.model = model_of_columns(self.team.shards, self.loss, self.height, self.bands)
        self._judge = CompositeJudge(self.model, self.centring, self.setup.tol, self.placement.name)
        is_warm = "x" in self.setup.start
        self.z = (self.fresh_fit() if is_warm else self.model.at_origin()).z
        self.team.tell(ColumnShard.configure, self._stepping())
        if self.sampler.wants_constants:
            constants = np.concatenate(self.team.ask(ColumnShard.block_constants))
            self.sampler = self.sampler.with_constants(constants)

    def fresh_fit(self) -> Fit:
        """The shards' point, without the rounding errors that updates of `z` gather."""
        return Fit(self.model, self.team.shards.point())

    def _stepping(self) -> Stepping:
        counts = self.loss.smoothness == math.inf
        # The paper's constants for counts hold for any set of coordinates.
        estimated = self.constants == "local" or (self.constants == "paper" and not counts)
        overlap = self._overlap() if estimated else 1.0
        alone = overlap == 1 and self.model.has_terms and not self.model.has_groups
        varies = counts or (isinstance(self.loss, Classifier) and alone)
        delay = self.shortening * (1.0 + self.setup.staleness)
        return Stepping(self.constants, varies and self.constants == "local", overlap, delay)

    def _overlap(self) -> float:
        """The bound for the blocks of one round, or that for all columns if it is lower."""
        shards, matrix = self.team.shards, self.model.matrix
        at_once = 1 if self.setup.mode == "sweeps" else self.sampler.largest
        alone = max(self.team.ask(ColumnShard.block_overlap)) if self.wide_blocks else 1.0
        if at_once == 1:
            return max(alone, 1.0)
        if self.loss.smoothness == math.inf:
            of_all = float(total(shards.row_counts(self.height)).max())
        else:
            given, weights = self.loss.row_weights, shards.weights
            roots = 1.0 if given is None else np.sqrt(np.repeat(given, self.model.classes))
            of_all = largest_eigenvalue(
                lambda u: roots * (matrix @ (weights * (matrix.T @ (roots * u)))),
                roots * (matrix @ shards.power_start()),
            )
        return max(min(at_once * alone, of_all), 1.0)

    def review(self) -> Measurement:
        return self.watch.review(
            self.adapt(), lambda: self.judge(self.solution().arrays).error, self._stall_advice()
        )

    @abstractmethod
    def adapt(self) -> Measurement:
        """Restart or extrapolate, and measure the point that is held afterwards."""

    def solution_at(self, scale: float = 0.0) -> Solution:
        x = self.centring.outward(np.concatenate(self.team.ask(ColumnShard.point, scale)))
        return Solution({"x": self.placement.widened(x)}, notes=list(self.notes))

    def judge(self, arrays: Arrays) -> Judgement:
        judgement = self._judge(self.placement.taken(arrays["x"]))
        if judgement.error > self.setup.tol:
            self.watch.refused(judgement.error)
        return judgement

    def _stall_advice(self) -> str:
        if self.constants != "local":
            return "The steps are too short or too long to get anywhere. Use constants=local."
        if not self.model.has_terms:
            return (
                "Columns of one block may differ much in size, or be nearly dependent: scale and "
                "centre them. If the proximal map is your own, try rayrbc.checks.check_prox on it."
            )
        if not isinstance(self.loss, DualLoss):
            return (
                "Check that the loss's gradient belongs to its value, that its smoothness is a "
                "true and tight bound, and that it computes in float64. Else raise stop.tol."
            )
        return AT_THE_ROUNDING
