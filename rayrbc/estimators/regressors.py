"""Least squares and Poisson regression as estimators."""

from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Matrix, Vector, dense
from rayrbc.core.errors import check_positive
from rayrbc.engines.settings import Engine
from rayrbc.estimators import library
from rayrbc.estimators.base import MAX_ITER, TOL, LinearEstimator, mixed
from rayrbc.problems.regression import lasso, poisson_regression

LARGEST_LOG_MEAN = 100  # of a warm start, which may overflow on samples of another scale


class ElasticNet(library.MultiOutputMixin, library.RegressorMixin, LinearEstimator):
    """Least squares with both an l1 and an l2 penalty.

    It minimises `mean((Xw + b - y)²)/2 + alpha·(l1_ratio·‖w‖₁ + (1 - l1_ratio)/2·‖w‖²)`, by solving
    [`lasso`][rayrbc.problems.lasso] with `l1 = alpha·l1_ratio` and `l2 = alpha - l1`.

    Args:
        alpha: The strength of the penalty.
        l1_ratio: From 0 for ridge regression to 1 for the lasso.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        positive: Whether the coefficients must be non-negative.
        max_iter: The budget of passes over the data.
        tol: The relative error of the objective at which a fit has converged.
        warm_start: Whether to start from the last fit.
        random_state: Seeds the order of the steps. None is the seed 0, so fits are repeatable.
        engine: Where to run: a `rayrbc.Engine`, or `"auto"`, `"local"` or `"ray"`.

    Attributes:
        coef_: The coefficients, in float64 whatever `X` is.
        intercept_: The intercept.
        n_iter_: The passes that the fit took.
        result_: The `rayrbc.Result` of the fit, without its tables. It is a list if `y` has
            several columns, each of which is fitted separately.

    Examples:
        >>> from rayrbc.estimators import ElasticNet
        >>> X = [[-1.0, 1.0], [1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]]
        >>> ElasticNet(alpha=1.0).fit(X, [0.2, 4.2, 0.0, 4.0]).coef_.round(2).tolist()
        [1.0, 0.0]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Any = None,
        engine: Engine | str = "auto",
    ) -> None:
        self.alpha, self.l1_ratio, self.positive = alpha, l1_ratio, positive
        self.fit_intercept, self.max_iter, self.tol = fit_intercept, max_iter, tol
        self.warm_start, self.random_state, self.engine = warm_start, random_state, engine

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_positive("alpha", self.alpha, or_zero=True)
        X, y, weights = self._checked(X, y, sample_weight, multi_output=True, y_numeric=True)
        keys = mixed(self.alpha, self.l1_ratio)
        keys.update(weights=weights, positive=self.positive)
        targets = dense(y).reshape(X.shape[0], -1).T
        starts, results = self._starts(len(targets)), []
        for at, target in enumerate(targets):
            problem = lasso((X, target), intercept=self.fit_intercept, **keys)
            results.append(self._solved(problem, None if starts is None else starts[:, at]))
        coefficients, intercepts = self._split(np.column_stack([one.x for one in results]))
        each = slice(None) if len(results) > 1 else 0
        self.coef_, self.intercept_ = (
            coefficients[each],
            intercepts if y.ndim > 1 else intercepts[0],
        )
        self.n_iter_, self.result_ = list(map(self._passes, results))[each], results[each]
        return self

    def predict(self, X: Any) -> Matrix:
        return self._linear(X)


class Lasso(ElasticNet):
    """Least squares with an l1 penalty, which sets some coefficients to zero.

    It minimises `mean((Xw + b - y)²)/2 + alpha·‖w‖₁`, by solving [`lasso`][rayrbc.problems.lasso]
    with `l1 = alpha`.

    Args:
        alpha: The strength of the penalty.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        positive: Whether the coefficients must be non-negative.
        max_iter: The budget of passes over the data.
        tol: The relative error of the objective at which a fit has converged.
        warm_start: Whether to start from the last fit.
        random_state: Seeds the order of the steps. None is the seed 0, so fits are repeatable.
        engine: Where to run: a `rayrbc.Engine`, or `"auto"`, `"local"` or `"ray"`.

    Attributes:
        coef_: The coefficients, in float64 whatever `X` is.
        intercept_: The intercept.
        n_iter_: The passes that the fit took.
        result_: The `rayrbc.Result` of the fit, without its tables. It is a list if `y` has
            several columns, each of which is fitted separately.

    Examples:
        >>> from rayrbc.estimators import Lasso
        >>> X = [[-1.0, 1.0], [1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]]
        >>> Lasso(alpha=0.5).fit(X, [0.2, 4.2, 0.0, 4.0]).coef_.round(2).tolist()
        [1.5, 0.0]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Any = None,
        engine: Engine | str = "auto",
    ) -> None:
        self.alpha, self.l1_ratio, self.positive = alpha, 1.0, positive
        self.fit_intercept, self.max_iter, self.tol = fit_intercept, max_iter, tol
        self.warm_start, self.random_state, self.engine = warm_start, random_state, engine


class PoissonRegressor(library.RegressorMixin, LinearEstimator):
    """Regression of counts, whose means are `exp(Xw + b)`.

    It minimises half of the mean Poisson deviance plus `alpha/2·‖w‖²`, by solving
    [`poisson_regression`][rayrbc.problems.poisson_regression] with `l2 = alpha`. `score` gives D²,
    the share of the deviance that is explained.

    Args:
        alpha: The strength of the penalty.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        max_iter: The budget of passes over the data.
        tol: The relative error of the objective at which a fit has converged.
        warm_start: Whether to start from the last fit.
        random_state: Seeds the order of the steps. None is the seed 0, so fits are repeatable.
        engine: Where to run: a `rayrbc.Engine`, or `"auto"`, `"local"` or `"ray"`.

    Attributes:
        coef_: The coefficients, in float64 whatever `X` is.
        intercept_: The intercept.
        n_iter_: The passes that the fit took.
        result_: The `rayrbc.Result` of the fit, without its tables.

    Examples:
        >>> from rayrbc.estimators import PoissonRegressor
        >>> model = PoissonRegressor(alpha=0).fit([[0.0], [1.0], [2.0]], [1, 2, 4])
        >>> model.predict([[3.0]]).round(2)
        array([8.])
    """

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Any = None,
        engine: Engine | str = "auto",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept, self.max_iter, self.tol = fit_intercept, max_iter, tol
        self.warm_start, self.random_state, self.engine = warm_start, random_state, engine

    def __sklearn_tags__(self) -> library.Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_positive("alpha", self.alpha, or_zero=True)
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True)
        keys = mixed(self.alpha, l1_ratio=0.0) | {"weights": weights}
        problem = poisson_regression((X, y), intercept=self.fit_intercept, **keys)
        start = self._starts(1)
        if start is not None and np.max(X @ self.coef_ + self.intercept_) > LARGEST_LOG_MEAN:
            start = None
        self.result_ = self._solved(problem, start)
        (self.coef_,), (self.intercept_,) = self._split(self.result_.x)
        self.n_iter_ = self._passes(self.result_)
        return self

    def predict(self, X: Any) -> Vector:
        return np.exp(self._linear(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the deviance that is explained."""
        means = self.predict(X)
        return float(library.d2_tweedie_score(y, means, sample_weight=sample_weight, power=1))
