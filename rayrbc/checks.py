"""Checkers for a solution, and for your own operators, proximal maps, samplings and methods.

Each of the last four tries seeded random inputs, and raises `InputError` with the first fault
that it finds. Passing is evidence, not proof.
"""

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
    """Check that blocks agree with the whole, and that the declared constants hold."""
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
    """Check that the map is firmly nonexpansive, and that it treats `step` as a resolvent must."""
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
    """Check the declared marginals and the largest round against many draws."""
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
            f"Block {worst} was in {counts[worst] / rounds:.3g} of the rounds, "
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
    """Check on a small problem that a run repeats, ignores the workers, resumes, and gains."""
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
    """Judge an answer from any solver by the problem's data alone, as a run does before it ends.

    Args:
        solution: A result, arrays named as in a solution, or just `x`.
        tol: By default the problem's own, which is mostly 1e-8.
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
