"""Logistic regression with more than two classes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from rayrbc import Engine, InputError, solve
from rayrbc.checks import check_solution
from rayrbc.forms.federated.federation import ModelTerms
from rayrbc.methods import FedAvg
from rayrbc.problems import federated_logistic
from rayrbc.problems.federated import model
from tests.support import StrictDevice


def four_classes(count=160):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((count, 3)) * (rng.random((count, 3)) < 0.7)
    return X, np.argmax(X @ rng.standard_normal((3, 4)) + rng.gumbel(size=(count, 4)), axis=1)


X, Y = four_classes()


def peer_for(X, y, l2, intercept=True):
    options = {"fit_intercept": intercept, "solver": "newton-cholesky", "tol": 1e-13}
    peer = LogisticRegression(C=1 / (l2 * len(y)) if l2 else np.inf, **options).fit(X, y)
    weights = np.vstack([peer.coef_.T, peer.intercept_][: 1 + intercept])
    return peer, weights if l2 else weights - weights.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(("l2", "intercept"), [(0.01, True), (0.01, False), (0, True)])
@pytest.mark.parametrize(("sampling", "kept_dense"), [("full", 10**9), ("nice", 0)])
def test_the_weights_are_scikit_learns(l2, intercept, sampling, kept_dense, monkeypatch):
    monkeypatch.setattr(model, "ENTRIES_KEPT_DENSE", kept_dense)
    problem = federated_logistic((X, Y), partition="dirichlet", l2=l2, intercept=intercept)
    result, (_, weights) = solve(problem, sampling=sampling), peer_for(X, Y, l2, intercept)
    assert result.converged
    assert_allclose(result.x.reshape(-1, 4), weights, atol=1e-5)
    assert check_solution(problem, weights.ravel()).solved
    assert not check_solution(problem, weights[:, ::-1].ravel(), tol=1e-2).solved


def test_with_l1_the_conditions_of_optimality_hold():
    result = solve(federated_logistic((scipy.sparse.csr_array(X), Y), l1=0.03), tol=1e-10)
    weights = result.x.reshape(-1, 4)
    slopes = X.T @ (softmax(X @ weights, axis=1) - np.eye(4)[Y]) / len(Y)
    assert 0 < np.count_nonzero(weights) < weights.size
    assert_allclose(slopes[weights != 0], -0.03 * np.sign(weights[weights != 0]), atol=1e-9)
    assert np.abs(slopes).max() < 0.03 + 1e-9


@pytest.mark.parametrize("classes", [3, 4])
@pytest.mark.parametrize(("l1", "l2"), [(0, 0), (1, 0), (0, 1), (1, 0.3), (0.1, 5)])
def test_no_shift_of_a_columns_weights_is_penalised_less(l1, l2, classes):
    def penalty(w):
        return np.sum(l1 * np.abs(w) + (l2 if l1 else 1) / 2 * w**2, axis=-1)

    x, ones = np.random.default_rng(0).normal(1, 2, (20, classes)), np.ones(20 * classes)
    terms = ModelTerms(1, False, l1 * ones, l2 * ones, None, "abcd"[:classes])
    found = terms.balanced(x.ravel()).reshape(x.shape)
    assert_allclose(np.diff(found), np.diff(x))
    shifted = x + np.linspace(-8, 8, 4001)[:, None, None]
    assert (penalty(found) <= penalty(shifted).min(axis=0) + 1e-12).all()


@pytest.mark.parametrize("classes", [3, 4])
def test_with_l1_nearly_equal_columns_hide_nothing(classes):
    labels, mixing = (
        np.minimum(Y, classes - 1),
        1e6 * np.array([[1, 1, 0], [0, 1e-9, 0], [0, 0, 1]]),
    )
    peer, weights = peer_for(X, labels, 0)
    penalty = 1e-7 * np.abs(np.linalg.solve(mixing, weights[:-1])).sum()
    result = solve(federated_logistic((X @ mixing, labels), l1=1e-7, intercept=True))
    assert result.converged
    assert result.objective <= log_loss(labels, peer.predict_proba(X)) + penalty + 1e-6


@pytest.mark.parametrize("sampling", ["full", "nice"])
def test_with_l1_a_solution_stays_one_beside_a_large_column(sampling):
    problem = federated_logistic((X * [1, 1e6, 1], Y), partition="dirichlet", l1=0.01)
    result = solve(problem, sampling=sampling, max_passes=400)
    assert result.converged
    assert solve(problem, sampling=sampling, start=result, tol=1e-7).iterations == 0


@pytest.mark.parametrize("method", ["fedog", FedAvg(local_steps=1)])
def test_the_methods_that_only_evaluate_reach_it_too(method):
    problem = federated_logistic((X, Y), clients=3, l2=0.1, intercept=True)
    result = solve(problem, method, sampling="full")
    assert result.converged
    assert_allclose(result.x.reshape(-1, 4), peer_for(X, Y, 0.1)[1], atol=1e-6)


def test_units_shifts_workers_and_devices_change_no_prediction():
    odd, peer = X * [1e-6, 1, 1e5] + [0, 1.7e9, 0], peer_for(X, Y, 0)[0]
    problem = federated_logistic((odd, Y), clients=3, intercept=True)
    result = solve(problem)
    assert result.converged
    assert result.objective == pytest.approx(log_loss(Y, peer.predict_proba(X)), rel=1e-7)
    assert_array_equal(solve(problem, engine=Engine("local", 3)).x, result.x)
    on_device = solve(problem, engine=Engine("local", device=StrictDevice()), tol=1e-5)
    assert on_device.objective == pytest.approx(result.objective, rel=1e-5)


def test_files_of_one_class_each_give_named_classes_and_test_scores(tmp_path):
    iris = load_iris()
    table = pd.DataFrame(iris.data, columns=list("abcd")).assign(
        kind=iris.target_names[iris.target]
    )
    for number, (_, rows) in enumerate(table.groupby("kind")):
        rows.to_csv(tmp_path / f"{9 - number}.csv", index=False)
    result = solve(federated_logistic(tmp_path, l2=0.02, intercept=True, test=table[60:]))
    peer, weights = peer_for(iris.data, iris.target, 0.02)
    chances = peer.predict_proba(iris.data[60:])
    assert_allclose(result.x.reshape(-1, 3), weights, atol=1e-4)
    assert "The 3 classes are 'setosa', 'versicolor', 'virginica'." in result.notes[1]
    assert result.summary["estimated_gap"] < 1e-10
    assert result.summary["test_accuracy"] == peer.score(iris.data[60:], iris.target[60:])
    expected = log_loss(iris.target[60:], chances, labels=[0, 1, 2])
    assert result.summary["test_loss"] == pytest.approx(expected, rel=1e-5)


def test_a_class_that_is_separable_gets_a_note():
    def is_noted(X, y):
        result = solve(federated_logistic((X, y), clients=2, intercept=True), tol=1e-6)
        return any("no minimiser" in note for note in result.notes)

    assert is_noted(*load_iris(return_X_y=True))
    assert is_noted(np.c_[X, (Y != 2) * (np.arange(len(Y)) < 30)], Y)
    assert not is_noted(X, Y)


@pytest.mark.parametrize(
    ("labels", "test", "message"),
    [
        (np.arange(len(Y)), None, "too many"),
        (np.array(["no", "yes", "Yes", "no"])[Y], None, "'Yes' and 'yes'"),
        (Y, (X, Y + 1), "label 4 is none of the classes 0, 1, 2, 3"),
    ],
)
def test_doubtful_labels_are_refused(labels, test, message):
    with pytest.raises(InputError, match=message):
        federated_logistic((X, labels), test=test)
