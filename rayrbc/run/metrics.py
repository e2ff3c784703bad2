"""The user's own columns of the history."""

import traceback
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.errors import InputError
from rayrbc.protocol import Problem

Metrics: TypeAlias = Callable[[dict[str, NDArray[Any]]], Mapping[str, Any]]


def chosen_metrics(
    metrics: Metrics | str | None, problem: Problem, resumes: bool
) -> Metrics | None:
    """The function itself, or for `test` a regression's scores on its test samples."""
    if metrics is None or callable(metrics):
        return metrics
    if not (isinstance(metrics, str) and metrics == "test"):
        raise InputError(f"metrics must be a function of one argument or 'test', not {metrics!r}.")
    if not (scores := getattr(problem.report, "scores", None)):
        if resumes and getattr(problem.report, "test", None):  # to predict samples without targets
            return None
        raise InputError(
            "metrics=test needs lasso, logistic, svm or poisson_regression, with test samples "
            "that have targets. Federated problems record their scores without it."
        )
    return lambda solution: scores(solution["x"])


def own_columns(
    metrics: Metrics, arrays: dict[str, NDArray[Any]], row: Collection[str]
) -> dict[str, float]:
    """What the function makes of a solution, to stand beside the columns in `row`."""
    names = ", ".join(arrays)
    try:
        returned = metrics({name: array.copy() for name, array in arrays.items()})
    except Exception as error:
        if not all(np.isfinite(array).all() for array in arrays.values()):
            return {}  # the run is about to say that it diverged, which is the cause
        frame = traceback.extract_tb(error.__traceback__)[1:][-1:]
        where = "".join(f" in {one.filename}, line {one.lineno}" for one in frame)
        raise InputError(
            f"metrics raised {error!r}{where}. It is called with one dictionary, of the "
            f"solution's arrays: {names}."
        ) from error
    if not (isinstance(returned, Mapping) and returned):
        raise InputError(
            f"metrics must return numbers by name, such as {{'error': 0.1}}, not {returned!r:.60}."
        )
    for name in returned:
        if not (isinstance(name, str) and any(map(str.isalnum, name))):
            raise InputError(f"metrics returned a number under {name!r}, which is no name.")
        if name in row or name == "objective":  # also where the problem has none
            raise InputError(f"metrics returned {name!r}, a column that the run has. Rename it.")
    return {name: _number(name, value) for name, value in returned.items()}


def _number(name: str, value: Any) -> float:
    """Any library's scalar will do."""
    is_scalar = hasattr(value, "__float__") and not getattr(value, "shape", ())
    if is_scalar and not isinstance(value, str | bytes | np.complexfloating):
        return float(value)
    shape = getattr(value, "shape", None)
    held = f"an array of shape {tuple(shape)}" if shape else f"{value!r:.60}"
    raise InputError(f"metrics returned {held} as {name!r}, where one real number is needed.")
