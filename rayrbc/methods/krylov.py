"""The default method for linear systems: preconditioned Krylov solvers, the cheapest first.

`krylov_variants.py` lists them, and `solvers/portfolio.py` says when to change. Each worker keeps
its rows of every vector. In a round it sends its neighbours the entries that their rows read, and
joins one sum under BiCGSTAB, or two under conjugate gradients and GMRES.
"""

import math
from dataclasses import dataclass, replace

from rayrbc.core.arrays import Array
from rayrbc.core.saved import Saved, keys
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import SYMMETRISED
from rayrbc.forms.equation.judge import EXACT, NOISE
from rayrbc.forms.equation.linear_system import LinearSystem, MatrixRows
from rayrbc.forms.equation.reference import HIGHEST_SHOWN
from rayrbc.forms.equation.rows import objective_at
from rayrbc.forms.equation.scales import check_squares
from rayrbc.forms.equation.system_judge import SystemJudge
from rayrbc.methods.krylov_variants import (
    Checked,
    PreconditionedSystem,
    SymmetricCG,
    set_up_steps,
    variants_for,
)
from rayrbc.pieces.operators.affine import Affine
from rayrbc.protocol import (
    Arrangement,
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
from rayrbc.solvers.portfolio import A_SOLVE, TRIAL, Portfolio
from rayrbc.solvers.stalls import StallWatch

ENTRIES_OF_A_SPARSE_BLOCK, ROWS_OF_A_DENSE_BLOCK = 2e5, 8192
MOST_BLOCKS = 64  # unless there are more workers
SHORT_TRIAL = 10  # rounds, before factors that are a direct solve because there is one block
MOST_ROUNDS_PER_REVIEW = 50
LEAST_ROUNDS_ON_A_GPU = 10  # between two reviews, each of which waits for it
GAIN_AFTER_A_REFUSAL = 30.0  # that is aimed at before the judge is asked again
BLOW_UP = 1e6  # over the residual at which a solver began
IDLE_RESTARTS = 3  # in a row that do not halve the residual, after which a solver is stuck
ROUNDING = 1e-13  # as a share of the first residual, or of a row's terms
VAST = 1e8  # terms over the offset, from which their rounding alone exceeds the usual tolerance
EARLY_STEPS, LAST_STEPS = 300, 3000  # of iterative least squares, beside 3 for each round so far

NO_SOLUTION = (
    "No Krylov solver lowers the residual further. There is likely no solution, or the matrix is "
    "singular to working precision: look for rows that contradict each other."
)
ILL_CONDITIONED = (
    "x is so large that its rounding accounts for the residual. The matrix is ill-conditioned, or "
    "it is singular and its rows contradict each other a little. Raise stop.tol, or look for a "
    "missing constraint."
)
LEAST_SQUARES = "x is the least-squares point that is nearest to the start."


@dataclass(frozen=True, kw_only=True)
class Krylov(WholeVectorMethod):
    """Preconditioned Krylov solvers, the default for a linear system `Gx + g = 0`.

    It has no settings. A round is one product with `G` and one application of a preconditioner,
    which treats each block separately. The solvers below are tried in order. Each runs until it
    breaks down, or until another is expected to be quicker.

    1. Conjugate gradients if `G` is symmetric, GMRES if it is dense and on a CPU, and otherwise
       BiCGSTAB. The preconditioner is a diagonal incomplete LU factorisation, or just the diagonal
       for a dense matrix or on a GPU.
    2. If `G` is symmetric, conjugate gradients with each block's LU factors.
    3. GMRES with equilibrated rows and columns, and those factors, or incomplete ones where they
       would be too large.
    4. Conjugate gradients on the normal equations, which square the condition number. The run says
       so in a note. The problem's `symmetrise=True` skips to this solver, and False excludes it.

    Unless you set the blocks, each has about 200,000 entries of a sparse matrix or 8,192 rows of a
    dense one, and each worker gets at least one. A smaller system is thus one block, whose factors
    solve it directly. More blocks weaken the preconditioner, and so need more passes. With the same
    blocks, the numbers of threads and workers change the iterates only by rounding.

    If the rows contradict each other, even slightly, the run ends as `stalled` at the least-squares
    point that is nearest to the start. The products that find this point do not count as passes.
    LU factors and least squares are always computed on the CPU.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.Krylov()).x.round(4)
        array([1., 2.])
    """

    name = "krylov"
    solves = Equation
    alternative = "rcfa"
    always_arranges = True

    def arrange(self, problem: Equation, workers: int, threads: int) -> Arrangement:
        """The larger the blocks, the stronger the preconditioner. Threads change neither."""
        dimension, system = problem.partition.dimension, problem.forward
        wanted = dimension / ROWS_OF_A_DENSE_BLOCK * 2
        if isinstance(system, Affine) and system.is_sparse:
            wanted = problem.work / ENTRIES_OF_A_SPARSE_BLOCK * 2
        blocks = min(2 ** int(math.log2(max(wanted, 1))), MOST_BLOCKS)
        blocks = min(workers * math.ceil(blocks / workers), dimension)
        return Arrangement(blocks=None if problem.with_blocks(blocks) is problem else blocks)

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        needs = "a linear system, which is an Affine operator without a proximal map"
        self.check(problem, setup, problem.criteria.is_linear_system, needs)
        system = problem.forward
        assert isinstance(system, Affine)
        check_squares("The offset", system.offset)
        shards = [MatrixRows(system, problem.partition, owned) for owned in setup.owned]
        return KrylovIteration(problem, setup), [*shards]


class KrylovIteration(Iteration):
    """A round is a step of the current solver, whose lowest residual so far is at `safe`.

    A review takes the true residual. It may restart the solver, change it, or end the run.
    """

    meters_its_rounds = True
    _checked: Checked | None
    last_size: float  # of the residual at the last review
    restarts: StallWatch

    def __init__(self, problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        self.criteria, self.partition = problem.criteria, problem.partition
        self.origin, self.symmetrise = problem.origin, problem.symmetrise
        self.start = problem.origin if problem.start is None else problem.start
        self.notes, self.tol = problem.notes, setup.tol
        self.has_objective = type(problem.forward).objective is not Affine.objective

    def begin(self) -> None:
        starts = [self.partition.span(owned).start for owned in self.setup.owned]
        self.system = system = LinearSystem(self.team, [*starts, self.partition.dimension])
        self.equation = SystemJudge(self.criteria, system, self.tol)
        self.variants = variants_for(system, self.symmetrise, system.device.on_host)
        is_direct = len(self.partition) == 1
        self.portfolio = Portfolio(len(self.variants), SHORT_TRIAL if is_direct else TRIAL)
        self.portfolio.set_up = set_up_steps(self.variants, system, is_rough=True)
        self.rounds, self.was_refused, self.has_fitted, self.is_fitted = 0, False, False, False
        self.was_on_host = system.device.on_host
        self._begin_solver(start := system.split(self.start))
        origin = start if self.start is self.origin else system.split(self.origin)
        self.reference = system.reference_at(origin) or self.checked.norm or 1.0

    def step(self) -> None:
        self.solver.step()
        self.rounds, self._checked = self.rounds + 1, None
        self.portfolio.steps += 1

    @property
    def checked(self) -> Checked:
        """The iterate with its true residual, or the safe point if it has blown up."""
        if self._checked is None:
            self._checked = self.preconditioned.checked(self.solver.x, self.solver.residual)
            if not self._checked.size <= BLOW_UP * self.portfolio.first:
                self._checked = self.preconditioned.checked(self.safe)._replace(has_failed=True)
        return self._checked

    def rounds_until_review(self, iteration: int) -> int:
        """A review costs a product, so the next is where the tolerance should be reached."""
        steps = self.portfolio.steps
        rounds = min(2 + 2 * steps, 10 + steps // 2, MOST_ROUNDS_PER_REVIEW)
        if self.tol:
            gain = self.checked.norm / self.reference / self.tol
            gain = gain if gain > 1 else GAIN_AFTER_A_REFUSAL
            rounds = math.ceil(min(rounds, 1 + math.log(gain) / A_SOLVE * self.portfolio.pace))
        return rounds if self.system.device.on_host else max(rounds, LEAST_ROUNDS_ON_A_GPU)

    def review(self) -> Measurement:
        point, advice = self.checked, None
        has_failed, enough = point.has_failed, max(self.tol, ROUNDING / 10) * self.reference
        has_arrived, self.was_refused = point.norm <= enough and not self.was_refused, False
        if self.portfolio.note(point.size):
            self.safe, self.is_fitted = point.x * 1.0, False
        if point.has_drifted:
            self.solver = self.preconditioned.solver_from(point)
            if self.restarts.is_stalled(point.size):
                self.restarts.last_gain = self.restarts.looks
                advice = self._cause_at_the_floor()
                has_failed = advice not in (EXACT, NOISE)
        elif abs(point.size - self.last_size) <= ROUNDING * point.size and not has_arrived:
            has_failed = True  # a breakdown, after which `x` stands still
        self.last_size = point.size
        if has_failed or (not has_arrived and self._is_too_slow()):
            advice = self._hand_over(has_failed)
        if self.tol and (advice or has_arrived):
            advice = self._before_the_end(advice)
        return replace(self.measure(), verdict="stalled" if advice else None, advice=advice or "")

    def _is_too_slow(self) -> bool:
        """On a definite system, conjugate gradients give way only to themselves, with factors."""
        portfolio, system = self.portfolio, self.system
        if not portfolio.is_too_slow():
            return False
        is_sure = isinstance(self.solver, SymmetricCG) and bool(self.solver.is_definite)
        if is_sure and portfolio.paces.any():
            return False
        portfolio.set_up = set_up_steps(self.variants, system, is_rough=False)
        return portfolio.is_too_slow() and (system.factor_cost.is_exact or not is_sure)

    def _hand_over(self, has_failed: bool) -> str | None:
        """Go on with the most promising solver, or say why the run should end."""
        portfolio, system, steps = self.portfolio, self.system, EARLY_STEPS + 3 * self.rounds
        if self.tol and not (portfolio.paces.any() or self.has_fitted):
            # Factors that are dear would be wasted on rows that contradict each other.
            are_dear = not system.factor_cost.is_exact or system.factor_steps() > 3 * steps
            if are_dear and self._fit(steps, factorise=False):
                return self._why_not_solved()
        before, has_hope = portfolio.current, portfolio.switch(has_failed)
        if has_failed or portfolio.current != before:
            self._begin_solver(self.safe)
        return None if has_hope else self._cause_at_the_floor() or NO_SOLUTION

    def _before_the_end(self, advice: str | None) -> str | None:
        """Least squares get a try before a run ends unsolved, or on a vast `x`."""
        point = self._checked = self.preconditioned.checked(self.safe) if advice else self.checked
        if point.norm <= (ROUNDING if advice else 1 / VAST) * self.reference:
            return advice
        is_vast = self._is_vast(point.x)
        if (advice or is_vast) and not self.has_fitted:
            self.has_fitted = True
            if self._fit(LAST_STEPS + 3 * self.rounds, as_good=2 * point.norm * is_vast):
                return self._why_not_solved()
        return advice and (ILL_CONDITIONED if is_vast else advice)

    def _fit(self, steps: int, factorise: bool = True, as_good: float = 0.0) -> bool:
        """Go to the least-squares point, if the rows contradict or its residual is `as_good`."""
        x, is_inconsistent = self.system.least_squares(self.start, steps, factorise)
        point = self.preconditioned.checked(self.system.split(x))
        if not (is_inconsistent or point.norm <= as_good) or self._is_vast(point.x):
            return False
        self.has_fitted = self.is_fitted = True
        self._begin_solver(point.x)
        return True

    def salvage(self, last: Measurement) -> tuple[Measurement, Solution] | None:
        """The least-squares point, if rows that contradict each other have sent `x` far off."""
        judgement, backward = self.equation.examine_sharded(self.checked.x)
        if not VAST * backward < judgement.error:
            return None
        steps = LAST_STEPS + 3 * self.rounds
        x, is_inconsistent = self.system.least_squares(self.start, steps, factorise=True)
        if not is_inconsistent:
            return None
        notes = [*self.notes, NO_SOLUTION, LEAST_SQUARES]
        measurement = self._measurement(self.preconditioned.checked(self.system.split(x)))
        return measurement, Solution(self.criteria.arrays_of(x), notes=notes)

    def _is_vast(self, x: Array) -> bool:
        """Whether its rounding is all of the residual, and more than that of a modest `x`."""
        judgement, backward = self.equation.examine_sharded(x)
        return backward <= ROUNDING and judgement.error > 0.1 / VAST

    def _why_not_solved(self) -> str | None:
        if self.checked.norm <= self.tol * self.reference:
            return None
        return cause if (cause := self._cause_at_the_floor()) in (EXACT, NOISE) else NO_SOLUTION

    def _cause_at_the_floor(self) -> str | None:
        return self.equation.cause_at_the_floor(self.system.joined(self.safe))

    def _begin_solver(self, x: Array) -> None:
        variant = self.variants[self.portfolio.current]
        self.preconditioned = PreconditionedSystem(self.system, variant)
        self._checked = self.preconditioned.checked(x)
        self.solver = self.preconditioned.solver_from(self.checked)
        self.safe, self.last_size = x, self.checked.size
        self.restarts = StallWatch(IDLE_RESTARTS, ratio=0.0, gain=0.5, lowest=self.last_size)
        self.portfolio.begin(self.last_size)

    def measure(self) -> Measurement:
        return self._measurement(self.checked)

    def _measurement(self, point: Checked) -> Measurement:
        residual, objective = min(point.norm / self.reference, HIGHEST_SHOWN), None
        if self.has_objective:
            objective = objective_at(self.team, self.system.joined(point.x))
        return Measurement(residual, objective, {"step": 1.0})

    def solution(self) -> Solution:
        return self._solution(self.checked.x)

    def keep_best(self) -> None:
        self.best = self.checked.x * 1.0  # a copy, so that the memory held is the same throughout

    def best_solution(self) -> Solution:
        points = [self.safe] if self.is_fitted else [self.best, self.safe]
        return min(map(self._solution, points), key=lambda one: self.judge(one.arrays).error)

    def _solution(self, x: Array) -> Solution:
        notes = [SYMMETRISED] if self.preconditioned.variant.is_normal else []
        notes = [*self.notes, *([LEAST_SQUARES] if self.is_fitted else notes)]
        return Solution(self.criteria.arrays_of(self.system.joined(x)), notes=notes)

    def judge(self, arrays: Arrays) -> Judgement:
        return self.equation.judge(arrays)

    def refused(self, error: float) -> None:
        self.was_refused = True

    @property
    def saved(self) -> Saved:  # type: ignore[override]
        return keys(
            *("start", "safe", "rounds", "reference", "last_size"),
            *("was_refused", "has_fitted", "is_fitted", "was_on_host"),
            portfolio=("portfolio", Portfolio.saved),
            restarts=("restarts", StallWatch.saved),
            solver=("solver", self.solver.saved),
        )

    def resuming(self, saved: Arrays) -> None:
        self.portfolio.current = int(saved.get("portfolio.current", 0))
        was_on_host = bool(saved.get("was_on_host", self.was_on_host))
        self.variants = variants_for(self.system, self.symmetrise, was_on_host)
        self._begin_solver(self.safe)

    def resumed(self) -> None:
        self._checked = None
        if self.was_on_host != self.system.device.on_host:  # which has another preconditioner
            self.was_on_host, point = self.system.device.on_host, self.checked
            self.variants = variants_for(self.system, self.symmetrise, self.was_on_host)
            variant = self.variants[self.portfolio.current]
            self.preconditioned = PreconditionedSystem(self.system, variant)
            self.solver = self.preconditioned.solver_from(point)
