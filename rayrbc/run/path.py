"""`solve_path`: one problem under a penalty of many strengths, with one set-up."""

import time
from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from numbers import Integral
from operator import methodcaller
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.core.errors import InputError, check_count, check_limit, check_positive
from rayrbc.core.result import Result
from rayrbc.engines.driver import Driver
from rayrbc.engines.plan import Plan
from rayrbc.engines.session import Session
from rayrbc.engines.settings import Engine
from rayrbc.forms.composite.form import Composite
from rayrbc.pieces.counts import CountLoss
from rayrbc.readers.limits import check_memory
from rayrbc.run.arrangement import arranged, default_method
from rayrbc.run.loop import Loop
from rayrbc.run.solver import method_named
from rayrbc.run.stopping import Limits

OVERWHELMING = 1e100  # a scale that leaves only the unpenalised coordinates free
SNAPSHOT_SECONDS = 60.0
MOST_POINTS = 10_000


def solve_path(
    problem: Composite,
    scales: int | Sequence[float] | Vector = 100,
    *,
    engine: Engine | str = "auto",
    seed: int = 0,
    tol: float | None = None,
    max_passes: float | None = None,
) -> list[Result]:
    """Solve a regression for many strengths of its penalty, which gives a regularisation path.

    The problem's `l1` and `l2` are multiplied by each scale in turn, and its default method is
    used. This is faster than separate runs, because the data and the workers are set up once, and
    each fit starts from the one before. Each fit is checked like any run. Ctrl-C ends the path,
    and you get the results so far. A path writes no checkpoints.

    Args:
        problem: A `lasso`, `logistic`, `svm` or `poisson_regression`, or a `Composite` with an
            `l1` or `l2` penalty.
        scales: A list of positive factors, or the number of factors, at most 10,000. A list is
            solved fastest in decreasing order. A number needs an `l1` penalty. Its factors are
            evenly spaced on a logarithmic scale. They start at the smallest factor that makes all
            penalised coefficients zero, and end at 1.
        engine: Where to compute, as for [`solve`][rayrbc.solve].
        seed: The seed of the sampling.
        tol: The tolerance of each fit, by default 1e-8, or 1e-6 for `svm`.
        max_passes: The budget of each fit, by default 10,000.

    Returns:
        A result for each scale, with `scale`, `l1` and `l2` in its `summary`.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(50, 10))
        >>> y = 3 * X[:, 0] + X[:, 1]
        >>> path = rayrbc.solve_path(rayrbc.problems.lasso((X, y), l1=0.1), [100, 15, 1])
        >>> [np.flatnonzero(result.x).tolist() for result in path]
        [[], [0], [0, 1]]
    """
    began, whole = time.perf_counter(), problem
    check_count("seed", seed, least=0)
    problem = _checked(problem, scales)
    tol = problem.default_tol if tol is None else tol
    limits = Limits.of(
        tol, problem.default_passes if max_passes is None else max_passes, None, None
    )
    engine = engine if isinstance(engine, Engine) else Engine(engine)
    name = default_method(problem, engine, None)
    # Dual steps are chosen for one strength of `l2`, and may be slow at others.
    method = method_named("newton" if name == "sdca" != problem.default_method else name)
    run = arranged(problem, method, engine, None)
    results = []
    with run.started(method, run.setup(seed, tol, {})) as (plan, session):
        at_scale = _solver(plan, session, limits, began)
        for scale in _listed(scales, at_scale, session):
            results.append(_reported(whole, at_scale(scale), scale, run.notes))
            if results[-1].status == "interrupted":
                break
    return results


def _checked(problem: Any, scales: Any) -> Composite:
    if isinstance(problem, Composite):
        problem = problem.sampled_by(None)
    if (
        not isinstance(problem, Composite)
        or problem.numbers is None
        or issubclass(problem.loss_type, CountLoss)
    ):
        raise InputError(
            "A path needs lasso, logistic, svm, poisson_regression, or a Composite with an l1 or "
            "l2 penalty."
        )
    if not isinstance(scales, Integral):
        _check_points(problem, len(scales) if isinstance(scales, Sized) else 1)
        for scale in as_vector("scales", scales).tolist():
            check_positive("A scale", scale)
        return problem
    check_count("scales", scales, least=2)
    _check_points(problem, int(scales))
    if not problem.numbers.l1.any():
        raise InputError("Without l1 the weights never vanish, so list the scales.")
    return problem


def _check_points(problem: Composite, points: int) -> None:
    check_limit("The number of scales", points, MOST_POINTS)
    check_memory("scales", "an answer for each", 8 * points * problem.partition.dimension)


def _solver(
    plan: Plan, session: Session, limits: Limits, began: float
) -> Callable[[float], Result]:
    """Only its first call sets the session up."""
    is_loaded = False

    def at_scale(scale: float) -> Result:
        nonlocal is_loaded
        called_at = session.clock() if is_loaded else began
        loop = Loop(plan, session, limits, None, None, None, SNAPSHOT_SECONDS, None, [], called_at)
        loop.variant, loop.is_loaded = methodcaller("rescale", scale), is_loaded
        is_loaded = True
        return loop.run()

    return at_scale


def _listed(scales: Any, at_scale: Callable[[float], Result], session: Session) -> list[float]:
    if not isinstance(scales, Integral):
        return list(as_vector("scales", scales).tolist())
    if at_scale(OVERWHELMING).status == "interrupted":
        raise KeyboardInterrupt
    top = OVERWHELMING * session.call(Driver.vary, methodcaller("vanishing_factor"))
    return list(np.geomspace(max(top * (1 + 1e-9), 1.0), 1.0, int(scales)).tolist())


def _reported(problem: Composite, result: Result, scale: float, notes: list[str]) -> Result:
    strengths = {name: scale * value for name, value in problem.strengths.items()}
    summary = {"scale": scale, **strengths, **result.summary}
    result = replace(result, summary=summary, notes=[*result.notes, *notes])
    return problem.report(result) if problem.report else result
