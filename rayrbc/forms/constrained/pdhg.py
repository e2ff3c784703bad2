"""PDHG on a program: how long its steps are, and what a review does.

A column with a single entry, such as a slack, takes no step of its own: the dual step sets it along
with its row's price. The first scales are Curtis and Reid's, and then Pock and Chambolle's. At
restarts they follow the moves of `x` and `y`, so that columns at rest and idle rows do not shorten
the others' steps. Steps and scales rest while the prices' drift nearly proves infeasibility.

There is no presolve. In trials, HiGHS's saved about 15% of the time and solved no further program.

On a GPU the scaling, the test of consistency, the reviews and the judge run there too. The host
keeps the judge of a Hessian that couples variables, and the factorisations of `mismatch.py`.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.endings import AssessedPair
from rayrbc.forms.constrained.part import ProgramPart
from rayrbc.forms.constrained.pdhg_layout import PriceLayout, SlackColumns, is_no_slack, slacks_in
from rayrbc.forms.constrained.sharded_program import ShardedProgram
from rayrbc.linalg.norms import STEP_MARGIN, top_eigenvalue
from rayrbc.linalg.sharded import each, gather, total, whole
from rayrbc.pieces.cones import Cones
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Arrays, Iteration, Judgement, Measurement, Setup, Solution
from rayrbc.solvers.pdhg import HalpernPDHG
from rayrbc.solvers.pdhg_separable import CompiledPDHG, CostMap, SlackMap
from rayrbc.solvers.pdhg_shadow import Shadow
from rayrbc.solvers.scaling import even_sums, following_moves

# The scales follow the moves only if the squared norm is this near the bound of 1 that `even_sums`
# ensures. Where signs cancel more, as in random matrices, the first scales are hard to beat.
TIGHT = 0.8
TELLING = 40  # rounds since a restart, before which the moves say too little of the scales
MOST_SUSPICIONS = 20  # restarts; after them the solution may just be far away
SHORTEST_STRETCH = 20  # rounds between reviews
REVIEW_PASSES, REVIEW_OVERHEAD = 3, 1e5  # what a review costs; the latter in entries of a pass


class ProgramIteration(Iteration):
    """The solver's `x` is 0 in the columns that give the slacks, which the dual step sets."""

    can_diverge = False
    saved = keys(
        *("row_scales", "column_scales", "stretch", "suspicions"),
        slacks="slack_map.slacks",
        solver=("solver", HalpernPDHG.saved),
        program=("program", ShardedProgram.saved),
    )

    def __init__(
        self, program: ShardedProgram, setup: Setup, dual_step: float | None, scale: bool
    ) -> None:
        super().__init__(setup)
        self.program, self.dual_step, self.scale = program, dual_step, scale
        self.stretch, self.suspicions = SHORTEST_STRETCH, 0
        if program.is_coupled:
            self.saved = self.saved | keys(shadow=("solver.shadow", Shadow.saved))

    def begin(self) -> None:
        program, start = self.program, self.program.begin(self.team)
        parts = program.parts
        cones = program.slack_costs.cones
        self.rows = rows = PriceLayout(self.team.communicator, parts, program.height, cones)
        given = rows.split(program.slack_costs.part), rows.put(program.rhs), rows.device
        self.slack_map, self.cost_map = each(_slack_map, *given), each(_cost_map, parts)
        self.moves, self.slack_columns = each(_moves, parts), each(SlackColumns, parts)
        if self.scale:
            scales = self._even(rows.put(program.row_scales), parts.device.put(parts.scales))
        else:
            scales = self._in_cones(Cones.least, rows.put(np.ones(program.height)), self.moves)
        squared_norm = self._squared_norm(*scales)
        steps = self._steps(*scales, squared_norm)
        if self.scale and program.watch.has_cones:  # evening them out is no cancelling of signs
            squared_norm = self._squared_norm(*even_sums(rows.sizes, *scales))
        self.follows_moves = self.scale and STEP_MARGIN * squared_norm > TIGHT
        self.first_scales = [own**0.5 for own in steps]
        self.column_scales, self.row_scales = (own * 1.0 for own in self.first_scales)
        weight = self.dual_step or program.natural_weight(steps[0], rows.get(steps[1]))
        maps = self.cost_map, self.slack_map
        kind = CompiledPDHG if all(gather(parts.products.suits_compiled_code())) else HalpernPDHG
        first = start.x * self.moves, rows.put(program.judge.device.get(start.y))
        shadow = Shadow(program.hessian, program.hessian.bound()) if program.hessian else None
        self.solver = kind(rows.matrix, maps, first, steps, weight, shadow)
        self.solver.run(1)  # so that loading compiled code counts as set-up
        self.move_to(start.x, start.y)

    def _even(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        rows, columns = self._in_cones(Cones.mean, rows, columns * self.moves)
        return self._in_cones(Cones.least, *even_sums(self.rows.sizes, rows, columns))

    def _in_cones(self, even: Any, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Scales that are even within each cone's tail."""
        rows = each(_evened, even, self.slack_map, rows)
        return rows, each(_evened, even, self.cost_map, columns)

    def _squared_norm(self, rows: Array, columns: Array) -> float:
        layout, matrix, squares = self.rows, self.rows.matrix, columns**2

        def gram(y: Array) -> Array:
            y = layout.put(device.get(y)) if layout.halo else y
            return whole(rows * (matrix @ (squares * (matrix.T @ (rows * y)))))

        device = self.team.communicator.device
        tight = TIGHT / STEP_MARGIN if self.scale else math.inf
        found = top_eigenvalue(gram, layout.height, device, tight)
        return found if 0 < found <= tight else 1.0

    def _steps(self, rows: Array, columns: Array, squared_norm: float = 1.0) -> tuple[Array, Array]:
        """The primal and dual steps for these scales. Any will do for a slack's column."""
        return columns**2 / (STEP_MARGIN * squared_norm) + (1.0 - self.moves), rows**2

    def step(self) -> None:
        self.solver.run(1)

    def run(self, rounds: int) -> None:
        self.solver.run(rounds)

    def rounds_until_review(self, iteration: int) -> int:
        """So that reviews cost about as much as running on past the end does."""
        passes = REVIEW_PASSES + REVIEW_OVERHEAD / self._a_pass()
        balanced = min(math.sqrt(2 * passes * iteration), iteration / 8)
        self.stretch = max(SHORTEST_STRETCH, round(balanced))
        return self.stretch

    def _a_pass(self) -> float:
        """What a round costs, in entries of the matrix and of the vectors."""
        return self.program.entries + 3 * (self.program.height + self.program.judge.width)

    def review(self) -> Measurement:
        point, watch = self.program.assess(*self._point()), self.program.watch
        ending = watch.after_review(point, self.stretch // SHORTEST_STRETCH)
        if not ending and self.solver.is_restart_due(self.stretch):
            ending = watch.after_epoch(point, whole(self.solver.dual_steps))
            self.suspicions += watch.is_suspicious
            # A ray sharpens at fixed steps only.
            if not watch.is_suspicious or self.suspicions > MOST_SUSPICIONS:
                self._adapt(point)
            self.solver.restart()
        return self.program.measurement(point, ending)

    def _adapt(self, point: AssessedPair) -> None:
        solver = self.solver
        if self.dual_step or not point.can_improve:
            return
        if self.follows_moves and solver.rounds >= TELLING:
            moves = solver.point.x - solver.anchor.x, solver.point.y - solver.anchor.y
            scales = self.column_scales, self.row_scales
            columns, rows = map(following_moves, scales, self.first_scales, moves)
            self.column_scales, self.row_scales = columns, rows
            solver.take_steps(*self._steps(*self._even(rows, columns)))
        solver.rebalance(point.mean_errors[:2])

    def move_to(self, x: Array, y: Array) -> None:
        """Restart at a pair of the program."""
        rows = self.rows
        self.solver.restart_at(x * self.moves, rows.put(self.program.judge.device.get(y)))
        self.slack_map.slacks = rows.put(total(each(slacks_in, self.program.parts, x)))

    def _point(self) -> tuple[Array, Array]:
        point, slacks = self.solver.point, whole(self.slack_map.slacks)
        return self.slack_columns.filled(point.x, slacks), whole(point.y) * 1.0

    def measure(self) -> Measurement:
        return self.program.measurement(self.program.assess(*self._point()))

    def solution(self) -> Solution:
        x, y = self._point()
        y = self.program.judge.device.get(y)
        return self.program.solution(x, y, x)  # the anchored iterate stands for an average

    def judge(self, arrays: Arrays) -> Judgement:
        return self.program.judgement(arrays)


def _moves(part: ProgramPart) -> Array:
    return part.device.put_constant(is_no_slack(part))


def _cost_map(part: ProgramPart) -> CostMap:
    moves, costs = is_no_slack(part), part.counted
    lower, upper = (np.where(moves, bound, 0.0) for bound in (costs.lower, costs.upper))
    cones = costs.cones and costs.cones.only(moves[costs.cones.firsts] > 0)
    return CostMap(replace(costs, lower=lower, upper=upper, cones=cones).on(part.device))


def _evened(even: Any, of_map: CostMap, scales: Array) -> Array:
    return even(of_map.costs.cones, scales) if of_map.costs.cones else scales


def _slack_map(costs: Costs, rhs: Array, device: Device) -> SlackMap:
    return SlackMap(costs.on(device), rhs, rhs * 0.0)
