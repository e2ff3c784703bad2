"""The estimators behave as scikit-learn expects of one."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from rayrbc import Engine, InputError
from rayrbc.estimators import ElasticNet, Lasso, LinearSVC, LogisticRegression, PoissonRegressor

X, Y = load_diabetes(return_X_y=True, scaled=False)
WINES, GROWERS = load_wine(return_X_y=True, as_frame=True)
CLASSIFIERS = [LogisticRegression, LinearSVC]
KINDS = [Lasso, ElasticNet, PoissonRegressor, *CLASSIFIERS]


def samples_for(kind):
    return (WINES, GROWERS) if kind in CLASSIFIERS else (X, Y)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_scikit_learns_own_checks_pass(kind):
    check_estimator(kind(), on_skip=None)


def test_a_grid_search_over_a_pipeline_scores_as_with_scikit_learns_own():
    def search(last):
        grid = {"logisticregression__C": [0.003, 0.3]}
        pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), last)
        return GridSearchCV(pipeline, grid, cv=2, scoring="neg_log_loss").fit(WINES, GROWERS)

    ours = search(LogisticRegression())
    theirs = search(linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12))
    assert_allclose(*(one.cv_results_["mean_test_score"] for one in (ours, theirs)), rtol=1e-5)
    assert_array_equal(ours.best_estimator_[-1].feature_names_in_, WINES.columns)


@pytest.mark.parametrize("kind", KINDS)
def test_a_spent_budget_warns_and_a_warm_start_goes_on(kind):
    samples, weak = samples_for(kind), {"C": 10} if kind in CLASSIFIERS else {"alpha": 0.01}
    if kind is LinearSVC:  # two classes make one fit
        samples = WINES, GROWERS == 1
    model = kind(**weak, max_iter=1, tol=0, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        model.fit(*samples)
    assert caught[0].filename == __file__
    reached = model.set_params(max_iter=1000, tol=1e-10).fit(*samples).result_.objective
    assert model.fit(*samples).result_.history["objective"][0] == pytest.approx(reached)


def test_a_spent_budget_is_told_once(caplog):
    with pytest.warns(ConvergenceWarning):
        LogisticRegression(max_iter=1, l1_ratio=None).fit(WINES, GROWERS)
    assert not caplog.records


def test_a_warm_start_that_would_overflow_is_not_taken():
    warm = PoissonRegressor(warm_start=True).fit(X, Y).fit(1000 * X, Y)
    assert_array_equal(warm.coef_, PoissonRegressor().fit(1000 * X, Y).coef_)


def test_the_engine_is_passed_on():
    sharded = Lasso(engine=Engine("local", workers=3)).fit(X, Y)
    assert "3" in sharded.result_.engine
    assert_allclose(sharded.predict(X), Lasso().fit(X, Y).predict(X), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The number of unique classes")
def test_classes_may_have_one_sample_each():
    assert LogisticRegression().fit(np.eye(25), range(25)).score(np.eye(25), range(25)) == 1


def test_a_class_without_weight_is_left_out():
    names = pd.Series(["a", "b", "c"])[GROWERS].to_numpy()
    weighted = LogisticRegression().fit(WINES, names, sample_weight=names != "b")
    without = LogisticRegression().fit(WINES[names != "b"], names[names != "b"])
    assert weighted.classes_.tolist() == ["a", "c"]
    assert_allclose(weighted.predict_proba(WINES), without.predict_proba(WINES))


@pytest.mark.parametrize(
    ("model", "weights", "message"),
    [
        (Lasso(-1), None, "alpha must be"),
        (Lasso(max_iter=0), None, "max_iter must be"),
        (Lasso(random_state=-1), None, "random_state must be"),
        (Lasso(engine="rey"), None, "Did you mean 'ray'"),
        (Lasso(), -np.ones(len(Y)), "sample_weight must not be negative"),
        (ElasticNet(l1_ratio=2), None, "l1_ratio must be"),
        (LogisticRegression(C=0), None, "C must be"),
        (LogisticRegression("ridge"), None, "penalty must be"),
        (LogisticRegression(class_weight={0: -1}), None, "class_weight must be"),
    ],
)
def test_a_bad_parameter_is_named(model, weights, message):
    with pytest.raises(InputError, match=message):
        model.fit(*samples_for(type(model)), sample_weight=weights)


def test_without_scikit_learn_only_the_estimators_are_missing():
    program = """
import sys
sys.modules["sklearn"] = None
import rayrbc.estimators, rayrbc.problems.regression, rayrbc.run.solver
print("imported")
rayrbc.estimators.Lasso
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.stdout == "imported\n"
    assert "ImportError: rayrbc.estimators needs scikit-learn" in ended.stderr
