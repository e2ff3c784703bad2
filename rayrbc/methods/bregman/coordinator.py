"""The holder of the image `Ax`: what RBCD's and ARBCD's coordinators have in common."""

import math
from abc import abstractmethod

import numpy as np

from rayrbc.core.saved import keys
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.judge import CLOSE, Judge
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.norms import largest_eigenvalue
from rayrbc.linalg.storage import keep_freed_memory
from rayrbc.methods.aids.line_search import LineSearch
from rayrbc.methods.bregman.image import Image
from rayrbc.methods.bregman.shard import ColumnShard
from rayrbc.methods.bregman.stall_watch import ClaimWatch
from rayrbc.methods.bregman.steps import Stepping
from rayrbc.pieces.losses import Classifier, DualLoss
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Setup, Solution

LOOSEST = 1e6


class ImageCoordinator(Coordinator):
    """Keeps `image = Ax + offset` up to date, sets the constants, and measures."""

    saved = keys("coordinates", image="image.values", watch=("watch", ClaimWatch.saved))
    divergence_advice = "Use constants=local, or check the loss's gradient and smoothness."
    shortening = 1.0  # a factor on the constants, for the paper's steps

    def __init__(
        self, problem: Composite, setup: Setup, windows: list[slice], constants: str | float
    ) -> None:
        super().__init__(setup)
        self.loss, self.centring = problem.centred_loss, problem.centring
        self.height, self.windows = problem.columns.shape[0], windows
        self.placement, self.notes, self.constants = problem.placement, problem.notes, constants
        self.sizes = [
            (span := problem.partition.span(own)).stop - span.start for own in setup.owned
        ]
        self.coordinates = problem.partition.dimension
        self.wide_blocks = problem.blocks < problem.partition.dimension
        self.coordinatewise = problem.numbers is not None  # or on groups
        self.is_grouped = problem.groups is not None
        self.watch = ClaimWatch(setup.tol)

    def begin(self) -> None:
        keep_freed_memory()
        if self.team.size == 1:  # idle threads would spin, and take time from other workers
            self.loss = self.loss.on_threads(self.team.threads)
        self.parts = Parts(self.team.ask_each, self.windows, self.height)
        form = self.loss, self.centring, self.placement, self.coordinatewise
        self._judge = Judge(self.parts, self.sizes, *form, self.setup.tol)
        self.yardstick = self._judge.yardstick
        self.search = LineSearch(self.yardstick.size)
        self.image = Image(self.parts, self.loss, self._judge.origin, self._judge.origin_value)
        if "x" in self.setup.start:
            self.image.refresh()
        self.team.tell(ColumnShard.configure, self._stepping())
        if self.sampler.wants_constants:
            constants = np.concatenate(self.team.ask(ColumnShard.block_constants))
            self.sampler = self.sampler.with_constants(constants)

    def _stepping(self) -> Stepping:
        counts = self.loss.smoothness == math.inf
        # The paper's constants for counts hold for any set of coordinates.
        estimated = self.constants == "local" or (self.constants == "paper" and not counts)
        overlap = self._overlap() if estimated else 1.0
        alone = overlap == 1 and self.coordinatewise and not self.is_grouped
        varies = counts or (isinstance(self.loss, Classifier) and alone)
        delay = self.shortening * (1.0 + self.setup.staleness)
        return Stepping(self.constants, varies and self.constants == "local", overlap, delay)

    def _overlap(self) -> float:
        """The bound for the blocks of one round, or that for all columns if it is lower."""
        parts, at_once = self.parts, 1 if self.setup.mode == "sweeps" else self.sampler.largest
        alone = max(parts.ask(ColumnShard.block_overlap)) if self.wide_blocks else 1.0
        if at_once == 1:
            return max(alone, 1.0)
        if self.loss.smoothness == math.inf:
            whole = float(parts.gather(parts.ask(ColumnShard.row_counts)).max())
        else:
            whole = largest_eigenvalue(
                lambda u: parts.gather(parts.scatter(ColumnShard.power_step, u)),
                parts.gather(parts.ask(ColumnShard.power_start)),
            )
        return max(min(at_once * alone, whole), 1.0)

    def review(self) -> Measurement:
        return self.watch.review(
            self.adapt(), lambda: self.judge(self.solution().arrays).error, self._stall_advice
        )

    @abstractmethod
    def adapt(self) -> Measurement:
        """Restart or extrapolate, and measure the point that is held afterwards."""

    def assess(self, image: Image, scale: float = 0.0) -> Measurement:
        """The judge's error, but for its Newton step; and the root of the Bregman gap."""
        with np.errstate(all="ignore"):
            if not math.isfinite(value := image.value()):
                return Measurement(math.inf, value)
            survey, level, loss_gap = image.read(scale)
        self.survey = survey
        (gap, root), metrics = self._judge.stationarity(survey), {}
        if survey.priced < self.coordinates:
            metrics["bregman_gap"] = survey.bregman_gap
        if survey.priced:
            metrics["duality_gap"] = survey.penalty_gap + loss_gap
            gap += metrics["duality_gap"]
        objective = level + max(survey.penalty, 0.0)
        # Under a faint penalty the bound can leap, which must not read as divergence.
        ceiling = LOOSEST * max(objective / self.yardstick.size, 1.0)
        error = min(self.yardstick.error(gap, objective), ceiling)
        if self._judge.has_duals and (fit := self.yardstick.error(objective, 0.0)) < CLOSE:
            error = min(error, fit)  # no objective is below zero
        return Measurement(float(np.maximum(root, error)), value + survey.penalty, metrics)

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
        if not self.coordinatewise:
            return (
                "Columns of one block may differ much in size, or be nearly dependent: scale and "
                "centre them. If the proximal map is your own, try rayrbc.checks.check_prox on it."
            )
        if not isinstance(self.loss, DualLoss):
            return (
                "Check that the loss's gradient belongs to its value, that its smoothness is a "
                "true and tight bound, and that it computes in float64. Else raise stop.tol."
            )
        return (
            "Rounding is the likely limit, from nearly dependent columns or a very faint penalty. "
            "Use rbcd with its Newton step, add an intercept or l2, or raise stop.tol."
        )
