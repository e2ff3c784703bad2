"""Partitions, labels, clients' own files, test files, and what is refused."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.methods import AcFedDR, FedAvg, FedOG
from rayrbc.operators import Affine
from rayrbc.problems import Federated, federated_least_squares, federated_logistic
from rayrbc.problems.federated.partitions import deal
from rayrbc.readers import read_samples
from tests.federated.cases import samples
from tests.support import data_file

X, Y = samples()
X[:5] = 0
MODEL = {"l2": 0.01, "intercept": True, "normalize": True}


def fitted(data, **options):
    result = rayrbc.solve(federated_logistic(data, **MODEL | options), engine="local", tol=1e-11)
    assert result.converged
    return result


def write_clients(folder, zero_based):
    """Three clients of unequal size: one lacks a class, one the first column, one the last."""
    order = np.argsort(Y, kind="stable")
    features, labels = X[order], Y[order]
    features[10:40, 0] = features[40:, -1] = 0
    for name, rows in zip("abc", np.split(np.arange(len(Y)), [10, 40]), strict=True):
        dump_svmlight_file(features[rows], labels[rows], str(folder / name), zero_based=zero_based)
    return features, labels


def test_an_even_split_is_even_and_a_dirichlet_split_is_skewed():
    labels = np.repeat([0, 1], 1000)
    even, skewed = (deal(labels, 20, kind, 0.1, 0) for kind in ("even", "dirichlet"))
    assert_array_equal(np.bincount(even), np.full(20, 100))
    assert np.bincount(skewed, minlength=20).min() >= 1
    spreads = [np.std(np.bincount(o, labels) / np.bincount(o)) for o in (even, skewed)]
    assert spreads[0] < 0.1 < 0.3 < spreads[1]


def test_workers_get_equal_work_rather_than_equal_numbers_of_clients():
    parts = [(X[rows], Y[rows]) for rows in np.split(np.arange(120), [60, 80, 100])]
    problem = federated_logistic(parts)
    assert problem.shares(2) == [range(1), range(1, 4)]
    assert problem.shares(4) == [range(i, i + 1) for i in range(4)]


@pytest.mark.parametrize("labels", [(0, 1), (1, 2), ("no", "yes")])
def test_any_two_labels_give_the_same_model(labels):
    assert_allclose(fitted((X, np.where(Y > 0, *labels[::-1]))).x, fitted((X, Y)).x, atol=1e-9)


@pytest.mark.parametrize("zero_based", [False, True])
def test_a_file_for_each_client_gives_the_pooled_model(tmp_path, zero_based):
    pooled = fitted(write_clients(tmp_path, zero_based), test=(X, Y))
    for data in (tmp_path, [tmp_path / name for name in "cab"]):
        result = fitted(data, test=(X, Y))
        assert_allclose(result.x, pooled.x, atol=1e-9)
        assert result.summary["test_loss"] == pytest.approx(pooled.summary["test_loss"])


def test_tables_with_text_labels_may_hold_one_class_each(tmp_path):
    for label, rows in (("yes", X[Y > 0]), ("no", X[Y < 0])):
        lines = ["label,a,b,c,d,e,f", *(",".join([label, *map(str, row)]) for row in rows)]
        (tmp_path / f"{label}.csv").write_text("\n".join(lines))
    assert_allclose(fitted(tmp_path, target="label").x, fitted((X, Y)).x, atol=1e-9)


def test_on_ray_only_workers_open_the_files_and_the_run_is_the_local_one(tmp_path):
    write_clients(tmp_path, zero_based=False)
    opened = []
    sys.addaudithook(
        lambda event, args: event == "open" and str(tmp_path) in str(args[0]) and opened.append(1)
    )
    problem = federated_logistic(tmp_path, l1=0.01, **MODEL)
    on_ray = rayrbc.solve(problem, engine=Engine("ray", workers=2))
    assert not opened
    assert not problem.movable
    local = rayrbc.solve(problem, engine="local")
    assert opened
    assert on_ray.converged
    assert_array_equal(on_ray.x, local.x)


def test_on_ray_own_clients_run_asynchronously():
    problem = Federated([lambda x, c=c: x + np.tanh(x) - c for c in range(-1, 3)], 2)
    result = rayrbc.solve(problem, engine=Engine("ray", workers=2, mode="async"))
    assert result.converged
    assert_allclose(result.x + np.tanh(result.x), 0.5, atol=1e-7)


def test_a_test_file_may_be_narrower_or_wider_than_the_training_file():
    wide, narrow = data_file("libsvm/a9a"), data_file("libsvm/a9a.t")
    for train, test in ((wide, narrow), (narrow, wide)):
        result = rayrbc.solve(federated_logistic(train, test=test, intercept=True), max_passes=5)
        features, labels, _ = read_samples(test)
        margins = labels * (features[:, :122] @ result.x[:122] + result.x[-1])
        assert result.history["test_accuracy"][-1] == np.mean(margins > 0) > 0.82
        assert result.history["test_loss"][-1] == pytest.approx(np.logaddexp(0, -margins).mean())


def solving(*arguments, **options):
    return lambda: rayrbc.solve(*arguments, engine="local", **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: federated_logistic((X, Y), clients=121), "121 clients are more than the 120"),
        (lambda: federated_logistic((X, np.arange(120) % 3 / 2)), "0, 0.5, 1 are too .* fine"),
        (lambda: federated_logistic((X, np.ones(120))), "two classes, but .* 1"),
        (lambda: federated_logistic((X, Y), partition="dirichelt"), "'dirichlet'"),
        (lambda: federated_logistic((X, Y), l2=-1), "problem.l2"),
        (lambda: federated_logistic((X, Y), test=(X[:, :5], Y)), "5 features, but .* 6"),
        (lambda: federated_logistic((X, Y), test=(X, Y + 1)), "neither of the classes"),
        (lambda: federated_logistic([(X, Y), (X[:, :5], Y)]), "client 1 has 5 features"),
        (lambda: federated_logistic([(X, Y), (X, Y)], clients=3), "among 2 clients already"),
        (lambda: federated_logistic(["no such file"]), "does not exist"),
        (lambda: federated_least_squares((X, ["a", "b"] * 60)), "real numbers"),
        (lambda: Federated([], 2), "one or more"),
        (lambda: Federated([np.eye(2)], 2), "Client 0 is a ndarray"),
        (lambda: Federated([abs]), "need `dimension`"),
        (lambda: Federated([Affine(np.eye(2)), Affine(np.eye(3))]), "Client 1 has dimension 3"),
        (lambda: Federated([abs, abs], 2, weights=[1, 0]), "positive"),
        (solving(Federated([lambda x: x[:1]], 2)), r"shape \(2,\), not .*\(1,\)"),
        (solving(Federated([abs, lambda x: x + np.nan], 2)), "Client 1's operator is not finite"),
        (solving(Federated([abs] * 4, 2), AcFedDR(schedule="anderson"), sampling="nice"), "full"),
        (lambda: AcFedDR(schedule="arcgo"), "'arcog'"),
        (lambda: AcFedDR(schedule="arbc", damping=3), "above 3"),
        (lambda: AcFedDR(relaxation=2), "below 2"),
        (lambda: FedOG(optimism=1), "below 1"),
        (lambda: FedAvg(local_steps=0), "local_steps"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_a_third_class_in_one_clients_file_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no files"):
        federated_logistic(tmp_path)
    write_clients(tmp_path, zero_based=False)
    (tmp_path / "d").write_text("2 1:0.5\n")
    assert "The 3 classes are -1, 1, 2." in fitted(tmp_path).notes[0]


def frames():
    """Three clients that agree on neither the order of their columns nor the spelling."""
    whole = pd.DataFrame(X, columns=list("abcdef")).assign(sick=np.where(Y > 0, "yes", "no"))
    return [whole[:40], whole[40:80].iloc[:, ::-1], whole[80:].rename(columns=str.upper)]


@pytest.mark.parametrize("kind", ["files", "frames", "pairs"])
def test_columns_of_clients_and_of_test_samples_are_matched_by_name(tmp_path, kind):
    data, test = frames(), frames()[1]
    if kind == "files":
        for number, frame in enumerate(data):
            frame.to_csv(tmp_path / f"{number}.csv", index=False)
        data, test = tmp_path, tmp_path / "1.csv"
    elif kind == "pairs":
        data = [(f.select_dtypes("number"), f.select_dtypes(exclude="number")) for f in data]
        test = data[1]
    result, pooled = fitted(data, test=test), fitted((X, Y), test=(X[40:80], Y[40:80]))
    assert_allclose(result.x, pooled.x, atol=1e-9)
    assert result.summary["test_loss"] == pytest.approx(pooled.summary["test_loss"])
    assert "'yes' is the positive class" in result.notes[-1]
    assert kind == "pairs" or "The target is 'sick', the last column." in result.notes


def test_a_client_with_another_column_is_refused_and_one_without_names_is_noted():
    first, second, _ = frames()
    with pytest.raises(InputError, match=r"client 1 .* lacks 'c' and has 'g' in addition"):
        federated_logistic([first, second.rename(columns={"c": "g"})])
    notes = fitted([(first.iloc[:, :-1], Y[:40]), (X[40:], Y[40:])]).notes
    assert "The columns of client 1 have no names" in notes[-1]


def shops():
    """Each client lacks a town, and they differ in the order of their columns."""
    towns = np.repeat(["Bern", "Oslo", "Bern", "Rome"], 30)
    whole = pd.DataFrame({"id": [f"s{n}" for n in range(120)], "a": X[:, 0], "town": towns})
    whole = whole.assign(open=X[:, 1] > 0, sick=np.where(Y > 0, "yes", "no"))
    return whole, [whole[:60], whole[60:].iloc[:, :0:-1]]


@pytest.mark.parametrize("kind", ["files", "frames"])
def test_clients_and_test_samples_share_their_levels(tmp_path, kind):
    whole, data = shops()
    test = whole[::20].replace("Oslo", "Riga")
    dummies = [pd.get_dummies(part[["a", "town", "open"]]) for part in (whole, test)]
    names = ["a", "town_Bern", "town_Oslo", "town_Rome", "open"]
    plain = [part.reindex(columns=names, fill_value=0) for part in dummies]
    pooled = fitted((plain[0], Y), test=(plain[1], Y[::20]))
    if kind == "files":
        for name, frame in {"0": data[0], "1": data[1], ".test": test}.items():
            frame.to_csv(tmp_path / f"{name}.csv", index=False)
        data, test = tmp_path, tmp_path / ".test.csv"
    result = fitted(data, test=test, drop="id")
    assert_allclose(result.x, pooled.x, atol=1e-8)
    assert result.summary["test_loss"] == pytest.approx(pooled.summary["test_loss"])
    table = result.tables["coefficients"]
    assert table["name"].tolist() == [*(n.replace("_", "=") for n in names), "(intercept)"]
    assert_array_equal(table["coefficient"], result.x)
    assert "'town' holds 'Riga' in 1 test sample(s)" in result.notes[-1]


def test_a_column_is_text_for_all_clients_or_for_none():
    whole, (first, second) = shops()
    with pytest.raises(InputError, match=r"'town', row 1 .* text, but in client 1 numbers"):
        federated_logistic([first, second.assign(town=1)], drop="id")
    with pytest.raises(InputError, match=r"'a', row 1 .* text, but in training numbers"):
        federated_logistic(whole, test=whole.assign(a="high"), drop="id")
