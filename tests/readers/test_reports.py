"""Named coefficients, predictions and scores, against scikit-learn's metrics."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn import metrics

import rayrbc
from rayrbc import InputError
from rayrbc.problems import (
    federated_least_squares,
    federated_logistic,
    lasso,
    logistic,
    poisson_regression,
)

RNG = np.random.default_rng(0)
AREA, TOWN = RNG.uniform(30, 90, 60).round(1), RNG.choice(["Bern", "Oslo", "Rome"], 60)
PRICE = (3 * AREA + 40 * (TOWN == "Oslo") + 20 * RNG.normal(size=60)).round()
FLATS = pd.DataFrame({"id": [f"F{n}" for n in range(60)], "area": AREA, "town": TOWN, "y": PRICE})
X = np.column_stack([AREA, TOWN == "Bern", TOWN == "Oslo", TOWN == "Rome", np.ones(60)])
NAMES = ["area", "town=Bern", "town=Oslo", "town=Rome", "(intercept)"]


def fit(make, data, test, **options):
    return rayrbc.solve(make(data, test=test, l2=0.1, intercept=True, **options), tol=1e-6)


def fit_flats(make, frame):
    return fit(make, frame[:40], frame[40:].iloc[:, ::-1], drop="id")


@pytest.mark.parametrize("make", [lasso, federated_least_squares])
def test_a_quantity(make):
    result = pickle.loads(pickle.dumps(fit_flats(make, FLATS)))
    named, predicted = map(pd.DataFrame, result.tables.values())
    assert named.to_dict("list") == {"name": NAMES, "coefficient": result.x.tolist()}
    truth, z = PRICE[40:], X[40:] @ result.x
    assert_allclose(predicted[["target", "prediction"]], np.column_stack([truth, z]))
    assert result.summary["test_r2"] == pytest.approx(metrics.r2_score(truth, z))
    assert result.summary["test_rmse"] == pytest.approx(metrics.root_mean_squared_error(truth, z))


def test_counts_with_a_column_of_weights():
    frame = FLATS.assign(y=PRICE // 100, days=np.arange(60) % 4)
    result = fit(poisson_regression, frame[:40], frame[40:], drop="id", weights="days")
    pair, weighted = (
        (frame["y"][40:], np.exp(X[40:] @ result.x)),
        {"sample_weight": frame["days"][40:]},
    )
    assert_allclose(result.tables["predictions"]["prediction"], pair[1])
    deviance = metrics.mean_poisson_deviance(*pair, **weighted)
    explained = metrics.d2_tweedie_score(*pair, power=1, **weighted)
    scores = [result.summary[f"test_{name}"] for name in ("loss", "deviance", "d2")]
    assert_allclose(scores, [deviance / 2, deviance, explained])


@pytest.mark.parametrize(
    ("make", "labels"),
    [
        (logistic, ["cheap", "dear"]),
        (logistic, ["cheap", "dear", "dearest"]),
        (federated_logistic, [0, 1]),
        (federated_logistic, [2, 10, 12345678]),
    ],
)
def test_classes(make, labels):
    truth = np.array(labels)[pd.qcut(PRICE, len(labels), labels=False)]
    result = fit_flats(make, FLATS.assign(y=truth))
    named, predicted = map(pd.DataFrame, result.tables.values())
    z = X[40:] @ named.set_index("name").loc[NAMES].to_numpy()
    chances = softmax(z, axis=1) if len(labels) > 2 else expit(z * [-1, 1])
    assert_allclose(predicted[[f"probability_{label}" for label in labels]], chances)
    assert predicted["prediction"].tolist() == [labels[at] for at in chances.argmax(axis=1)]
    assert_array_equal(predicted["target"], truth[40:])
    assert result.summary["test_loss"] == pytest.approx(metrics.log_loss(truth[40:], chances))
    assert result.summary["test_accuracy"] == np.mean(predicted["prediction"] == truth[40:])


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("a,c,y\n1,u,2\n2,v,3\n4,u,9\n", "c,a\nv,3\nu,5\n"),
        ("1,u,2\n2,v,3\n4,u,9\n", "3,v\n5,u\n"),
        ("a,y\n1,2\n2,3\n4,9\n", "a\n3\n5\n"),
        ("a,y\n1,2\n2,3\n4,9\n", np.array([[3], [5]])),
    ],
)
def test_samples_without_targets_are_predicted(save, train, test):
    result = fit(lasso, save(train, "a.csv"), save(test) if isinstance(test, str) else test)
    rows = [[3, 0, 1, 1], [5, 1, 0, 1]] if len(result.x) == 4 else [[3, 1], [5, 1]]
    assert list(result.tables["predictions"]) == ["prediction"]
    assert_allclose(result.tables["predictions"]["prediction"], rows @ result.x)
    assert "test_loss" not in result.summary
    assert any("not scored" in note for note in result.notes)


def test_libsvm_features_keep_their_numbers_and_new_ones_count_in_a_rows_norm(save):
    result = fit(lasso, save("1 1:2\n3 2:1\n", "a"), save("2 1:3 5:4\n"), normalize=True)
    assert result.tables["coefficients"]["name"].tolist()[:2] == ["feature 1", "feature 2"]
    assert_allclose(result.tables["predictions"]["prediction"], result.x @ [0.6, 0, 1])


def test_of_very_many_unnamed_features_only_those_with_weight_are_listed():
    wide = scipy.sparse.csr_array(([1.0, 2.0], ([0, 1], [7, 999_999])), (2, 10**6))
    names = fit(lasso, (wide, [1, 5]), None).tables["coefficients"]["name"]
    assert names.tolist() == ["column 7", "column 999999", "(intercept)"]


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (FLATS.drop(columns="area"), "lacks 'area'"),
        (FLATS.assign(floor=1), "has 'floor' in addition"),
        (FLATS.assign(town=1), "text, but in the test samples numbers"),
        (FLATS.assign(y="dear"), "targets of the test samples"),
        (0.2, "test must be a file"),
        ((X, PRICE), "have 5 features, but the training samples have 2"),
    ],
)
def test_test_samples_that_do_not_fit_are_refused_before_the_run(test, message):
    with pytest.raises(InputError, match=message):
        lasso(FLATS, drop="id", test=test)


@pytest.mark.parametrize(
    ("train", "test", "columns"),
    [
        ("1,7,2,3\n2,8,1,5\n", "7,2,3\n8,1,5\n", {"target": 0, "drop": 1}),
        ("id,a,b,y\n1,7,2,3\n2,8,1,5\n", "3,7,2\n4,8,1\n", {"drop": "id"}),
    ],
)
def test_a_file_without_a_header_must_lose_the_same_columns(save, train, test, columns):
    with pytest.raises(InputError, match="does not leave the same columns out"):
        lasso(save(train, "a.csv"), test=save(test), **columns)


@pytest.mark.parametrize(
    ("train", "test", "columns"),
    [
        ("P1,1,u,2\nP2,2,v,3\nP3,4,u,9\n", "P4,3,v\nP5,5,u\n", {"target": 3, "drop": 0}),
        ("y,a,c\n2,1,NA\n3,2,v\n9,4,NA\n", "a,c\n3,v\n5,NA\n", {"target": "y"}),
    ],
)
def test_a_test_file_may_lack_the_target_that_was_named(save, train, test, columns):
    result = fit(lasso, save(train, "a.csv"), save(test), **columns)
    predicted = result.tables["predictions"]["prediction"]
    assert_allclose(predicted, [[3, 0, 1, 1], [5, 1, 0, 1]] @ result.x)
