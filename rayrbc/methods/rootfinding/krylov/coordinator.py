"""The Krylov method's rounds and reviews. It handles numbers, and the entries at the seams."""

import math
from dataclasses import replace

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import SYMMETRISED
from rayrbc.methods.rootfinding.access import Access
from rayrbc.methods.rootfinding.coordinator import HIGHEST_SHOWN
from rayrbc.methods.rootfinding.gauge import Gauge
from rayrbc.methods.rootfinding.krylov.ladder import A_SOLVE, WORK_OF_A_ROUND, Ladder, rungs_for
from rayrbc.methods.rootfinding.krylov.least_squares import (
    Solver,
    direct_solver,
    iterative_solver,
    least_squares,
)
from rayrbc.methods.rootfinding.krylov.recurrences import NormalEquations
from rayrbc.methods.rootfinding.krylov.shard import KrylovShard, Product
from rayrbc.methods.rootfinding.krylov.space import Space
from rayrbc.methods.rootfinding.krylov.vectors import ASIDE, BEST, FRESH, SAFE, SHOWN, R, X
from rayrbc.methods.rootfinding.stalls import EXACT, NO_SOLUTION, NOISE, VAST, cause_at_the_floor
from rayrbc.methods.rootfinding.tiles import total
from rayrbc.methods.rootfinding.trail import Sizes
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution

MOST_PASSES_PER_REVIEW = 50
GAIN_AFTER_A_REFUSAL = 30.0  # that is aimed at before the judge is asked again
BLOW_UP = 1e6  # over the residual at which the rung began
DRIFT = 2.0  # of the true residual over the recurrence's own, from which it starts anew
USUAL_TOL = Equation.default_tol  # an `x` that meets it has not run away
TELLING = 1e-9  # an error that the rounding of a modest `x` does not reach
ONLY_ROUNDING = 1e-13  # of a row's terms
RUN_AWAY = 1e-8  # the offset as a share of the terms, from which an unfinished `x` is suspect
AS_GOOD = 2.0  # a ratio of residuals, by which a vast `x` may be lucky
EARLY_STEPS, LAST_STEPS = 300, 3000  # of iterative least squares, beside 3 a round so far
DEAR = 3  # the price of factors, over that of those early steps
MOST_IDLE_RESTARTS = 3  # in a row, that do not halve the residual
LEAST_SQUARES = "x is the least-squares point that is nearest to the start."


