"""Checkers for a solution, and for your own operators, proximal maps, samplings and methods."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError, check_positive
from rayrbc.core.result import Result
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.constants import estimate
from rayrbc.pieces.operators.splittings import ProxLike
from rayrbc.pieces.prox import as_prox
from rayrbc.protocol import Method, Problem, check_problem
from rayrbc.run.rehearsal import rehearse
from rayrbc.samplings.distributions import Sampling
from rayrbc.samplings.stream import Sampler

__all__ = ["check_method", "check_operator", "check_prox", "check_sampling", "check_solution"]

SLACK = 1e-4  # relative; covers rounding and finite differences


def check_operator(operator: Operator, *, trials: int = 30, seed: int = 0) -> None:
    """Test an operator of your own on random points.

    Its blocks must agree with its whole value, it must leave its argument unchanged, and any
    `lipschitz` or `cocoercivity` that it declares must hold.

    Args:
        operator: The operator to test.
        trials: How many pairs of points to try.
        seed: The seed of the random inputs.

    Raises:
        InputError: It describes the first fault found. Passing is evidence, not proof.

    Examples:
        >>> from rayrbc.checks import check_operator
        >>> from rayrbc.operators import Function
        >>> check_operator(Function(lambda x: 2 * x, 3, lipschitz=2))
        >>> check_operator(Function(lambda x: 2 * x, 3, lipschitz=1))
        Traceback (most recent call last):
        rayrbc.core.errors.InputError: lipschitz is 1, but the operator stretches by 2.
    """
    if not isinstance(operator, Operator):
        raise InputError(
            "check_operator takes an Operator, such as rayrbc.operators.Function(f, dimension), "
            f"not {operator!r}."
        )
    rng = np.random.default_rng(seed)

    def whole(x: Vector) -> Vector:
        return _checked_call("The operator", operator, x)

    for x, y in _pairs(rng, operator.dimension, trials):
        values = whole(x)
        start, stop = sorted(rng.choice(operator.dimension + 1, 2, replace=False).tolist())
        for rows in (slice(0, operator.dimension), slice(start, stop)):
            error = np.abs(operator.blocks(x, [rows]) - values[rows]).max()
            if not error <= 1e-9 * np.abs(values).max():
                raise InputError(
                    f"Rows {rows.start}:{rows.stop} of the operator differ from the whole "
                    f"evaluation by {error:.3g}."
                )
        change = whole(y) - values
        if change.any():
            stretch = float(np.linalg.norm(change) / np.linalg.norm(y - x))
            _check_constants(operator, stretch, float(change @ (y - x) / (change @ change)))
    # Random directions miss the extremes in many dimensions, so search for those too.
    found = estimate(whole, rng.standard_normal(operator.dimension), affine=False)
    if found.response.any():
        _check_constants(operator, found.lipschitz, found.cocoercivity)


def check_prox(prox: ProxLike, dimension: int, *, trials: int = 100, seed: int = 0) -> None:
    """Test a proximal map of your own on random points.

    It must be firmly nonexpansive, like the proximal map of any convex function. Its results for
    different steps must also be consistent with each other.

    Args:
        prox: A `Prox`, or a function of a vector and a step.
        dimension: The length of the vectors.
        trials: How many pairs of points to try.
        seed: The seed of the random inputs.

    Raises:
        InputError: It describes the first fault found. Passing is evidence, not proof.

    Examples:
        >>> from rayrbc.checks import check_prox
        >>> check_prox(lambda x, step: x / (1 + step), dimension=3)
        >>> check_prox(lambda x, step: x / 2, dimension=3)
        Traceback (most recent call last):
        rayrbc.core.errors.InputError: The proximal map misuses its step: ...
    """
    rng, proximal = np.random.default_rng(seed), as_prox(prox, dimension)

    def image(x: Vector, step: float) -> Vector:
        return _checked_call("The proximal map", lambda point: proximal(point, step), x)

    for x, y in _pairs(rng, dimension, trials):
        step = float(10 ** rng.uniform(-2, 2))
        near = image(x, step)
        change = image(y, step) - near
        if change @ change > change @ (y - x) + 1e-8 * float((y - x) @ (y - x)):
            raise InputError(
                f"The proximal map is not firmly nonexpansive: with step {step:.3g}, ‖Jx - Jy‖² is "
                f"{change @ change:.3g} and ⟨Jx - Jy, x - y⟩ is {change @ (y - x):.3g}."
            )
        if np.linalg.norm(image((x + near) / 2, step / 2) - near) > 1e-6 * (1 + np.linalg.norm(x)):
            raise InputError(
                "The proximal map misuses its step: halving the step and the distance to the "
                "result must leave the result unchanged."
            )


def check_sampling(sampling: Sampling, blocks: int, *, rounds: int = 5000, seed: int = 0) -> None:
    """Test that the draws of your own sampling agree with its `marginals` and `largest`.

    Args:
        sampling: The sampling to test.
        blocks: The number of blocks to draw from.
        rounds: How many rounds to draw.
        seed: The seed of the draws.

    Raises:
        InputError: It describes the first fault found. Passing is evidence, not proof.

    Examples:
        >>> from rayrbc.checks import check_sampling
        >>> from rayrbc.samplings import Nice
        >>> class AlwaysTheFirst(Nice):
        ...     def draw(self, rng, blocks):
        ...         return [0]
        >>> check_sampling(AlwaysTheFirst(1), blocks=4)
        Traceback (most recent call last):
        rayrbc.core.errors.InputError: Block 0 was in 100% of the rounds, but its marginal is 0.25.
    """
    if not isinstance(sampling, Sampling):
        raise InputError(f"check_sampling takes an object such as Nice(), not {sampling!r}.")
    sampler, counts, done = Sampler(sampling, blocks, seed), np.zeros(blocks), 0
    while done < rounds:
        drawn = sampler.rounds(done, rounds - done)
        if (size := np.diff(drawn.starts).max()) > sampler.largest:
            raise InputError(f"A round has {size} blocks, but largest() is {sampler.largest}.")
        counts += np.bincount(drawn.blocks, minlength=blocks)
        done += len(drawn)
    expected = rounds * sampler.marginals
    deviations = np.abs(counts - expected) / np.sqrt(1 + expected * (1 - sampler.marginals))
    if deviations[worst := int(deviations.argmax())] > 6:
        raise InputError(
            f"Block {worst} was in {100 * counts[worst] / rounds:.3g}% of the rounds, "
            f"but its marginal is {sampler.marginals[worst]:.3g}."
        )


def check_method(
    method: Method,
    problem: Problem,
    *,
    sampling: Sampling | str | None = None,
    passes: float = 20,
    seed: int = 0,
) -> None:
    """Test a method of your own, by short runs in this process.

    Two runs with the same seed must agree. So must runs on one worker and on three, and a run
    that is resumed from a checkpoint. The method must also make progress.

    Args:
        method: An instance of the method.
        problem: A small problem that it should solve.
        sampling: The sampling, or its name. The default depends on the method.
        passes: The length of each run, in passes.
        seed: The seed of the sampling.

    Raises:
        InputError: It describes the first fault found. Passing is evidence, not proof.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.checks import check_method
        >>> game = rayrbc.problems.minimax(20, blocks=5)
        >>> check_method(rayrbc.methods.RCFA(), game)
        >>> check_method(rayrbc.methods.RCFA(step=100.0), game)
        Traceback (most recent call last):
        rayrbc.core.errors.InputError: rcfa diverged after ... rounds.
    """
    check_positive("passes", passes)
    rehearse(problem, method, passes, sampling=sampling, seed=seed)


@dataclass(frozen=True)
class Verdict:
    """What `check_solution` finds. It is true if the problem is solved."""

    solved: bool
    error: float
    """Relative, and comparable with a run's `tol`."""
    figures: dict[str, float | str | bool]
    """In your units, as in a run's summary."""
    proves: str | None
    """`infeasible` or `unbounded`, if the arrays hold a proof of that."""
    notes: list[str]

    def __bool__(self) -> bool:
        return self.solved


