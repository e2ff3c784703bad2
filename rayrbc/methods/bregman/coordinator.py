"""The holder of the image `Ax`: what RBCD's and ARBCD's coordinators have in common."""

import math
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.optimality import Survey
from rayrbc.linalg.norms import largest_eigenvalue
from rayrbc.linalg.storage import keep_freed_memory
from rayrbc.methods.bregman.steps import Stepping
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.losses import DualLoss, Logistic
from rayrbc.protocol import Coordinator, Measurement, Setup, Solution

ROUNDING = 1e-14  # of an objective; a rise below this is noise


class ImageCoordinator(Coordinator):
    """Keeps `image = Ax + offset` up to date, sets the constants, and measures."""

    divergence_advice = "Use constants=local, or check the loss's gradient and smoothness."
    shortening = 1.0  # a factor on the constants, for the paper's steps

    def __init__(
        self, problem: Composite, setup: Setup, windows: list[slice], constants: str | float
    ) -> None:
        super().__init__(setup)
        self.loss, self.height, self.windows = problem.loss, problem.columns.shape[0], windows
        self.shape, self.notes, self.constants = problem.shape, problem.notes, constants
        self.wide_blocks = problem.blocks < problem.partition.dimension
        self.coordinatewise = problem.terms is not None

    def begin(self) -> None:
        keep_freed_memory()
        self.image = self.fresh_image()
        origin = self.image
        if "x" in self.setup.start:
            origin = self.gather(self.team.ask("origin_image"), self.loss.offset)
        self.scale = abs(self.loss.value(origin))
        if isinstance(self.loss, DualLoss):
            self.scale = max(self.scale, self.loss.resolution) or 1.0
        self.team.ask("configure", self._stepping(), self.scale)
        self.noise = ROUNDING * self.scale / 10
        if not isinstance(self.loss, DualLoss):  # its value may hold any constant
            parts = self.scatter("survey_origin", self.loss.gradient(origin))
            self.scale = Survey.total(parts).bregman_gap or 1.0
        if self.sampler.wants_constants:
            constants = np.concatenate(self.team.ask("block_constants"))
            self.sampler = self.sampler.with_constants(constants)

    def _stepping(self) -> Stepping:
        counts = isinstance(self.loss, CountLoss)
        # The paper's constants for counts hold for any set of coordinates.
        estimated = self.constants == "local" or (self.constants == "paper" and not counts)
        overlap = self._overlap() if estimated else 1.0
        varies = counts or (type(self.loss) is Logistic and overlap == 1 and self.coordinatewise)
        delay = self.shortening * (1.0 + self.setup.staleness)
        return Stepping(self.constants, varies and self.constants == "local", overlap, delay)

    def _overlap(self) -> float:
        """The bound for the blocks of one round, or that for all columns if it is lower."""
        at_once = 1 if self.setup.mode == "sweeps" else self.sampler.largest
        alone: float = max(self.team.ask("block_overlap")) if self.wide_blocks else 1.0
        if at_once == 1:
            return max(alone, 1.0)
        if isinstance(self.loss, CountLoss):
            whole = float(self.gather(self.team.ask("row_counts")).max())
        else:
            start = self.gather(self.team.ask("power_start"))
            whole = largest_eigenvalue(lambda u: self.gather(self.scatter("power_step", u)), start)
        return max(min(at_once * alone, whole), 1.0)

    def scatter(self, action: str, vector: Vector, *arguments: Any) -> list[Any]:
        """Call each shard with its own rows of `vector`."""
        if all(rows == slice(None) for rows in self.windows):
            return self.team.ask(action, vector, *arguments)
        calls = {worker: (vector[rows], *arguments) for worker, rows in enumerate(self.windows)}
        return self.team.ask_each(action, calls)

    def gather(self, parts: list[Vector], base: Vector | float = 0.0) -> Vector:
        """The sum of a vector from each shard."""
        total = np.empty(self.height)
        total[:] = base
        for rows, part in zip(self.windows, parts, strict=True):
            total[rows] += part
        return total

    def fresh_image(self, *arguments: Any) -> Vector:
        """The image without the rounding errors that updates gather."""
        return self.gather(self.team.ask("image", *arguments), self.loss.offset)

    def assess(self, image: Vector, *arguments: Any, value: float | None = None) -> Measurement:
        """Measure the shards' point, whose image is given and whose loss may be."""
        measurement = self._assess(image, arguments, value)
        if measurement.residual <= self.setup.tol:
            fresh = self.fresh_image(*arguments)
            if np.abs(fresh - image).max() > 1e-12 * np.abs(fresh).max():
                return self._assess(fresh, arguments, None)
        return measurement

    def _assess(self, image: Vector, arguments: Any, value: float | None) -> Measurement:
        with np.errstate(divide="ignore"):
            value = self.loss.value(image) if value is None else value
            if not math.isfinite(value):
                return Measurement(math.inf, value)
            parts = self.scatter("survey", self.loss.gradient(image), *arguments)
        self.survey = survey = Survey.total(parts)
        residual, metrics = math.sqrt(survey.bregman_gap / self.scale), {}
        if survey.priced < math.prod(self.shape):
            metrics["bregman_gap"] = survey.bregman_gap
        if survey.priced and isinstance(self.loss, DualLoss):
            gap = survey.penalty_gap
            if survey.share < 1:
                gap += self.loss.dual_gap(image, max(survey.share, 1e-300))
            metrics["duality_gap"] = gap
            residual = float(np.maximum(residual, gap / self.scale))  # passes NaN on
        return Measurement(residual, value + survey.penalty, metrics)

    def rose(self, before: float, after: float) -> bool:
        return not after <= before + ROUNDING * abs(before) + self.noise

    def solution_at(self, *arguments: Any) -> Solution:
        x = np.concatenate(self.team.ask("point", *arguments))
        return Solution({"x": x.reshape(self.shape)}, notes=list(self.notes))
