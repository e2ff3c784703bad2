"""Logistic regression and the support vector machine as estimators."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, log_softmax, softmax

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError, check_choice, check_positive
from rayrbc.engines.settings import Engine
from rayrbc.estimators import library
from rayrbc.estimators.base import MAX_ITER, TOL, LinearEstimator, mixed
from rayrbc.problems.regression import logistic, svm

PENALTIES = ("elasticnet", "l1", "l2", None)


class LinearClassifier(library.ClassifierMixin, LinearEstimator):
    class_weight: Mapping[Any, float] | str | None
    classes_: NDArray[Any]

    def decision_function(self, X: Any) -> Matrix:
        """A score for each class, or of two just the second's."""
        scores = self._linear(X)
        return scores if scores.shape[1] > 1 else scores[:, 0]

    def predict(self, X: Any) -> NDArray[Any]:
        z = self.decision_function(X)
        return self.classes_[z.argmax(axis=1) if z.ndim > 1 else (z > 0).astype(int)]

    def _labelled(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any, NDArray[Any]]:
        """The features, each label's number, the weights, and the classes that have any."""
        X, y, weights = self._checked(X, y, sample_weight)
        library.check_classification_targets(y)
        labels, places = np.unique(y, return_inverse=True)
        if self.class_weight is not None:
            factors = self._class_weights(labels, y, np.bincount(places, weights))[places]
            weights = factors if weights is None else factors * weights
        totals = np.bincount(places, weights)
        if len(classes := labels[totals > 0]) < 2:
            raise InputError(
                f"{type(self).__name__} needs samples of at least 2 classes, but only one class "
                f"or none has any weight: {classes.tolist()}."
            )
        return X, places, weights, classes

    def _class_weights(self, labels: NDArray[Any], y: NDArray[Any], totals: NDArray[Any]) -> Vector:
        if self.class_weight == "balanced":
            return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
        factors: Vector = library.compute_class_weight(self.class_weight, classes=labels, y=y)
        if not np.all((factors >= 0) & (factors < np.inf)):
            raise InputError(f"class_weight must be finite and not negative: {self.class_weight}.")
        return factors


class LogisticRegression(LinearClassifier):
    """Logistic regression, which is multinomial for more than two classes.

    It minimises `C·Σ weight·loss + l1_ratio·‖w‖₁ + (1 - l1_ratio)/2·‖w‖²`, by solving
    [`logistic`][rayrbc.problems.logistic] with `l1 + l2 = 1/(C·Σ weight)`.

    Args:
        penalty: `"l1"`, `"l2"` or None override `l1_ratio`, as in scikit-learn before 1.8.
        C: The inverse strength of the penalty. `numpy.inf` gives none.
        l1_ratio: From 0 or None for the l2 penalty to 1 for the l1 penalty.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        class_weight: A dictionary with a factor on the samples' weights for each label, or
            `"balanced"`.
        max_iter: The budget of passes over the data.
        tol: The relative error of the objective at which a fit has converged.
        warm_start: Whether to start from the last fit.
        random_state: Seeds the order of the steps. None is the seed 0, so fits are repeatable.
        engine: Where to run: a `rayrbc.Engine`, or `"auto"`, `"local"` or `"ray"`.

    Attributes:
        classes_: The sorted labels. A class whose samples all have the weight 0 is left out.
        coef_: The coefficients, in float64 whatever `X` is.
        intercept_: The intercept.
        n_iter_: The passes that the fit took.
        result_: The `rayrbc.Result` of the fit, without its tables.

    Examples:
        >>> from rayrbc.estimators import LogisticRegression
        >>> X, y = [[1.0], [2.0], [3.0], [4.0]], ["no", "no", "yes", "yes"]
        >>> model = LogisticRegression().fit(X, y)
        >>> model.predict([[0.0], [5.0]]).tolist()
        ['no', 'yes']
    """

    def __init__(
        self,
        penalty: str | None = "elasticnet",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Any = None,
        engine: Engine | str = "auto",
    ) -> None:
        self.penalty, self.C, self.l1_ratio, self.class_weight = penalty, C, l1_ratio, class_weight
        self.fit_intercept, self.max_iter, self.tol = fit_intercept, max_iter, tol
        self.warm_start, self.random_state, self.engine = warm_start, random_state, engine

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, places, weights, classes = self._labelled(X, y, sample_weight)
        totals = np.bincount(places, weights)
        keys = self._penalties(totals.sum()) | {"weights": weights}
        present = np.flatnonzero(totals).tolist()
        problem = logistic((X, places), intercept=self.fit_intercept, classes=present, **keys)
        self.result_ = self._solved(problem, self._starts(len(classes) if len(classes) > 2 else 1))
        self.coef_, self.intercept_ = self._split(self.result_.x)
        self.classes_, self.n_iter_ = classes, np.array([self._passes(self.result_)])
        return self

    def predict_proba(self, X: Any) -> Matrix:
        z = self._linear(X)
        return softmax(z, axis=1) if z.shape[1] > 1 else expit(z * [-1, 1])

    def predict_log_proba(self, X: Any) -> Matrix:
        z = self._linear(X)
        return log_softmax(z, axis=1) if z.shape[1] > 1 else log_expit(z * [-1, 1])

    def _penalties(self, total_weight: float) -> dict[str, Any]:
        if self.penalty not in PENALTIES:
            raise InputError(f"penalty must be one of {PENALTIES}, not {self.penalty!r}.")
        if self.penalty is None or math.inf == self.C:
            return mixed(0.0, 0.0)
        check_positive("C", self.C)
        l1_ratio = {"l1": 1.0, "l2": 0.0}.get(self.penalty, self.l1_ratio or 0.0)
        return mixed(1 / (self.C * total_weight), l1_ratio)


