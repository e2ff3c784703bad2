"""The estimators give what scikit-learn's own give, on weighted, unscaled and uncentred data."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_linnerud, load_wine

from rayrbc import estimators

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

DIABETES, WINE = load_diabetes(return_X_y=True, scaled=False), load_wine(return_X_y=True)
EXACT = {"tol": 1e-13, "max_iter": 100_000}
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}


def agreeing(name, samples, settings, peers_settings, layout=np.asarray):
    X, y = samples
    weights = np.random.default_rng(0).choice([0, 0.5, 1, 7], len(y))
    ours = getattr(estimators, name)(**settings).fit(layout(X), y, weights)
    theirs = getattr(linear_model, name)(**settings, **peers_settings).fit(X, y, weights)
    for attribute in ("coef_", "intercept_"):
        wanted = np.asarray(getattr(theirs, attribute))
        closeness = {"rtol": 1e-4, "atol": 1e-5 * np.abs(wanted).max(), "strict": True}
        assert_allclose(getattr(ours, attribute), wanted, **closeness)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert ours.score(layout(X), y, weights) == pytest.approx(theirs.score(X, y, weights))
    return ours, theirs


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize(
    ("name", "settings", "peers_settings"),
    [
        ("Lasso", {"alpha": 5.0}, EXACT),
        ("Lasso", {"positive": True, "fit_intercept": False}, EXACT),
        ("ElasticNet", {"alpha": 10, "l1_ratio": 0.3}, EXACT),
        ("PoissonRegressor", {"alpha": 0.5}, NEWTON),
        ("PoissonRegressor", {"alpha": 0, "fit_intercept": False}, NEWTON),
    ],
)
def test_regressors(name, settings, peers_settings, layout):
    agreeing(name, DIABETES, settings, peers_settings, layout)


@pytest.mark.parametrize("targets", [1, 3])
def test_each_column_of_targets_has_a_fit(targets):
    X, y = load_linnerud(return_X_y=True)
    agreeing("ElasticNet", (X, y[:, :targets]), {}, EXACT)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("labels", [["red", "white", "red"], [7, -1, 3]])
@pytest.mark.parametrize(
    "settings", [{}, {"C": 0.02, "class_weight": "balanced"}, {"fit_intercept": False}]
)
def test_logistic_regression(labels, settings, layout):
    X, y = WINE[0], np.array(labels)[WINE[1]]
    ours, theirs = agreeing("LogisticRegression", (X, y), settings, NEWTON, layout)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(("classes", "l1_ratio"), [(2, 1.0), (3, 0.5)])
def test_sparse_logistic_regression(classes, l1_ratio):
    """SAGA, the only peer here, needs standardised columns."""
    X, y = (WINE[0] - WINE[0].mean(axis=0)) / WINE[0].std(axis=0), WINE[1] % classes
    settings = {"C": 0.02, "l1_ratio": l1_ratio, "class_weight": {0: 2}, "random_state": 0}
    agreeing("LogisticRegression", (X, y), settings, {"solver": "saga", **EXACT, "tol": 1e-9})


@pytest.mark.parametrize(
    ("penalty", "same"), [("l1", {"l1_ratio": 1}), ("l2", {}), (None, {"C": np.inf})]
)
def test_a_named_penalty_overrules_l1_ratio(penalty, same):
    X, y = DIABETES[0], DIABETES[1] > 140
    named = estimators.LogisticRegression(penalty, l1_ratio=0.5).fit(X, y)
    assert_array_equal(named.coef_, estimators.LogisticRegression(**same).fit(X, y).coef_)
