"""Tall, wide and mostly empty data take ways of their own to the same answers."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine
from rayrbc.checks import check_solution
from rayrbc.linalg.narrow_gram import narrow_gram
from rayrbc.problems import lasso, logistic
from rayrbc.samplings import Importance
from tests.bregman.cases import arrays, make


@pytest.fixture
def short_runs(monkeypatch):
    for name, size in (("DENSE_ENTRIES", 700), ("SPARSE_ENTRIES", 700), ("LEAST_ROWS", 7)):
        monkeypatch.setattr(f"rayrbc.linalg.gram.{name}", size)


@pytest.mark.parametrize("kind", ["lasso", "logistic", "forward"])
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_a_newton_step_by_runs_of_rows_is_the_same_step(request, kind, layout):
    matrix, targets = arrays(kind, shape=(300, 20))
    problem, budget = make(kind, layout(matrix), targets, l1=0.01), {"max_iterations": 40, "tol": 0}
    expected = rayrbc.solve(problem, **budget)
    request.getfixturevalue("short_runs")
    found = rayrbc.solve(problem, engine=Engine("local", 3, mode="sync"), **budget)
    assert_allclose(found.x, expected.x, atol=1e-9)


def test_a_run_that_keeps_its_gram_matrix_resumes_exactly(tmp_path, short_runs):
    features, targets = arrays("lasso", shape=(2400, 260))
    problem = lasso((features + features[:, :1], targets), l1=1e-3)
    whole = rayrbc.solve(problem, tol=0, max_iterations=1500)
    rayrbc.solve(problem, tol=0, max_iterations=900, checkpoint=tmp_path)
    resumed = rayrbc.solve(problem, tol=0, max_iterations=1500, checkpoint=tmp_path, resume=True)
    assert_array_equal(resumed.x, whole.x)
    assert check_solution(problem, resumed)


@pytest.mark.parametrize("most_rows", [3000, 0])
@pytest.mark.parametrize(("shift", "layout"), [(0, sp.csr_array), (10, np.array)])
def test_wide_data_with_l2_take_a_few_passes(monkeypatch, most_rows, shift, layout):
    monkeypatch.setattr("rayrbc.solvers.newton.MOST_ROWS", most_rows)
    features, targets = arrays("lasso", shape=(20, 1500))
    features, labels = features + features[:, :1] + shift, np.sign(targets)
    shards = Engine("local", 2, mode="sweeps")
    cases = [(lasso, targets, 0), (logistic, labels, 0), (lasso, targets, 1e-3)]
    for problem, y, l1 in cases if most_rows else cases[:2]:  # conjugate gradients need no kinks
        made = problem((layout(features), y), l1=l1, l2=0.05, intercept=True)
        result = rayrbc.solve(made, engine=shards, max_passes=100, tol=1e-12)
        weights, z = result.x[:-1], features @ result.x[:-1] + result.x[-1]
        slopes = (z - y if problem is lasso else -y / (1 + np.exp(y * z))) / len(y)
        pull = -slopes @ (features - features.mean(axis=0))
        assert result.converged
        assert_allclose(0.05 * weights, pull - np.clip(pull, -l1, l1), atol=1e-6)
        assert abs(slopes.sum()) < 1e-6


def test_a_faint_ridge_does_not_hold_the_intercept_back():
    features, targets = arrays("lasso", shape=(20, 3000))
    result = rayrbc.solve(lasso((features, targets + 1), l2=1e-7, intercept=True), max_passes=10)
    centred = features - features.mean(axis=0)
    prices = np.linalg.solve(centred @ centred.T + 2e-6 * np.eye(20), targets - targets.mean())
    assert result.converged
    assert_allclose(result.x[:-1], prices @ centred, atol=1e-5)


@pytest.mark.parametrize(("decades", "l1", "l2"), [(3, 0, 1e-4), (0, 0, 1e-9), (0, 1e-11, 1e-9)])
def test_wide_data_converge_under_faint_penalties(decades, l1, l2):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(30, 400)) * 10 ** (decades * rng.uniform(-1, 1, 400))
    problem = lasso((features, rng.normal(size=30)), l1=l1, l2=l2)
    assert rayrbc.solve(problem, max_passes=50).converged


@pytest.mark.parametrize("stop", [2, 3])
def test_a_kept_gram_matrix_of_one_run_resumes_exactly(tmp_path, stop):
    features, targets = arrays("lasso", shape=(400, 30))
    problem = lasso((features + 2 * features[:, :1], targets), l1=0.05)
    run = partial(rayrbc.solve, problem, engine=Engine("local", 2, mode="sweeps"), tol=0)
    run(max_iterations=stop, checkpoint=tmp_path)
    resumed = run(max_iterations=6, checkpoint=tmp_path, resume=True)
    assert_array_equal(resumed.x, run(max_iterations=6).x)


def test_a_huge_feature_number_costs_little_beside_the_answer(tmp_path):
    (path := tmp_path / "two.svm").write_text("1 1:1 30000000:2\n-1 7:1\n")
    expected = rayrbc.solve(lasso((sp.csr_array([[1.0, 0, 2], [0, 1, 0]]), [1, -1]))).x
    tracemalloc.start()
    result = rayrbc.solve(lasso(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert_array_equal(result.x[[0, 6, -1]], expected)
    assert peak < 1.2 * result.x.nbytes == 1.2 * 8 * 30_000_000


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
def test_empty_columns_keep_their_places(monkeypatch, tmp_path, layout):
    features, targets = arrays("logistic")
    wide = np.zeros((30, 60))
    wide[:, 3::5] = features
    whole = logistic((layout(wide), targets), intercept=True)
    expected = rayrbc.solve(whole, tol=1e-12).x
    monkeypatch.setattr("rayrbc.forms.composite.mostly_empty.LEAST_EMPTY", 10)
    problem = logistic((layout(wide), targets), intercept=True)
    rayrbc.solve(problem, start=np.ones(61), max_iterations=5, checkpoint=tmp_path)
    result = rayrbc.solve(problem, tol=1e-12, checkpoint=tmp_path, resume=True)
    assert_allclose(result.x, expected, atol=1e-6)
    assert check_solution(problem, result)
    assert not check_solution(problem, result.x + np.eye(61)[0])
    assert_array_equal(problem.columns.apply(expected), whole.columns.apply(expected))
    weighted = rayrbc.solve(problem, sampling=Importance(np.ones(61)), tol=1e-12)
    assert_allclose(weighted.x, expected, atol=1e-6)
    moved = logistic((layout(np.roll(wide, 1, axis=1)), targets), intercept=True)
    with pytest.raises(rayrbc.InputError, match="see its columns"):
        rayrbc.solve(moved, checkpoint=tmp_path, resume=True)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (530, 26), (97, 53)])
def test_a_narrow_gram_matrix_is_the_plain_one(order, shape):
    rng = np.random.default_rng(0)
    around = np.full(np.add(shape, 9), np.nan, order=order)
    window, weights = around[2:-7, 4:-5], rng.random(shape[0])
    window[:] = rng.normal(size=shape)
    assert_allclose(narrow_gram(window, weights), window.T * weights @ window, atol=1e-11)