class LinearSVC(LinearClassifier):
    """A linear support vector machine. Of more than two classes, each is fitted against the rest.

    It minimises `C·Σ weight·max(0, 1 - y·(Xw + b)) + ‖w‖²/2`, by solving
    [`svm`][rayrbc.problems.svm] with `l2 = 1/(C·Σ weight)`.

    Args:
        loss: Only `"hinge"`. The default of scikit-learn is its square.
        C: The inverse strength of the penalty.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        class_weight: A dictionary with a factor on the samples' weights for each label, or
            `"balanced"`.
        max_iter: The budget of passes over the data.
        tol: The relative error of the objective at which a fit has converged.
        warm_start: Whether to start from the last fit.
        random_state: Seeds the order of the steps. None is the seed 0, so fits are repeatable.
        engine: Where to run: a `rayrbc.Engine`, or `"auto"`, `"local"` or `"ray"`.

    Attributes:
        classes_: The sorted labels. A class whose samples all have the weight 0 is left out.
        coef_: The coefficients, in float64 whatever `X` is.
        intercept_: The intercept.
        n_iter_: The passes that the fit took.
        result_: The `rayrbc.Result` of the fit, without its tables. It is a list for more than
            two classes.

    Examples:
        >>> from rayrbc.estimators import LinearSVC
        >>> model = LinearSVC().fit([[1.0], [2.0], [3.0], [4.0]], ["no", "no", "yes", "yes"])
        >>> model.predict([[0.0], [5.0]]).tolist()
        ['no', 'yes']
    """

    def __init__(
        self,
        *,
        loss: str = "hinge",
        C: float = 1.0,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Any = None,
        engine: Engine | str = "auto",
    ) -> None:
        self.loss, self.C, self.class_weight = loss, C, class_weight
        self.fit_intercept, self.max_iter, self.tol = fit_intercept, max_iter, tol
        self.warm_start, self.random_state, self.engine = warm_start, random_state, engine

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_choice("loss", self.loss, ["hinge"])
        check_positive("C", self.C)
        X, places, weights, classes = self._labelled(X, y, sample_weight)
        totals = np.bincount(places, weights)
        keys = {"l2": 1 / (self.C * totals.sum()), "weights": weights}
        fitted = np.flatnonzero(totals)[int(len(classes) == 2) :]
        starts, results = self._starts(len(fitted)), []
        for at, place in enumerate(fitted):
            problem = svm((X, 1.0 * (places == place)), intercept=self.fit_intercept, **keys)
            start = None if starts is None else {"x": starts[:, at], "y": self._duals[at]}
            results.append(self._solved(problem, start))
        self.coef_, self.intercept_ = self._split(np.column_stack([one.x for one in results]))
        self._duals: list[Vector] = [one.solution["y"] for one in results]
        self.classes_, self.n_iter_ = classes, max(map(self._passes, results))
        self.result_ = results if len(results) > 1 else results[0]
        return self
