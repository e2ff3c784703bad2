"""What the estimators share: checking their inputs, and calling `solve`."""

import logging
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError, check_count, check_flags, check_positive
from rayrbc.core.result import Result
from rayrbc.engines.settings import Engine
from rayrbc.estimators import library
from rayrbc.protocol import Problem
from rayrbc.run.solver import solve

TOL, MAX_ITER = 1e-10, 10_000
SPARSE = ("csc", "csr")
FLOATS = [np.float64, np.float32]  # others become the first


class LinearEstimator(library.BaseEstimator):
    fit_intercept: bool
    max_iter: int
    tol: float
    warm_start: bool
    random_state: Any
    engine: Engine | str

    coef_: Matrix
    intercept_: Any

    def __sklearn_tags__(self) -> library.Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, sample_weight: Any, **rules: bool) -> tuple[Any, Any, Any]:
        """The weights stay None if there are none."""
        check_flags(fit_intercept=self.fit_intercept, warm_start=self.warm_start)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol, or_zero=True)
        X, y = library.validate_data(self, X, y, accept_sparse=SPARSE, dtype=FLOATS, **rules)
        return X, y, None if sample_weight is None else _weights(sample_weight, len(y))

    def _starts(self, outputs: int) -> Matrix | None:
        """The last fit with a column for each output, if it is wanted and has the right shape."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        if (columns := np.atleast_2d(self.coef_).T).shape != (self.n_features_in_, outputs):
            return None
        intercepts = np.broadcast_to(self.intercept_, outputs)
        return np.vstack([columns, intercepts]) if self.fit_intercept else columns

    def _solved(self, problem: Problem, start: Any) -> Result:
        limits: dict[str, Any] = {"tol": self.tol, "max_passes": self.max_iter}
        with without_the_logs_warning():
            result = solve(problem, engine=self.engine, seed=self._seed(), start=start, **limits)
        if result.status == "interrupted":  # or a search would go on with half a fit
            raise KeyboardInterrupt
        if not result.converged:
            self._warn(result, depth=2)
        return replace(result, tables={})  # which know neither the features' names nor the labels

    def _warn(self, result: Result, where: str = "", depth: int = 1) -> None:
        """The warning points at the line that called `fit`, which is `depth` calls above this."""
        is_spent = result.status == "max_passes"
        advice = "Raise max_iter or tol." if is_spent else " ".join(result.notes)
        warnings.warn(
            f"{type(self).__name__} did not converge{where}: it ended as {result.status} with an "
            f"error of {result.residual:.2g}, and tol is {self.tol:g}. {advice}",
            library.ConvergenceWarning,
            stacklevel=depth + 2,
        )

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral | None):
            check_count("random_state", seed := int(self.random_state or 0), least=0)
            return seed
        return int(library.check_random_state(self.random_state).randint(2**31 - 1))

    def _split(self, x: Matrix) -> tuple[Matrix, Vector]:
        """The weights with a row for each output, and the intercepts."""
        columns = x.reshape(self.n_features_in_ + self.fit_intercept, -1)
        intercepts = columns[-1].copy() if self.fit_intercept else np.zeros(columns.shape[1])
        return columns[: self.n_features_in_].T.copy(), intercepts

    def _passes(self, result: Result) -> int:
        return min(max(math.ceil(result.passes), 1), self.max_iter)

    def _linear(self, X: Any) -> Matrix:
        library.check_is_fitted(self)
        X = library.validate_data(self, X, accept_sparse=SPARSE, reset=False)
        return X @ self.coef_.T + self.intercept_


def mixed(strength: float, l1_ratio: float) -> dict[str, Any]:
    """The penalties, as the problems name them."""
    if not (isinstance(l1_ratio, Real) and 0 <= l1_ratio <= 1):
        raise InputError(f"l1_ratio must be a number from 0 to 1, not {l1_ratio!r}.")
    return {"l1": strength * l1_ratio, "l2": strength * (1 - l1_ratio)}


@contextmanager
def without_the_logs_warning() -> Iterator[None]:
    """A spent budget gives a `ConvergenceWarning` instead, which the user can filter."""
    log, thread = logging.getLogger("rayrbc"), threading.get_ident()

    def is_kept(record: logging.LogRecord) -> bool:
        return record.thread != thread or not record.getMessage().startswith("Not converged")

    log.addFilter(is_kept)
    try:
        yield
    finally:
        log.removeFilter(is_kept)


def _weights(given: Any, count: int) -> Vector:
    given = np.full(count, given) if isinstance(given, Real) else given
    weights: Vector = library.check_array(
        given, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (count,):
        raise InputError(f"sample_weight has shape {weights.shape}, but there are {count} samples.")
    if weights.min() < 0 or not weights.any():
        raise InputError("sample_weight must not be negative, and not all weights may be zero.")
    return weights
