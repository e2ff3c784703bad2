"""Short local runs that show whether a method would behave on a cluster."""

import tempfile
from typing import Any

import numpy as np

from rayrbc.core.errors import InputError
from rayrbc.core.result import Result
from rayrbc.engines.settings import Engine
from rayrbc.protocol import Method, Problem
from rayrbc.run.solver import solve

ROUNDING = 1e-8  # of an answer's largest entry
KEEP_STATE = "Keep all that changes in `own` and `shared`, not on the method or in a global."


def rehearse(problem: Problem, method: Method, passes: float, **options: Any) -> None:
    """Raise `InputError` with the first fault."""
    if not isinstance(method, Method):
        raise InputError(f"check_method takes an instance of a method's class, not {method!r}.")

    def run(shards: int, **more: Any) -> Result:
        engine = Engine("local", shards, mode="sync")
        return solve(problem, method, engine=engine, tol=0, **options, **more)

    first = run(1, max_passes=passes)
    if first.status == "diverged":
        raise InputError(f"{method.name} diverged after {first.iterations} rounds.")
    whole, half = ({"max_iterations": first.iterations // parts} for parts in (1, 2))
    _check_same(
        first,
        run(1, **whole),
        f"Two runs of {method.name} with one seed differ. Draw from block.rng or problem.rng. "
        + KEEP_STATE,
    )
    _check_same(first, run(3, **whole), f"{method.name} depends on the workers. {KEEP_STATE}")
    with tempfile.TemporaryDirectory() as folder:
        run(3, checkpoint=folder, **half)
        resumed = run(2, checkpoint=folder, resume=True, **whole)
    _check_same(first, resumed, f"{method.name} goes another way after a resume. {KEEP_STATE}")
    if not _gains(first):
        raise InputError(
            f"{method.name} gains nothing in {passes:g} passes: its residual goes from "
            f"{first.history['residual'][0]:.3g} to {first.residual:.3g}. Check its signs and "
            "steps, or allow more passes."
        )


def _check_same(expected: Result, found: Result, fault: str) -> None:
    for name, array in expected.solution.items():
        if not np.abs(found.solution[name] - array).max() <= ROUNDING * np.abs(array).max():
            raise InputError(fault)


def _gains(result: Result) -> bool:
    """Far from a solution a judge's error may stay at 1, so a lower objective counts too.

    It does not where the answer has prices, since breaking the constraints lowers it as well.
    """
    residuals, objectives = result.history["residual"], result.history.get("objective", [0.0])
    descends = "y" not in result.solution and objectives[-1] < objectives[0]
    return bool(residuals[-1] < max(residuals[0], ROUNDING) or descends)
