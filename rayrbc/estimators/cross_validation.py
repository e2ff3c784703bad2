"""The lasso, with its penalty chosen by cross-validation."""

from numbers import Integral
from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.core.errors import InputError, check_count, check_flags, check_limit, check_positive
from rayrbc.core.result import Result
from rayrbc.engines.settings import Engine, takes_ray
from rayrbc.estimators import library
from rayrbc.estimators.base import MAX_ITER, TOL, LinearEstimator, without_the_logs_warning
from rayrbc.forms.composite.form import Composite
from rayrbc.problems.regression import lasso
from rayrbc.problems.regression.assembly import DEFAULT_L1
from rayrbc.run.path import MOST_POINTS, solve_path

LEAST_ALPHA = 1e-15  # stands in where no feature is correlated with the targets


class LassoCV(library.RegressorMixin, LinearEstimator):
    """The lasso, with `alpha` chosen by cross-validation.

    Each fold solves a whole path of `alphas`, in which every fit starts from the one before. The
    `alpha` with the least mean squared error on the held-out samples is then fitted to all samples.

    Args:
        eps: The ratio of the smallest `alpha` to the largest, if `alphas` is a number.
        alphas: The values to try, or how many. Given a count, they are evenly spaced in the
            logarithm, downwards from the least `alpha` at which all coefficients are zero.
        cv: The number of folds, which is 5 for None; a splitter such as `KFold`; or a list of pairs
            of training and test indices. To keep groups of samples together, pass
            `list(GroupKFold().split(X, y, groups))`.
        n_jobs: How many folds to solve at once. None is 1, and -1 is one for each core. Each job
            is a process of joblib's, which takes a second or two to start.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        positive: Whether the coefficients must be non-negative.
        max_iter: The budget of passes over the features, for each fit.
        tol: The relative error of the objective at which a fit has converged.
        random_state: Seeds the order of the coordinates, not the folds. None is the seed 0.
        engine: Where to run: a `rayrbc.Engine`, or `"auto"`, `"local"` or `"ray"`.

    Attributes:
        alpha_: The chosen penalty.
        alphas_: The values that were tried, from large to small.
        mse_path_: The held-out mean squared errors, with a row for each of `alphas_` and a column
            for each fold.
        coef_: The coefficient of each feature.
        intercept_: The intercept.
        n_iter_: The passes that the final fit took.
        result_: The `rayrbc.Result` of the final fit.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.estimators import LassoCV
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(40, 10))
        >>> y = 3 * X[:, 0] + rng.normal(size=40)
        >>> model = LassoCV(alphas=[0.001, 0.2, 2.0], cv=3).fit(X, y)
        >>> model.alpha_, model.mse_path_.shape
        (0.2, (3, 3))
    """

    warm_start = False  # only the points of a path start from each other

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        random_state: Any = None,
        engine: Engine | str = "auto",
    ) -> None:
        self.eps, self.alphas, self.cv, self.n_jobs = eps, alphas, cv, n_jobs
        self.fit_intercept, self.positive = fit_intercept, positive
        self.max_iter, self.tol = max_iter, tol
        self.random_state, self.engine = random_state, engine

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose `alpha`, and fit all samples with it.

        Args:
            X: The features, dense or sparse, with a row for each sample.
            y: The target of each sample.
            sample_weight: How much each sample counts, in the fits and in the held-out errors.

        Returns:
            This estimator.
        """
        check_flags(positive=self.positive)
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True)
        samples, seed = (X, as_vector("y", y), weights), self._seed()
        alphas = self._grid(samples)
        _check_folds(folds := list(library.check_cv(self.cv).split(X, y)), len(y), weights)
        held_out = library.delayed(self._held_out)
        engine = self.engine if isinstance(self.engine, Engine) else Engine(self.engine)
        # Compiled steps hold the interpreter's lock. But each process would start a Ray of its own.
        backend = "threads" if takes_ray(engine) else "processes"
        scored = library.Parallel(self.n_jobs, prefer=backend)(
            held_out(samples, train, test, alphas, seed) for train, test in folds
        )
        if failures := [failure for _, own in scored for failure in own]:
            self._warn(failures[0], f" in {len(failures)} of the fits to its folds")
        self.alphas_, self.mse_path_ = alphas, np.column_stack([errors for errors, _ in scored])
        self.alpha_ = float(alphas[self.mse_path_.mean(axis=1).argmin()])
        self.result_ = self._solved(self._problem(samples, self.alpha_), None)
        (self.coef_,), (self.intercept_,) = self._split(self.result_.x)
        self.n_iter_ = self._passes(self.result_)
        return self

    def predict(self, X: Any) -> Vector:
        """Predict the target of each row of `X`."""
        return self._linear(X)

    def _grid(self, samples: tuple[Any, ...]) -> Vector:
        if not isinstance(self.alphas, Integral):
            if not (np.ndim(self.alphas) and len(self.alphas)):
                raise InputError(f"alphas must be a list or a whole number, not {self.alphas!r}.")
            alphas = np.sort(as_vector("alphas", self.alphas))[::-1]
            check_limit("The number of alphas", len(alphas), MOST_POINTS)
            check_positive("The least of the alphas", float(alphas[-1]), or_zero=True)
            return alphas
        check_count("alphas", self.alphas, most=MOST_POINTS)
        check_positive("eps", self.eps)
        if self.eps > 1:
            raise InputError(f"eps is the smallest alpha over the largest, so not {self.eps}.")
        top = max(self._problem(samples, None).strengths["l1"] / DEFAULT_L1, LEAST_ALPHA)
        return np.geomspace(top, top * self.eps, int(self.alphas))

    def _problem(self, samples: tuple[Any, ...], l1: float | None) -> Composite:
        X, y, weights = samples
        keys: dict[str, Any] = {"intercept": self.fit_intercept, "positive": self.positive}
        return lasso((X, y), l1=l1, weights=weights, **keys)

    def _held_out(
        self, samples: tuple[Any, ...], train: Any, test: Any, alphas: Vector, seed: int
    ) -> tuple[Vector, list[Result]]:
        """A fold's error at each alpha, and its fits that did not converge."""
        training, (X, y, weights) = _rows(samples, train), _rows(samples, test)
        keys: dict[str, Any] = {"engine": self.engine, "tol": self.tol, "max_passes": self.max_iter}
        results = []
        # A path multiplies a penalty by positive scales, so the fit without any has its own.
        for l1, scales in ((1.0, alphas[alphas > 0]), (0.0, 1 + alphas[alphas == 0])):
            if scales.size:
                with without_the_logs_warning():
                    results += solve_path(self._problem(training, l1), scales, seed=seed, **keys)
                if results[-1].status == "interrupted":
                    raise KeyboardInterrupt
        fits = (self._split(result.x) for result in results)
        errors = [np.average((X @ w + b - y) ** 2, weights=weights) for (w,), (b,) in fits]
        return np.array(errors), [result for result in results if not result.converged]


def _rows(samples: tuple[Any, ...], rows: Any) -> tuple[Any, ...]:
    return tuple(None if part is None else part[rows] for part in samples)


def _check_folds(folds: list[Any], count: int, weights: Vector | None) -> None:
    if not folds:
        raise InputError("cv gave no folds. A generator of them can be used only once.")
    weights = np.ones(count) if weights is None else weights
    for number, fold in enumerate(folds, 1):
        for name, rows in zip(("training", "test"), fold, strict=True):
            if not (len(rows) and weights[rows].any()):
                raise InputError(
                    f"Fold {number} has no {name} samples with a weight above zero. Use fewer "
                    "folds, or shuffle them with cv=KFold(shuffle=True)."
                )
