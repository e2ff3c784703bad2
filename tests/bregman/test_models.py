"""Weights, positivity, groups, several classes and the log link."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.methods import ARBCD, RBCD
from rayrbc.problems import lasso, logistic, poisson_regression
from rayrbc.samplings import Nice
from tests.bregman.cases import plain
from tests.bregman.models import MAKERS, Model
from tests.support import StrictDevice

LABELS = list("cabcabddeeec")
GROUPED = {"groups": LABELS, "penalty_weights": np.array([1, 0, 2, 0.5, 1]), "l2": 1e-3}
POSITIVE = {"positive": True, "penalty_weights": np.arange(12) / 6}
each_kind = pytest.mark.parametrize("kind", MAKERS)
grouped_or_not = pytest.mark.parametrize("settings", [{}, GROUPED], ids=["l1", "groups"])


@each_kind
def test_weighted_fits_are_those_of_scikit_learn(kind):
    model = Model(kind, {"l1": 0.01 * (kind == "squares"), "l2": 0.01})
    exact = {"solver": "newton-cholesky", "tol": 1e-12}
    peer = {
        "squares": linear_model.ElasticNet(0.02, l1_ratio=0.5, tol=1e-13, max_iter=10**5),
        "counts": linear_model.PoissonRegressor(alpha=0.01, **exact),
    }.get(kind, linear_model.LogisticRegression(C=100 / model.weights.sum(), **exact))
    peer.fit(model.features, model.targets, sample_weight=model.weights)
    expected = np.append(peer.coef_.T, peer.intercept_)
    result = rayrbc.solve(model.problem(), tol=1e-13)
    assert result.converged
    assert_allclose(result.x, expected, rtol=1e-4, atol=1e-7)
    assert result.objective == pytest.approx(model.objective(expected), 1e-9)


@each_kind
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
@pytest.mark.parametrize("settings", [{}, GROUPED, POSITIVE, {"groups": 3, "positive": True}])
def test_answers_meet_the_optimality_conditions(kind, layout, settings):
    """No move of one weight, or of all, lowers the plain objective; and the judge sees a rise."""
    model, rng = Model(kind, settings), np.random.default_rng(0)
    result = rayrbc.solve(problem := model.problem(layout), tol=1e-12)
    x, least = result.x, model.objective(result.x)
    assert result.converged
    assert result.objective == pytest.approx(least, 1e-11)
    units = np.repeat(1 / np.append(model.features.std(axis=0), 1), len(x) // 13)
    lower = np.where(
        np.arange(len(x)) < len(x) * 12 // 13, 0 if "positive" in settings else -np.inf, -np.inf
    )
    assert np.all(x >= lower)
    for move in 1e-5 * units * np.vstack([np.eye(len(x)), rng.normal(size=(5, len(x)))]):
        for point in np.maximum([x + move, x - move], lower):
            assert model.objective(point) > least * (1 - 1e-12)
    for size in (1e-5, 1e-3):
        near = np.maximum(x + size * units * rng.normal(size=len(x)) * (x != 0), lower)
        excess = (model.objective(near) - least) / result.history["objective"][0]
        assert problem.judge({"x": near}).error >= 0.9 * excess


def test_a_group_lasso_is_that_of_celer():
    celer = pytest.importorskip("celer")
    model = Model("squares", {"groups": 3, "l1": 0.1, "weights": None}, decades=1)
    model.settings["penalty_weights"] = factors = np.array([1, 3, 0.5, 20])
    peer = celer.GroupLasso(3, 0.1, tol=1e-14, weights=factors).fit(model.features, model.targets)
    expected = np.append(peer.coef_, peer.intercept_)
    assert 0 < np.count_nonzero(expected) < 13
    assert_allclose(rayrbc.solve(model.problem(), tol=1e-13).x, expected, 1e-5)


@each_kind
@grouped_or_not
@pytest.mark.parametrize("options", [{}, {"blocks": 2}, {"sampling": Nice(3)}])
def test_plain_steps_descend(kind, settings, options):
    model = Model(kind, settings)
    problem = model.problem(blocks=options.get("blocks"))
    run = partial(rayrbc.solve, sampling=options.get("sampling"), record_every=1, tol=0)
    start = 3 * rayrbc.solve(problem).x[:: 1 if kind == "counts" else -1]
    objectives = run(problem, plain(), start=start / 2, max_iterations=25).history["objective"]
    assert np.all(np.diff(objectives) <= 1e-13 * objectives[0])
    assert objectives[-1] < objectives[0]


@each_kind
@grouped_or_not
@pytest.mark.parametrize("method", [RBCD(), ARBCD()])
def test_shards_and_checkpoints_do_not_change_the_iterates(kind, settings, method, tmp_path):
    run = partial(rayrbc.solve, Model(kind, settings).problem(), method, tol=0)
    expected = run(max_iterations=16).x
    run(max_iterations=7, checkpoint=tmp_path)
    assert_array_equal(run(max_iterations=16, checkpoint=tmp_path, resume=True).x, expected)
    assert_allclose(run(max_iterations=16, engine=Engine("local", 3)).x, expected, 1e-6, 1e-9)


@each_kind
@pytest.mark.parametrize("method", [plain(), ARBCD()])
def test_the_array_path_takes_the_same_steps(kind, method):
    run = partial(
        rayrbc.solve, Model(kind, POSITIVE).problem(blocks=13), method, tol=0, max_iterations=20
    )
    assert_allclose(run(engine=Engine("local", device=StrictDevice())).x, run().x, 1e-8, 1e-12)


@pytest.mark.parametrize("kind", ["three", "counts"])
@pytest.mark.parametrize(
    "engine",
    [Engine("ray", 2), Engine("local", 2, mode="async"), Engine("local", device=StrictDevice())],
)
def test_groups_reach_the_optimum_on_any_engine(kind, engine):
    problem = Model(kind, GROUPED).problem()
    result = rayrbc.solve(problem, engine=engine)
    assert result.converged
    assert result.objective == pytest.approx(rayrbc.solve(problem).objective, 1e-7)


@each_kind
def test_more_groups_than_samples_take_few_reviews(kind):
    problem = Model(kind, {"groups": 3, "l1": 1e-4}, (30, 120), seed=19).problem()
    result = rayrbc.solve(problem, max_passes=60)
    assert result.converged
    assert check_solution(problem, result)


@each_kind
def test_whole_weights_repeat_samples_and_zero_hides_a_placeholder(kind):
    model, counts = Model(kind, {"l1": None}), np.arange(80) % 3
    repeated = np.repeat(model.features, counts, axis=0), np.repeat(model.targets, counts)
    expected = rayrbc.solve(MAKERS[kind](repeated, intercept=True), tol=1e-13)
    model.features[0], model.targets[0] = 1e30, -999
    assert_allclose(
        rayrbc.solve(model.problem(weights=counts), tol=1e-13).x, expected.x, 1e-5, 1e-9
    )


@each_kind
@pytest.mark.parametrize("settings", [{}, {"groups": LABELS}, {"positive": True}])
def test_the_default_l1_is_a_tenth_of_where_all_weights_vanish(kind, settings):
    model = Model(kind, settings)
    largest = 10 * model.problem(l1=None).numbers.l1.max()
    above, below = (rayrbc.solve(model.problem(l1=largest * by)).x for by in (1.001, 0.99))
    assert not above.reshape(13, -1)[:12].any()
    assert below.reshape(13, -1)[:12].any()


@pytest.mark.parametrize("kind", ["three", "counts"])
def test_a_loss_that_falls_for_ever_is_noted(kind):
    model = Model(kind, {"l1": 0.0, "weights": None})
    model.features[:, 0] = (model.targets == 0) * (np.arange(80) < 40)
    result = rayrbc.solve(model.problem())
    assert result.converged
    assert any("no minimiser" in note for note in result.notes)


def test_large_counts_need_no_intercept_to_start_from():
    features = np.column_stack([np.ones(50), np.linspace(2000, 2020, 50)])
    result = rayrbc.solve(poisson_regression((features, np.exp(features @ [-180, 0.1])), l1=0))
    assert result.converged
    assert_allclose(result.x, [-180, 0.1], 1e-5)


@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_a_large_file_takes_the_same_keys(monkeypatch, tmp_path, layout):
    model = Model("three", GROUPED | {"normalize": True})
    expected = rayrbc.solve(model.problem(), tol=1e-12)
    path = tmp_path / ("x.npy" if layout is np.array else "x.npz")
    (np.save if layout is np.array else sp.save_npz)(path, layout(model.features))
    monkeypatch.setattr("rayrbc.readers.inputs.is_large", lambda path: True)
    problem = model.problem(lambda features: path)
    result = rayrbc.solve(problem, engine=Engine("local", 2), tol=1e-12)
    assert_allclose(result.x, expected.x, 1e-4, 1e-7)
    assert check_solution(problem, expected)


def test_classes_and_penalty_weights_go_with_empty_columns(monkeypatch):
    model = Model("three", POSITIVE)
    model.features[:, 2:10] = 0
    expected = rayrbc.solve(model.problem(), tol=1e-12)
    monkeypatch.setattr("rayrbc.forms.composite.mostly_empty.LEAST_EMPTY", 2)
    assert_allclose(rayrbc.solve(model.problem(sp.csr_array), tol=1e-12).x, expected.x, 1e-5, 1e-8)


def test_a_table_names_its_weights_and_groups_its_text(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"size": rng.normal(size=60), "shade": rng.choice(list("rgb"), 60)})
    table["n"], table["y"] = rng.integers(1, 5, 60), table["size"] + (table["shade"] == "g")
    table.to_csv(path := tmp_path / "t.csv", index=False)
    found = rayrbc.solve(lasso(path, weights="n", groups="columns", test=path))
    arrays = pd.get_dummies(table[["size", "shade"]]).to_numpy(float), table["y"]
    expected = rayrbc.solve(lasso(arrays, weights=table["n"], groups=[0, 1, 1, 1]))
    assert_allclose(found.x, expected.x, 1e-6)
    misfit = np.average((arrays[0] @ found.x - table["y"]) ** 2, weights=table["n"])
    assert found.summary["test_rmse"] == pytest.approx(misfit**0.5)


@pytest.mark.parametrize(
    "other",
    [{"weights": None}, {"positive": True}, {"groups": 1}, {"penalty_weights": np.arange(12)}],
)
def test_a_checkpoint_knows_the_keys(tmp_path, other):
    model = Model("squares", {"weights": np.arange(1.0, 81)})
    rayrbc.solve(model.problem(), max_iterations=2, checkpoint=tmp_path)
    with pytest.raises(InputError, match="another problem"):
        rayrbc.solve(model.problem(**other), checkpoint=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weights": np.ones(3)}, "weights has 3 entries, but 80"),
        ({"weights": -np.ones(80)}, "weights must be non-negative, but entry 1"),
        ({"weights": np.zeros(80)}, "all zero"),
        ({"weights": "mass"}, "neither a column"),
        ({"penalty_weights": np.ones(13)}, "needs 12: one for each feature"),
        ({"penalty_weights": np.ones(12), "groups": 3}, "needs 4: one for each group"),
        ({"weights": 5}, "a column's name, a file or an array, not 5"),
        ({"groups": [*LABELS[:-1], np.nan]}, "nan among words, at entry 12"),
        ({"groups": 5}, "do not make groups of 5"),
        ({"groups": [6, 6]}, "a label for each of the 12 features"),
        ({"groups": [[0, 1], [2]]}, "a label for each of the 12 features"),
        ({"groups": 3, "blocks": [2, 11]}, "keep its groups whole"),
        ({"positive": "yes"}, "positive"),
    ],
)
def test_bad_keys_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Model("three", settings).problem()


@pytest.mark.parametrize("labels", [None, "columns", list("yxyzzz"), [7, 2, 7, 9, 9, 9]])
def test_series_are_matched_by_name(labels):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 6)), columns=list("fbdcea"))
    make = partial(lasso, (frame, rng.normal(size=40)), l1=0.02)
    is_listed = isinstance(labels, list)
    names = sorted(set(labels)) if is_listed else frame.columns
    factors = pd.Series(np.arange(len(names)), names)
    groups = pd.Series(labels, frame.columns).sort_index() if is_listed else labels
    found = rayrbc.solve(make(groups=groups, penalty_weights=factors[::-1]))
    expected = rayrbc.solve(make(groups=labels, penalty_weights=factors.to_numpy()))
    assert_array_equal(found.x, expected.x)


def test_weights_under_another_index_get_a_warning(caplog):
    frame = pd.DataFrame({"a": [1.0, 2, 4], "y": [3.0, 1, 2]})
    lasso(frame, weights=frame.a)
    assert not caplog.text
    lasso(frame, weights=frame.a[::-1])
    assert "the weights have different indexes" in caplog.text


def test_bad_targets_and_constants_are_refused():
    with pytest.raises(InputError, match="counts must be non-negative, but entry 2"):
        poisson_regression((np.eye(2), [1, -1]))
    with pytest.raises(InputError, match="All counts are zero"):
        poisson_regression((np.eye(2), [0, 0]), intercept=True)
    with pytest.raises(InputError, match="too fine to be classes"):
        logistic((np.eye(3), [0.5, 1, 2]))
    with pytest.raises(InputError, match="no global constant"):
        rayrbc.solve(Model("counts").problem(), RBCD(constants="paper"))


def test_listed_classes_may_be_many():
    samples = np.eye(30), np.arange(30)
    result = rayrbc.solve(logistic(samples, l2=0.01, classes=range(30)))
    assert_array_equal(result.x.reshape(30, 30).argmax(axis=1), np.arange(30))
    with pytest.raises(InputError, match="only one has 30"):
        logistic(samples, classes=range(31))
