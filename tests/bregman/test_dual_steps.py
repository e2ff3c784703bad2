"""`sdca` and `svm` find what other solvers find, and are judged by their duals."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris, load_wine
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC
from sklearn.svm import LinearSVC as Liblinear

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.estimators import LinearSVC
from rayrbc.pieces.losses import Hinge
from rayrbc.problems import Composite, LeastSquares, lasso, logistic, poisson_regression, svm
from rayrbc.prox import SquaredL2
from tests.support import through_the_driver

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 12)) * (RNG.random((200, 12)) < 0.5)
LABELS = np.sign(X @ RNG.normal(size=12) + RNG.normal(size=200) + 1)
WEIGHTS, L2 = RNG.random(200) + 0.1, 0.02
THREE = Engine("simulated", 3)


def hinge_objective(w, b, weights=None):
    return np.average(np.maximum(1 - LABELS * (X @ w + b), 0), weights=weights) + L2 / 2 * w @ w


@pytest.mark.parametrize("engine", ["local", Engine("local", 3), THREE])
def test_it_finds_liblinears_weights(engine):
    peer = Liblinear(loss="hinge", C=1 / (200 * L2), fit_intercept=False, tol=1e-9, random_state=0)
    expected = peer.set_params(max_iter=10**6).fit(X, LABELS).coef_[0]
    found = rayrbc.solve(svm((scipy.sparse.csr_array(X), LABELS), l2=L2), engine=engine, tol=1e-9)
    assert (found.algorithm, found.status) == ("sdca", "converged")
    assert found.objective == pytest.approx(hinge_objective(expected, 0), rel=1e-8)
    assert_allclose(found.x, expected, atol=1e-4)
    assert_allclose(X.T @ found.solution["y"] / (200 * L2), expected, atol=1e-3)


@pytest.mark.parametrize("method", ["sdca", "newton"])
@pytest.mark.parametrize("workers", [1, 3])
def test_weights_and_a_free_intercept_are_as_in_libsvm(workers, method):
    peer = SVC(kernel="linear", C=1 / (WEIGHTS.sum() * L2), tol=1e-9).fit(X, LABELS, WEIGHTS)
    least = hinge_objective(peer.coef_[0], peer.intercept_[0], WEIGHTS)
    problem = svm((X + 1000, LABELS), l2=L2, intercept=True, weights=WEIGHTS)
    with through_the_driver():
        found = rayrbc.solve(problem, method, engine=Engine("simulated", workers))
    w, b = found.x[:-1], found.x[-1]
    assert found.converged
    assert hinge_objective(w, b + 1000 * w.sum(), WEIGHTS) == pytest.approx(least, rel=3e-6)


def test_columns_of_unlike_sizes_take_few_rounds():
    features, growers = load_wine(return_X_y=True)
    assert rayrbc.solve(svm((features, growers == 1), intercept=True), max_passes=200).converged


def test_newton_takes_few_steps_for_the_hinge_on_wide_data_in_any_units():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 90)) * 10.0 ** rng.integers(-4, 5, 90)
    assert rayrbc.solve(svm((features, LABELS[:40]), l2=1e-4), "newton", max_passes=40).converged


def test_newton_leaves_a_wild_start_for_the_hinge():
    problem = svm((X * 1e4, LABELS), l2=L2, intercept=True)
    warm = rayrbc.solve(problem, "newton", start=np.full(13, 1e6))
    assert warm.converged
    assert warm.iterations <= rayrbc.solve(problem, "newton").iterations


@pytest.mark.parametrize("make", [lasso, logistic])
@pytest.mark.parametrize("rows", [200, 10])
def test_smooth_losses_end_where_newton_does(make, rows):
    keys = {"weights": WEIGHTS[:rows], "penalty_weights": WEIGHTS[:12], "intercept": True}
    problem = make((X[:rows], LABELS[:rows]), l2=L2, **keys)
    expected = rayrbc.solve(problem, "newton", tol=1e-12)
    for engine in ("local", THREE):
        found = rayrbc.solve(problem, "sdca", engine=engine, tol=1e-12)
        assert found.converged
        assert_allclose(found.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("make", [svm, lasso, logistic])
def test_no_duals_make_the_gap_too_small(make):
    problem, rng = make((X, LABELS), l2=L2, intercept=True), np.random.default_rng(1)
    best = rayrbc.solve(problem, "sdca", tol=1e-11)
    assert problem.judge(best.solution).error < 1e-10
    # Without the intercept, the duals fit the weights exactly, and only their sum is wrong.
    other = rayrbc.solve(make((X, LABELS), l2=L2), "sdca", tol=1e-11)
    excess, x, y = other.objective - best.objective, np.append(other.x, 0), other.solution["y"]
    for duals in (y, 5 * y, -y, 0 * y, rng.normal(size=200), best.solution["y"]):
        figures = problem.judge({"x": x, "y": duals}).figures
        assert figures.get("duality_gap", np.inf) > 0.999 * excess > 0.001


def test_the_hinge_is_not_confirmed_without_its_duals():
    problem = svm((X, LABELS))
    judgement = problem.judge({"x": rayrbc.solve(problem).x})
    assert judgement.error == np.inf
    assert "duals" in judgement.notes[0]


@pytest.mark.parametrize("method", ["sdca", "newton"])
def test_a_run_resumes_exactly_and_on_other_workers(tmp_path, method):
    problem = svm((X, LABELS), l2=L2, intercept=True)
    run = partial(rayrbc.solve, problem, method, engine=THREE, tol=0)
    run(max_iterations=3, checkpoint=tmp_path)
    resumed = run(max_iterations=7, checkpoint=tmp_path, resume=True)
    assert_array_equal(resumed.solution["y"], run(max_iterations=7).solution["y"])
    ended = rayrbc.solve(
        problem, method, engine=Engine("local", 2), checkpoint=tmp_path, resume=True
    )
    assert ended.converged
    assert ended.objective == pytest.approx(rayrbc.solve(problem).objective, rel=3e-6)
    assert rayrbc.solve(problem, start=ended).passes == 0


def test_a_path_ends_at_each_points_answer():
    path = rayrbc.solve_path(svm((X, LABELS), l2=L2, intercept=True), [10, 1])
    for found, l2 in zip(path, (10 * L2, L2), strict=True):
        alone = rayrbc.solve(svm((X, LABELS), l2=l2, intercept=True))
        assert found.objective == pytest.approx(alone.objective, rel=3e-6)


def test_test_samples_get_decisions_and_the_hinge_loss():
    frame = pd.DataFrame(X).assign(label=np.where(LABELS > 0, "yes", "no"))
    found = rayrbc.solve(svm(frame, test=frame[:50]))
    z, table = X[:50] @ found.x, found.tables["predictions"]
    assert list(table) == ["target", "prediction", "decision"]
    assert_array_equal(table["prediction"], np.where(z > 0, "yes", "no"))
    assert found.summary["test_loss"] == pytest.approx(np.maximum(1 - LABELS[:50] * z, 0).mean())


@pytest.mark.parametrize("method", ["rbcd", "bpg", "arbcd", "abpg"])
def test_other_methods_refuse_the_hinge(method):
    with pytest.raises(InputError, match=f"{method} needs a smooth loss.*sdca"):
        rayrbc.solve(svm((X, LABELS)), method)


def test_what_has_no_dual_step_is_refused():
    for problem in (
        lasso((X, LABELS), l1=0.1, l2=0.1),
        lasso((X, LABELS), l2=0.1, positive=True),
        logistic((X, np.arange(200) % 3), l2=0.1),
        poisson_regression((X, LABELS + 1), l2=0.1),
        Composite(X, LeastSquares(LABELS), SquaredL2(np.arange(12.0))),
    ):
        with pytest.raises(InputError, match="sdca needs"):
            rayrbc.solve(problem, "sdca")
    for penalty in (None, SquaredL2(np.arange(12.0))):
        with pytest.raises(InputError, match="hinge needs l2"):
            rayrbc.solve(Composite(X, Hinge(LABELS), penalty), "newton")
    with pytest.raises(InputError, match="two classes"):
        svm((X, np.arange(200) % 3))
    with pytest.raises(InputError, match="l2"):
        svm((X, LABELS), l2=0)
    with pytest.raises(InputError, match="labels must be ±1"):
        Hinge([1, 2])


def test_a_smooth_loss_is_judged_without_the_duals_of_other_samples():
    found = rayrbc.solve(logistic((X, LABELS), l2=L2), "sdca", tol=1e-10)
    twice = np.vstack([X, X]), np.tile(LABELS, 2)
    assert check_solution(logistic(twice, l2=L2), found).solved


def test_it_is_the_default_for_sparse_data_that_are_well_conditioned():
    features = scipy.sparse.random_array((5000, 4000), density=0.06, rng=np.random.default_rng(0))
    samples = features.tocsr(), np.arange(5000) % 2
    for l2, workers, expected in [(1e-2, 1, "sdca"), (1e-2, 2, "newton"), (1e-5, 1, "newton")]:
        assert logistic(samples, l2=l2, intercept=True).method_for(workers, 1, False) == expected
    shards = Engine("local", 3, threads=1)
    assert rayrbc.solve(logistic(samples, l2=1e-2), engine=shards).algorithm == "newton"
    long_rows = scipy.sparse.vstack([100 * samples[0][:3], samples[0][3:]]), samples[1]
    assert logistic(long_rows, l2=1e-2).method_for(1, 1, False) == "newton"


def test_the_estimator_fits_each_class_against_the_rest():
    features, kinds = load_iris(return_X_y=True)
    peer = OneVsRestClassifier(SVC(kernel="linear", tol=1e-9)).fit(features, kinds)
    expected = np.vstack([one.coef_ for one in peer.estimators_])
    assert_allclose(LinearSVC().fit(features, kinds).coef_, expected, atol=1e-3)
