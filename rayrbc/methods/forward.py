"""The forward method, `x⁺ = x - η·Gx` on all rows at once, with Anderson's method at reviews.

Every vector is sharded, and a step of a sparse matrix exchanges only the halo.
"""

from dataclasses import dataclass

from rayrbc.core.arrays import Array
from rayrbc.core.saved import keys
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.reviews import EquationReviews
from rayrbc.forms.equation.sharded import ResidualRows
from rayrbc.forms.equation.steps import AutomaticSteps
from rayrbc.protocol import (
    Arrangement,
    Coordinator,
    Iteration,
    Measurement,
    Setup,
    Shard,
    WholeVectorMethod,
)


@dataclass(frozen=True, kw_only=True)
class Forward(AutomaticSteps, WholeVectorMethod):
    """Forward steps `x⁺ = x - η Gx` on all rows at once, for co-coercive operators.

    It replaces `ARCOG` as the default for an `Affine` operator, alone or with a proximal map that
    acts on each coordinate separately. It does so on a GPU and on several workers. On several
    threads, it does so for a sparse matrix of a million entries or more.

    Each worker keeps its part of every vector, on its GPU if it has one. With a sparse matrix, CPU
    workers exchange only the entries that each other's rows read.

    Args:
        step: A fixed step `η`. With one, nothing adapts, and the operator is not checked.
        adaptive: Whether the step adapts, as described under `ARCOG`. False takes a fixed step
            within the bound of the method's analysis.
        anderson: Whether an adaptive run extrapolates by Anderson's method.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.Forward()).x.round(4)
        array([1., 2.])
    """

    name = "forward"

    def arrange(self, problem: Equation, workers: int, threads: int) -> Arrangement:
        blocks = problem.with_blocks(problem.blocks_for(workers)).blocks
        return Arrangement(blocks=blocks if workers > 1 and blocks != problem.blocks else None)

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        self.check(problem, setup)
        formulation = problem.formulation(self.adapts).starting_at(problem.start)
        iteration = ForwardSteps(self, problem, formulation, setup)
        return iteration, [ResidualRows(problem, formulation, owned) for owned in setup.owned]


class ForwardSteps(EquationReviews, Iteration):
    steps_from_a_review = True

    def begin(self) -> None:
        self.set_out(on_host=False)
        self.point, self.saved = self.measured.point, self.saved | keys("point")

    def current(self) -> Array:
        return self.point

    def resumed(self) -> None:
        self.tune_the_shards()

    def step(self) -> None:
        is_known = self.point is self.measured.point
        values = self.measured.values if is_known else self.residual(self.point)
        self.point, self.has_moved = self.point - values * self.steps.step, True

    def review(self) -> Measurement:
        measurement, _ = self.adapt()
        self.point = self.measured.point
        return measurement

    def work_of(self, rounds: int, updates: int) -> float:
        return updates * sum(self.residual.cost)

    def rounds_until_review(self, iteration: int) -> int:
        return self.passes_until_review(iteration)