class KrylovCoordinator(Coordinator):
    """A round is one product with `G` and one pass over the blocks."""

    saved = keys(
        "start",
        "rounds",
        "is_evened",
        "first_size",
        "restarted_at",
        "idle_restarts",
        "numbers",
        gauge=("gauge", Gauge.saved),
        ladder=("ladder", Ladder.saved),
    ) | {"detour.rival": "rival", "detour.has_won": "is_fitted"}

    shown: Sizes  # of the point that was measured last
    restarted_at: float  # the lowest residual at a restart on this rung
    idle_restarts: int
    _is_sound: bool

    def __init__(self, problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        self.partition, self.notes = problem.partition, problem.notes
        self.origin, self.symmetrise = problem.origin, problem.symmetrise
        self.start = problem.origin if problem.start is None else problem.start
        self.access = Access(problem.criteria, setup.tol)
        self.gauge = Gauge(self.access, is_function=False)

    def begin(self) -> None:
        self.access.connect(self.team)
        self.space = space = Space(self.team, [self.partition.span(o) for o in self.setup.owned])
        self.is_symmetric = space.is_symmetric()
        rungs = rungs_for(self.is_symmetric, space.is_sparse, self.symmetrise)
        self.ladder, self.rounds = Ladder(rungs, space, len(self.partition)), 0
        self.is_evened = False
        space.place(SAFE, self.start)
        self.rival, self.is_fitted = 0.0, False  # the residual when least squares were tried
        self._begin_rung()
        self.gauge.refer_to_origin(self.origin, self.shown.norm)
        self.has_objective = self.access.objective(self.start) is not None

    @property
    def numbers(self) -> Vector:
        return self.recurrence.numbers

    @numbers.setter
    def numbers(self, numbers: Vector) -> None:
        self._resumed_numbers = numbers  # the recurrence is known only once all is restored

    def resumed(self) -> None:
        self._take_up_rung()
        self.recurrence.numbers, self.gauge.measured_at = self._resumed_numbers, None

    def announce(self, worker: int, blocks: Indices) -> tuple[Vector, Product]:
        if worker == 0:
            self._wanted = self.recurrence.wanted
            self._entries = self.space.entries_of(self._wanted.source)
        return self._entries[worker], self._wanted

    def absorb(self, replies: list[Reply]) -> None:
        self.recurrence.absorb(total([reply.value for reply in replies]).tolist())
        self.rounds += 1
        self.ladder.passes += 1

    def rounds_until_review(self, iteration: int) -> int:
        """A review costs a product, so the next is where the tolerance should be reached."""
        ladder, tol = self.ladder, self.setup.tol
        rounds = min(2 + 2 * ladder.passes, 10 + ladder.passes // 2, MOST_PASSES_PER_REVIEW)
        if not tol:
            return rounds
        residual = self.shown.norm / self.gauge.reference
        gain = residual / tol if residual > tol else GAIN_AFTER_A_REFUSAL
        return math.ceil(min(rounds, 1 + math.log(gain) / A_SOLVE * ladder.pace))

    def review(self) -> Measurement:
        expected, ladder, advice = self._look(), self.ladder, None
        if self._is_sound and ladder.note(self.shown.size):
            self.space.copy(SAFE, SHOWN)
            self.is_fitted = False
        if self._is_sound and not self.shown.size < DRIFT * expected:
            self._restart()
        is_stuck = self.idle_restarts >= MOST_IDLE_RESTARTS
        if is_stuck:
            advice, self.idle_restarts = self._cause_at_the_floor(), 0
        has_failed = not self._is_sound or (is_stuck and advice not in (EXACT, NOISE))
        if self.recurrence.has_broken_down and not self.gauge.is_at_floor(self.shown.norm):
            has_failed = True
        has_arrived = self.gauge.has_arrived(self.shown.norm, self.setup.tol)
        if has_failed or (not has_arrived and ladder.is_too_slow(self.recurrence.is_definite)):
            advice = self._why_not_solved() if self._fits_early() else self._climb(has_failed)
        if self.setup.tol and (has_arrived or advice):
            advice = self._last_look(advice)
        return replace(
            self._measurement(), verdict="stalled" if advice else None, advice=advice or ""
        )

    def refused(self, error: float) -> None:
        self.gauge.refused = True

    def measure(self) -> Measurement:
        self._show()
        return self._measurement()

    def solution(self) -> Solution:
        self._show()
        return self._solution(SHOWN)

    def keep_best(self) -> None:
        self.space.copy(BEST, SHOWN)

    def best_solution(self) -> Solution:
        slots = (SAFE,) if self.is_fitted else (BEST, SAFE)
        return min(map(self._solution, slots), key=lambda s: self.judge(s.arrays).error)

    def salvage(self, last: Measurement) -> tuple[Measurement, Solution] | None:
        """The least-squares point, if rows that contradict each other have sent `x` far off."""
        judgement, backward = self.access.examine(self.space.gather(SHOWN))
        if not backward < RUN_AWAY * judgement.error:
            return None
        rhs = -self.access.residual(self.start)
        move, is_inconsistent = least_squares(self.space, self._last_solver(), rhs)
        if not is_inconsistent:
            return None
        residual = self.access.norm(self.access.residual(x := self.start + move))
        objective = self.access.objective(x) if self.has_objective else None
        return (
            replace(last, residual=residual / self.gauge.reference, objective=objective),
            Solution(
                self.access.criteria.arrays_of(x), notes=[*self.notes, NO_SOLUTION, LEAST_SQUARES]
            ),
        )

    def judge(self, arrays: Arrays) -> Judgement:
        return self.access.judge(arrays)

    def _look(self) -> float:
        """Measure the iterate, or the safe point if it has blown up. Return the expected size."""
        expected = self.recurrence.show()
        self.shown, self.gauge.measured_at = self.space.residual(), self.rounds
        self._is_sound = math.isfinite(expected) and self.shown.size <= BLOW_UP * self.first_size
        if not self._is_sound:
            self._show_safe_point()
        return expected

    def _show(self) -> None:
        if self.gauge.measured_at != self.rounds:
            self._look()

    def _show_safe_point(self) -> None:
        self.space.copy(SHOWN, SAFE)
        self.shown = self.space.residual()
        self.gauge.measured_at = self.rounds

    def _restart(self) -> None:
        """From the point that was just measured, with its true residual."""
        has_gained = self.shown.size < self.restarted_at / 2
        self.idle_restarts = 0 if has_gained else self.idle_restarts + 1
        self.restarted_at = min(self.restarted_at, self.shown.size)
        self.space.set((X, 0, 1, SHOWN), (R, 0, 1, FRESH))
        self.recurrence.start()

    def _climb(self, has_failed: bool) -> str | None:
        """Go on with another rung, and say why the run should end if none is left."""
        before, has_hope = self.ladder.at, self.ladder.climb(has_failed)
        if has_failed or self.ladder.at != before:
            self._begin_rung()
        return None if has_hope else self._cause_at_the_floor() or NO_SOLUTION

    def _fits_early(self) -> bool:
        """Before dear factors are made, see whether the rows contradict each other."""
        space, steps = self.space, EARLY_STEPS + 3 * self.rounds
        if not self.setup.tol or self.ladder.paces.any() or self.rival:
            return False
        price = space.price_of_factors()
        if price.is_exact and price.work < DEAR * steps * (space.entries + WORK_OF_A_ROUND):
            return False
        return self._fit(iterative_solver(space, self.is_symmetric, steps), 0.0)

    def _last_look(self, advice: str | None) -> str | None:
        """Before the run ends unsolved, or on a vast `x`, least squares get a try."""
        if advice:
            self._show_safe_point()
            if self.shown.norm <= ONLY_ROUNDING * self.gauge.reference:
                return advice
        elif self.shown.norm <= USUAL_TOL * self.gauge.reference or not self._is_vast(SHOWN):
            return None
        else:
            self.space.copy(SAFE, SHOWN)
        is_vast = self._is_vast(SAFE)
        if not self.rival:
            self.rival = self.shown.norm
            if self._fit(self._last_solver(), AS_GOOD * self.rival * is_vast):
                return self._why_not_solved()
        return advice and (VAST if is_vast else advice)

    def _last_solver(self) -> Solver:
        steps = LAST_STEPS + 3 * self.rounds
        return direct_solver(self.space) or iterative_solver(self.space, self.is_symmetric, steps)

    def _fit(self, solve: Solver, most: float) -> bool:
        """Go to the least-squares point, if none is better or its residual is within `most`."""
        space = self.space
        move, is_inconsistent = least_squares(space, solve, -self.access.residual(self.start))
        space.place(ASIDE, x := self.start + move)
        is_as_good = self.access.norm(self.access.residual(x)) <= most
        if not (is_inconsistent or is_as_good) or self._is_vast(ASIDE):
            return False
        self.rival, self.is_fitted = self.shown.norm, True
        space.copy(SAFE, ASIDE)
        self._begin_rung()
        return True

    def _why_not_solved(self) -> str | None:
        if self.shown.norm <= self.setup.tol * self.gauge.reference:
            return None
        return cause if (cause := self._cause_at_the_floor()) in (EXACT, NOISE) else NO_SOLUTION

    def _is_vast(self, slot: int) -> bool:
        """Whether the rounding of this point accounts for all of its residual."""
        judgement, backward = self.access.examine(self.space.gather(slot))
        return backward <= ONLY_ROUNDING and judgement.error > TELLING

    def _begin_rung(self) -> None:
        if self.ladder.rung.is_weighted and not self.is_evened:
            self.space.even_out()
            self.is_evened = True
        self._take_up_rung()
        self._show_safe_point()
        self.first_size, self.restarted_at, self.idle_restarts = self.shown.size, math.inf, 0
        self.ladder.begin(self.first_size)
        self._restart()

    def _take_up_rung(self) -> None:
        kind, *options = self.ladder.rung
        self.recurrence = kind(self.space)
        self.team.tell(KrylovShard.take_up, self.recurrence.slots, *options)

    def _cause_at_the_floor(self) -> str | None:
        return cause_at_the_floor(self.access, self.space.gather(SAFE))

    def _measurement(self) -> Measurement:
        objective = self.access.objective(self.space.gather(SHOWN)) if self.has_objective else None
        residual = min(self.shown.norm / self.gauge.reference, HIGHEST_SHOWN)
        # The recurrences choose their own lengths, so nothing shortens the block pass.
        return Measurement(residual, objective, {"step": 1.0})

    def _solution(self, slot: int) -> Solution:
        notes = [SYMMETRISED] if isinstance(self.recurrence, NormalEquations) else []
        notes = [LEAST_SQUARES] if self.is_fitted else notes
        arrays = self.access.criteria.arrays_of(self.space.gather(slot))
        return Solution(arrays, notes=[*self.notes, *notes])
