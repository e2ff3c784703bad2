"""What RBCD adds to the paper between passes. None of it goes uphill."""

import math

from rayrbc.core.saved import keys
from rayrbc.core.work import unmetered
from rayrbc.forms.composite.views import CompositeView, Focus
from rayrbc.linalg.submatrix import Submatrix
from rayrbc.protocol import Measurement
from rayrbc.samplings.distributions import Importance, Shuffle, Uniform
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.solvers.line_search import line_search, tamed
from rayrbc.solvers.linear_model import Fit
from rayrbc.solvers.newton import ProximalNewton
from rayrbc.solvers.stalls import StallWatch
from rayrbc.solvers.working_set import working_set

REVIEWS_PER_REFRESH = 32  # of `Ax`
MOST_PASSES = 2  # over a working set, between two reviews
PATIENCE = 10  # reviews without a new best residual
REVIEW_COST = 100_000  # the fixed part, in entries that a pass could visit meanwhile
ALLOWANCE = 4  # a Newton step may take this many times as long as the passes before it
SMALL_SHARE = 0.25  # of the columns; a working set up to this size is too entangled to move at once


class Additions:
    """Extrapolation, Newton steps and a working set. It uses `own.previous` and `own.chosen`."""

    saved = keys(
        "reviews",
        "narrowed",
        watch=("watch", StallWatch.saved),
        newton=("newton", ProximalNewton.saved),
    )

    def __init__(self, problem: CompositeView, extrapolate: bool, newton: bool, narrow: bool):
        self.extrapolates, self.takes_newton_steps = extrapolate, newton
        # The sets of other samplings have a structure that a subset of blocks would break.
        suits = type(problem.sampler.sampling) in (Shuffle, LocalShuffle, Uniform, Importance)
        mode = problem.setup.mode
        self.narrows = narrow and (mode == "sweeps" or (suits and mode == "sync"))
        self.newton = ProximalNewton(problem.model, problem.threads)
        if newton:
            self.newton.warm_up()
        self.reviews, self.narrowed = 0, False
        self.watch = StallWatch(PATIENCE, ratio=0.0, gain=1.0)
        self.resume(problem)
        self._plan_from(problem, problem.fit())

    def resume(self, problem: CompositeView) -> None:
        self._work_on(problem, Submatrix(problem.model.matrix, problem.own.chosen))

    def review(self, problem: CompositeView) -> Measurement:
        self.reviews += 1
        fit, own = problem.fit(), problem.own
        # From a far start, rounding in the updates can leave a mean below zero.
        is_lost = self.reviews == 1 and not math.isfinite(fit.value)
        if self.reviews % REVIEWS_PER_REFRESH == 0 or problem.watch.claimed or is_lost:
            fit = Fit(fit.model, fit.x)
        if self.reviews == 1 and self.extrapolates and (nearer := tamed(fit)) is not fit:
            fit, own.previous = nearer, nearer.x + 0.0
        if self._newton_is_due():
            fit = self.newton.step(fit, self.work, problem.watch.doubtful)
            own.previous = fit.x + 0.0
        elif self.extrapolates:
            ahead, own.previous = fit.x + (fit.x - own.previous), fit.x + 0.0
            fit = line_search(fit, fit.model.penalty.stopped(ahead, fit.x))
        return self._plan_from(problem, fit)

    def rescale(self, problem: CompositeView) -> None:
        """Along a path, one Newton step often reaches the next point."""
        self.watch.lowest, fit = math.inf, problem.fit()
        if self._plan_from(problem, fit).residual > problem.setup.tol and self._newton_is_due():
            # At the very point that the judge will get, whose products are then at hand.
            x = problem.as_returned(self.newton.step(fit, self.work).x)
            problem.own.previous = x + 0.0
            self._plan_from(problem, Fit(fit.model, x))

    def _newton_is_due(self) -> bool:
        entries = self.work.matrix.entries
        visited = self.work.entries * self.passes if self.narrowed else entries
        allowance = ALLOWANCE * (2 * visited + entries + REVIEW_COST)
        return self.takes_newton_steps and self.newton.is_due(self.work, allowance)

    def _plan_from(self, problem: CompositeView, fit: Fit) -> Measurement:
        """Go to this point, measure it, and choose what the next passes work on."""
        problem.move_to(fit)
        with unmetered(unless=self.takes_newton_steps or self.narrows):
            measurement, work = problem.measure(), self.work
        if (self.takes_newton_steps or self.narrows) and math.isfinite(measurement.residual):
            work = working_set(fit)
            # A run that is down to rounding takes whole passes, or its budget would last for ever.
            is_stuck = self.watch.is_stalled(measurement.residual)
            is_stuck &= 10 * work.entries < work.matrix.entries
            self.narrowed = self.narrows and work.count > 0 and not is_stuck
            problem.own.chosen = work.chosen
        self._work_on(problem, work)
        return measurement

    def _work_on(self, problem: CompositeView, work: Submatrix) -> None:
        # A review reads all columns, so the passes before it should take about as long.
        affordable = round((work.matrix.product_cost + work.entries) / (2 * work.entries + 1))
        self.work, self.passes = work, min(max(affordable, 1), MOST_PASSES) if self.narrowed else 1
        is_small = self.narrowed and work.count <= SMALL_SHARE * work.matrix.shape[1]
        # The first sweep moves furthest, and the workers would all correct the same error.
        side_by_side = self.extrapolates and self.reviews > 0 and not is_small
        chosen, density = None, 1.0
        if self.narrowed:
            chosen, density = work.chosen, work.share * work.matrix.shape[1] / work.count
        problem.focus_on(Focus(chosen, self.passes, side_by_side, density))
