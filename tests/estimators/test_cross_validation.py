"""`LassoCV` chooses as scikit-learn's own does."""

import joblib
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from sklearn.utils.estimator_checks import check_estimator

from rayrbc import InputError
from rayrbc.estimators import LassoCV

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

X, Y = load_diabetes(return_X_y=True, scaled=False)
WEIGHTS = np.random.default_rng(0).choice([0, 0.5, 1, 7], len(Y))


@pytest.fixture(autouse=True)
def jobs_are_threads():
    """joblib's processes would take seconds to start, and outlive the test."""
    with joblib.parallel_config("threading"):
        yield


def test_scikit_learns_own_checks_pass():
    check_estimator(LassoCV(alphas=3, cv=2), on_skip=None)


@pytest.mark.filterwarnings("ignore:.*(alpha=0|no regularization|no L1|without L1)")
@pytest.mark.parametrize(
    ("settings", "layout", "weights"),
    [
        ({"alphas": 12}, np.asarray, None),
        ({"alphas": 12, "cv": 3, "n_jobs": 2}, scipy.sparse.csr_matrix, WEIGHTS),
        ({"alphas": 6, "eps": 0.01, "positive": True, "cv": 2}, scipy.sparse.csc_array, WEIGHTS),
        ({"alphas": 6, "fit_intercept": False, "cv": 2}, np.asarray, WEIGHTS),
        ({"alphas": [3, 0, 40], "cv": KFold(3, shuffle=True, random_state=0)}, np.asarray, None),
    ],
)
def test_it_agrees_with_scikit_learn(settings, layout, weights):
    ours = LassoCV(**settings).fit(layout(X), Y, weights)
    theirs = linear_model.LassoCV(**settings, tol=1e-13, max_iter=100_000).fit(X, Y, weights)
    assert_allclose(ours.alphas_, theirs.alphas_)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.predict(layout(X)), theirs.predict(X), rtol=1e-4)


def test_constant_targets_give_a_constant_model():
    model = LassoCV(alphas=3, cv=2).fit(X, np.full(len(Y), 0.1))
    assert_allclose(model.predict(X), 0.1)


def test_folds_that_do_not_converge_are_told_once(caplog):
    with pytest.warns(ConvergenceWarning) as caught:
        LassoCV(alphas=[1, 0.1], cv=2, n_jobs=2, max_iter=1, tol=0).fit(X, Y)
    of_folds, of_the_last_fit = caught
    assert "in 4 of the fits to its folds" in str(of_folds.message)
    assert of_folds.filename == of_the_last_fit.filename == __file__
    assert not caplog.records


@pytest.mark.parametrize(
    ("settings", "weights", "message"),
    [
        ({"alphas": 0}, None, "alphas must be"),
        ({"alphas": []}, None, "alphas must be"),
        ({"alphas": 0.1}, None, "alphas must be"),
        ({"alphas": [1, -1]}, None, "least of the alphas"),
        ({"eps": 2}, None, "eps is"),
        ({"cv": iter([])}, None, "no folds"),
        ({}, np.arange(len(Y)) > 100, "Fold 1 has no test samples"),
    ],
)
def test_a_bad_parameter_is_named(settings, weights, message):
    with pytest.raises(InputError, match=message):
        LassoCV(**settings).fit(X, Y, weights)
