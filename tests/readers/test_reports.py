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
        ("a,c,y\n1,NA,2\n2,v,3\n4,NA,9\n", "a,c\n3,v\n5,NA\n"),
        ("a,c,y\n1,u,2\n2,v,3\n4,u,9\n", "c,a,y\nv,3,\nu,5,\n"),
        ("1,u,2\n2,v,3\n4,u,9\n", "3,v,?\n5,u,?\n"),
        ("a,y\n1,2\n2,3\n4,9\n", pd.DataFrame({"a": [3, 5], "y": np.nan})),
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
        (FLATS.assign(y="dear"), "targets of the test samples .* not text such as 'dear'"),
        (FLATS.assign(area="NA"), "'area', row 1 .*'NA' is not a number"),
        (FLATS[["y", "town"]].assign(area=np.nan), "'area' is empty"),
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


@pytest.mark.parametrize("as_files", [False, True])
def test_a_source_may_hold_no_level_but_na(save, as_files):
    frame = FLATS.drop(columns="id").replace("Bern", "NA")
    parts = [frame[frame["town"] != "NA"], frame[frame["town"] == "NA"][["y", "area", "town"]]]
    if as_files:
        parts = [save(part.to_csv(index=False), f"{at}.csv") for at, part in enumerate(parts)]
    result = fit(federated_least_squares, parts, parts[1])
    assert_allclose(result.tables["predictions"]["prediction"], X[TOWN == "Bern"] @ result.x)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("a,y\n1,no\n2,NA\n3,no\n", "line 3, .*'NA' stands among text labels"),
        ("y,a\nno,1\nNA,2\nno,3\n", "the missing label 'NA'"),
    ],
)
def test_a_missing_label_is_no_class(save, other, message):
    train, other = save("a,y\n1,no\n2,yes\n", "a.csv"), save(other)
    with pytest.raises(InputError, match=message):
        logistic(train, test=other)
    with pytest.raises(InputError, match=message):
        rayrbc.solve(federated_logistic([train, other]))


def test_categories_that_are_numbers_or_flags_match_plain_ones():
    plain = pd.DataFrame({"zip": [10, 20, 20, 30], "on": [True, False] * 2, "y": [0, 1, 1, 0]})
    result = fit(
        logistic, plain[:3].astype("category"), plain.astype({"y": "category"}).iloc[:, ::-1]
    )
    rows = [[1, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 1], [0, 0, 0, 1]]
    assert_allclose(result.tables["predictions"]["probability_1"], expit(rows @ result.x))
    assert any("'zip' holds '30' in 1 test sample" in note for note in result.notes)


def test_a_target_that_only_the_test_samples_name_is_noted():
    result = fit(lasso, (FLATS[["area"]], PRICE), FLATS[["y", "area"]])
    assert any("target of the test samples is 'y'" in note for note in result.notes)


def test_a_test_sample_without_weight_is_not_scored():
    test = FLATS[:2].assign(w=[1, 0], area=[50, 1e300])
    result = fit(lasso, FLATS.assign(w=1), test, drop="id", weights="w")
    error = result.tables["predictions"]["prediction"][0] - PRICE[0]
    assert result.summary["test_rmse"] == pytest.approx(abs(error))
    assert "test_r2" not in result.summary


def test_a_stored_matrix_may_lack_the_target_that_was_named(tmp_path):
    np.savez(tmp_path / "a.npz", X=X[:, :4], y=PRICE, area=AREA)
    np.save(tmp_path / "b.npy", X[:, :4])
    result = fit(lasso, tmp_path / "a.npz", tmp_path / "b.npy", target="y")
    assert_allclose(result.tables["predictions"]["prediction"], X @ result.x)