def check_solution(
    problem: Problem, solution: Result | Mapping[str, Any] | Vector, *, tol: float | None = None
) -> Verdict:
    """Check an answer from any solver against the problem's data, as a run does before it ends.

    docs/statuses.md says what the error measures for each problem.

    Args:
        problem: The problem.
        solution: A result, a dictionary of arrays named as in a solution, or just `x`. For linear
            constraints, a grid or an `svm`, it must include the dual variables `y`.
        tol: The largest error that counts as solved. The default is that of `solve`.

    Returns:
        An object with five attributes. `error` is the relative error, and `solved` says whether it
        is at most `tol`. `figures` has the check's measurements, as in a run's summary, and `notes`
        has its remarks. `proves` is `"infeasible"` or `"unbounded"` if the arrays prove that, and
        otherwise None. In an `if`, the object counts as `solved`.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.checks import check_solution
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> check_solution(problem, [1.0, 2.0]).solved, check_solution(problem, [1.0, 2.1]).solved
        (True, False)
    """
    check_problem(problem)
    tol = problem.default_tol if tol is None else tol
    check_positive("tol", tol, or_zero=problem.is_stochastic)
    given = solution.solution if isinstance(solution, Result) else solution
    arrays = given if isinstance(given, Mapping) else {"x": given}
    if not set(problem.answer_names) & set(arrays):
        raise InputError(f"The solution must hold an array named 'x', not only {list(arrays)}.")
    with np.errstate(all="ignore"):
        found = problem.judge({name: np.asanyarray(array) for name, array in arrays.items()})
    return Verdict(bool(found.error <= tol), found.error, found.figures, found.proves, found.notes)


def _pairs(rng: np.random.Generator, dimension: int, count: int) -> Iterator[tuple[Vector, Vector]]:
    for _ in range(count):
        size = 10 ** rng.uniform(-2, 1)
        x = size * rng.standard_normal(dimension)
        yield x, x + size * 10 ** rng.uniform(-2, 0) * rng.standard_normal(dimension)


def _checked_call(name: str, function: Callable[[Vector], Vector], x: Vector) -> Vector:
    argument = x.copy()
    values = np.array(function(argument))
    if not np.array_equal(argument, x):
        raise InputError(f"{name} changed its argument.")
    if values.shape != x.shape or not np.all(np.isfinite(values)):
        raise InputError(f"{name} must return finite numbers of shape {x.shape}.")
    return values


def _check_constants(operator: Operator, stretch: float, cocoercivity: float) -> None:
    if operator.lipschitz is not None and stretch > operator.lipschitz * (1 + SLACK):
        raise InputError(
            f"lipschitz is {operator.lipschitz:g}, but the operator stretches by {stretch:.4g}."
        )
    if operator.cocoercivity is not None and cocoercivity < operator.cocoercivity - SLACK / stretch:
        raise InputError(
            f"cocoercivity is {operator.cocoercivity:g}, but two points allow at most "
            f"{cocoercivity:.4g}."
        )
