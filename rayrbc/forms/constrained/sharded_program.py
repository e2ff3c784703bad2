"""A program whose columns lie with the shards: its set-up, measure and answer, for any method."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Matrix, Vector
from rayrbc.core.cuda import CudaDevice
from rayrbc.core.saved import keys
from rayrbc.core.work import spend
from rayrbc.forms.constrained.endings import SUSPICIOUS, AssessedPair, ProgramEnding, ProgramWatch
from rayrbc.forms.constrained.files import FileMatrix
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.constrained.hessian import ShardedHessian
from rayrbc.forms.constrained.judge import Errors, ProgramJudge
from rayrbc.forms.constrained.magnitudes import VANISHING
from rayrbc.forms.constrained.part import ProgramPart, tallied
from rayrbc.forms.constrained.program import Program
from rayrbc.forms.constrained.slacks import counted_from
from rayrbc.linalg.fused import dot, numbers
from rayrbc.linalg.products import Products
from rayrbc.linalg.sharded import whole
from rayrbc.linalg.sharded_matrix import ShardedMatrix
from rayrbc.linalg.slabs import ColumnSlabs
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Arrays, Judgement, Measurement, Setup, Shard, Solution, Team

ROUNDING_ROOM = 1e-6  # of the size of `x`: the least scale for a residual in which it cancels


class OwnColumns(NamedTuple):
    """What one shard is sent. It has no `part` yet if the shards do the set-up."""

    span: slice
    source: Matrix | FileMatrix
    part: ProgramPart | None


class ProgramShard(Shard):
    def __init__(self, given: OwnColumns) -> None:
        self._given = given

    def load(self) -> None:
        span, source, part = self._given
        matrix = source.read(span) if isinstance(source, FileMatrix) else source
        self.matrix = matrix.tocsc() if scipy.sparse.issparse(matrix) else matrix
        self.products = Products(self.matrix, self.device, self.threads)
        del self._given
        if part:
            self.take(part)

    def take(self, part: ProgramPart) -> None:
        self.part = part.load(self.products)


class ShardedProgram:
    """The coordinator's side. `x` is sharded and counted from the origin.

    `y` is whole, and on the judge's device. The right-hand side, which is `rhs` on the host, is
    counted from that origin too, and `Ax` can reach it.
    """

    judge: ProgramJudge
    slack_costs: Costs
    hessian: ShardedHessian | None = None

    saved = keys(watch=("watch", ProgramWatch.saved))

    def __init__(self, problem: LinearlyConstrained, setup: Setup) -> None:
        self.spans = [problem.partition.span(owned) for owned in setup.owned]
        self.answer, self.original, self.tol = problem.answer, problem.original, setup.tol
        self._start, self.first_prices = problem.warm_start(setup.start)
        self._data: Any = problem.data
        self.is_coupled = bool(problem.hessian)
        self.height, self.entries = len(problem.rhs), problem.work / 2
        self._on_gpus, self.is_a_file = isinstance(setup.device, CudaDevice), bool(problem.file)

    def shared_out(self, problem: LinearlyConstrained) -> list[OwnColumns]:
        """A matrix for the host is set up here and now. A file or one for GPUs is on its shards."""
        if problem.file:
            return [OwnColumns(span, problem.file, None) for span in self.spans]
        matrix, alone = problem.matrix, len(self.spans) == 1
        parts: list[Any] = [None] * len(self.spans)
        if not self._on_gpus:
            matrix, parts = problem.program.matrix.held, self._parts_of(problem.program)
        return [
            OwnColumns(span, matrix if alone else matrix[:, span], part)
            for span, part in zip(self.spans, parts, strict=True)
        ]

    def _slabs(self, team: Team) -> ColumnSlabs:
        shards, communicator = team.shards, team.communicator
        parts, stored, device = shards.matrix, shards.matrix, Device()
        if self._on_gpus:
            parts, stored = shards.products.matrix, shards.products.stored
            device = communicator.shard_device
        matrix = ShardedMatrix.of(parts, by_rows=False, device=device)
        bounds = [0, *(span.stop for span in self.spans)]
        hosts = None if self.is_a_file else shards.matrix
        return ColumnSlabs(matrix, stored, self.height, bounds, communicator, hosts)

    def begin(self, team: Team) -> AssessedPair:
        """Return the start."""
        if self._data:
            parts = self._parts_of(Program.of(self._slabs(team), *self._data))
            team.shards.take(team.communicator.scatter(parts))
        self.parts = parts = team.shards.part
        self.judge = self.judge.on(device := team.communicator.device)
        if self.is_coupled:
            bounds = [0, *(span.stop for span in self.spans)]
            self.hessian = ShardedHessian(team.communicator, parts, bounds)
        y = np.zeros(self.height) if self.first_prices is None else self.first_prices
        start = self.assess(parts.device.put(parts.start * 1.0), device.put(y))
        self.watch = ProgramWatch(parts, self.judge, self.answer, self.slack_costs, start)
        self.watch.flat_ray = self._flat_ray if self.is_coupled else None
        return start

    def _parts_of(self, program: Program) -> list[ProgramPart]:
        units, x = program.units, program.start_at(self._start)
        self.judge, self.rhs, self.row_scales = program.judge, program.judge.rhs, units.rows
        counted = counted_from(program.origin, program.costs)
        self.slack_costs = program.slacks.slack_costs(counted, self.height)
        distance = float(np.linalg.norm((x - program.cold) / units.lengths))
        self._price_a_move = units.dual.whole / max(units.primal.whole, distance)
        self._data = self._start = None
        return [program.part(span, x) for span in self.spans]

    def natural_weight(self, primal_steps: Array, dual_steps: Vector) -> float:
        """The `ω` for which moves of the data's size weigh alike under steps `τ/ω` and `σ·ω`."""
        primal = np.median(whole(self.parts.scales**2 / self.parts.device.get(primal_steps)))
        return self._price_a_move / math.sqrt(primal / np.median(self.row_scales**2 / dual_steps))

    def assess(self, x: Array, y: Array) -> AssessedPair:
        spend(1)
        judge = self.judge
        qx, blur, of_qx = self.hessian.accurately(x) if self.hessian else (None, 0.0, 0.0)
        tally, rows = judge.with_rows(tallied(self.parts, x, y, qx), y)
        sums, errors = tally.sums, judge.errors(tally, rows)
        size = math.sqrt(sums.squared_size)
        mean_errors = Errors(
            rows.norm / max(judge.primal.whole, rows.large, ROUNDING_ROOM * size),
            math.sqrt(sums.squared_residual / max(judge.dual.whole**2, sums.squared_pull)),
            errors.gap,
        )
        # A stiff Hessian's rounding leaves a dual residual and a gap, which its judge may excuse.
        if blur and errors.primal_residual <= self.tol < max(errors):
            dual, gap = (error - self.tol for error in errors[1:])
            if dual * of_qx <= blur and gap * judge.worth(tally) <= blur:
                errors = self._judged(errors, x, y)
        residual, objective = tally.product - judge.rhs, sums.plain_objective + sums.opaque_value
        figures = tally.peaks.top_size, objective, sums.plain_terms
        return AssessedPair(x, y, residual, *figures, errors, mean_errors)

    def _judged(self, errors: Errors, x: Array, y: Array) -> Errors:
        """With a dual residual and a gap of at most the error that the Hessian's judge finds."""
        assert self.original
        x, y = self.for_user(x)[: self.answer.size], self.judge.device.get(y)[: self.answer.rows]
        found = self.original.judge({"x": x, "y": y}).error
        return Errors(errors.primal_residual, *(min(own, found) for own in errors[1:]))

    def _flat_ray(self, point: AssessedPair, drift: Array, slope: float) -> Vector | None:
        """A proof of unboundedness near a drift, unless the Hessian undoes its linear `slope`."""
        assert self.original
        assert self.hessian
        pull, own = self.hessian @ drift, self.hessian.diagonal * drift
        rise, curvature, terms = numbers(dot(point.x, pull), dot(drift, pull), dot(drift, own))
        if -slope < SUSPICIOUS * (abs(rise) + curvature) and curvature > VANISHING * terms:
            return None
        drift, y = whole(self.parts.device.get(drift)), self.judge.device.get(point.y)
        return self.original.ray_near(drift, y)

    def measurement(self, point: AssessedPair, ending: ProgramEnding | None = None) -> Measurement:
        minimised, errors = point.objective, point.errors
        if self.original and (not self.is_coupled or self.original.shift):
            minimised = self.original.objective(self.for_user(point.x))
        # Rounding in the rows of the Hessian's factor can leave a gap that the program lacks.
        if self.original and self.watch.is_flat and max(errors[:2]) <= self.tol < errors.gap:
            errors = self._judged(errors, point.x, point.y)
        objective, (verdict, advice) = self.answer.objective(minimised), ending or (None, "")
        return Measurement(max(errors), objective, errors._asdict(), verdict, advice)

    def for_user(self, x: Array) -> Vector:
        return np.asarray(whole(self.parts.to_user(x)))

    def solution(self, x: Array, y: Vector, average: Array = None) -> Solution:
        others, found = dict(self.watch.rays), self.for_user(x)
        if average is not None:
            mean = found.copy() if average is x else self.for_user(average)
            others["x_average"] = mean[: self.answer.size]
        return self.answer.solution(found, np.array(y, float), **others)

    def judgement(self, arrays: Arrays) -> Judgement:
        if self.original:
            return self.original.judge(arrays)
        x, y = arrays.get("lifted", arrays["x"]), arrays.get("lifted_y", arrays["y"])
        return self.judge.judge(x, y, arrays, self.parts)
