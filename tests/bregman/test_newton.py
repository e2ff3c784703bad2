"""`newton` finds the same answers whether the workers hold rows or columns."""

import gc
import weakref
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.pieces.regulariser import Regulariser
from rayrbc.problems import Composite, lasso, logistic
from rayrbc.prox import L1
from tests.bregman import disguises
from tests.bregman.cases import PseudoHuber, arrays, small
from tests.bregman.models import MAKERS, Model
from tests.support import StrictDevice, through_the_driver

SETTINGS = {
    "l1": {},
    "ridge": {"l1": 0.0, "l2": 1e-3, "weights": None},
    "signs": {"positive": True, "l2": 1e-3},
    "groups": {"groups": 3, "penalty_weights": np.array([1, 0, 2, 1])},
}
THREE = Engine("simulated", 3)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_rows_on_three_workers_take_the_steps_of_one(kind, name, layout):
    model = Model(kind, SETTINGS[name])
    problem = model.problem(layout)
    alone, least = rayrbc.solve(problem, "newton"), rayrbc.solve(problem, "rbcd", tol=1e-11)
    with through_the_driver() if layout is np.array else nullcontext():
        shared = rayrbc.solve(problem, "newton", engine=THREE)
    assert alone.converged
    assert shared.converged
    assert model.objective(shared.x) == pytest.approx(model.objective(least.x), 1e-6)
    assert_allclose(shared.history["objective"][:3], alone.history["objective"][:3], 1e-7)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("settings", [{}, {"l2": 0.01}, {"l1": 0.0, "l2": 0.01}, {"groups": 4}])
def test_wide_data_are_split_by_columns(kind, settings):
    model = Model(kind, settings, shape=(30, 240), decades=0.5)
    found = rayrbc.solve(model.problem(), "newton", engine=THREE)
    least = rayrbc.solve(model.problem(), "rbcd", tol=1e-11)
    assert found.converged
    assert model.objective(found.x) == pytest.approx(model.objective(least.x), 1e-6)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("name", SETTINGS)
def test_conjugate_gradients_serve_where_no_factor_fits(monkeypatch, kind, name):
    model = Model(kind, SETTINGS[name], decades=0.5)
    least = rayrbc.solve(model.problem(), "rbcd", tol=1e-11)
    monkeypatch.setattr("rayrbc.solvers.newton.MOST_COLUMNS", 0)
    found = rayrbc.solve(model.problem(), "newton", engine=Engine("local", 2), max_passes=500)
    assert found.converged
    assert model.objective(found.x) == pytest.approx(model.objective(least.x), 1e-6)


@pytest.mark.parametrize("kind", MAKERS)
def test_what_a_server_gets_does_not_grow_with_the_rows(kind):
    def bytes_a_step(height):
        problem = Model(kind, {"l1": 0.0}, shape=(height, 8)).problem()
        with through_the_driver():
            result = rayrbc.solve(problem, "newton", engine=THREE)
        assert result.converged
        return result.usage["bytes_per_round"]

    assert bytes_a_step(60_000) < 1.5 * bytes_a_step(600)


@pytest.mark.parametrize("seed", range(60))
def test_no_disguise_gets_a_false_verdict_from_rows(seed):
    case = disguises.disguised(seed, harsh=seed % 2)
    if case.loss in ("forward", "reverse") or case.penalty == "own":
        with pytest.raises(InputError, match="Use rbcd"):
            case.solve("newton")
        return
    result = case.solve("newton", engine=Engine("local", 3), max_passes=60)
    assert result.converged or case.is_harsh
    assert not result.converged or (not case.noise and case.excess(result.x) < 1e-5)


@pytest.mark.parametrize("shape", [(400, 30), (30, 900)])
def test_a_run_resumes_exactly(tmp_path, shape):
    problem = logistic(arrays("logistic", shape=shape), l1=1e-3, l2=1e-3, intercept=True)
    run = partial(rayrbc.solve, problem, "newton", engine=THREE, tol=0)
    run(max_iterations=2, checkpoint=tmp_path)
    resumed = run(max_iterations=5, checkpoint=tmp_path, resume=True)
    assert_array_equal(resumed.x, run(max_iterations=5).x)


@pytest.mark.parametrize(("shape", "penalty"), [((400, 30), "l1"), ((30, 900), "l2")])
def test_least_squares_take_one_step(shape, penalty):
    problem = lasso(arrays("lasso", shape=shape), intercept=True, **{penalty: 0.05})
    found = rayrbc.solve(problem, "newton")
    assert found.converged
    assert found.passes == 1
    assert found.objective == pytest.approx(rayrbc.solve(problem, "rbcd").objective, 1e-9)


@pytest.mark.parametrize("engine", ["local", Engine("simulated", 2, device=StrictDevice())])
def test_a_far_start_and_a_users_loss(engine):
    matrix, targets = arrays("lasso")
    for problem in small("logistic"), Composite(matrix, PseudoHuber(targets), L1(0.5)):
        found = rayrbc.solve(problem, "newton", engine=engine, start=np.full(12, 1e9))
        assert check_solution(problem, found)


def test_there_may_be_more_workers_than_columns():
    problem = lasso(arrays("lasso", shape=(90, 3)), l1=0.01)
    found = rayrbc.solve(problem, "newton", engine=Engine("simulated", 8))
    assert "8" in found.engine
    assert_allclose(found.x, rayrbc.solve(problem).x, atol=1e-7)


def test_the_default_is_newton_where_that_wins():
    rng = np.random.default_rng(0)
    tall, labels = rng.normal(size=(20_000, 50)), rng.integers(2, size=20_000)
    for problem, workers, expected in [
        (lasso((tall, labels)), 1, "newton"),
        (logistic((tall, labels)), 1, "rbcd"),
        (logistic((tall, labels)), 2, "newton"),
        (lasso((tall.T, labels[:50]), l2=1.0), 1, "newton"),
        (lasso((tall.T, labels[:50])), 2, "rbcd"),
    ]:
        assert rayrbc.solve(problem, engine=Engine("simulated", workers)).algorithm == expected


def test_threads_share_the_newton_steps_of_tall_data():
    problem = logistic(arrays("logistic", shape=(140_000, 16)), l1=1e-4, intercept=True)
    shared = rayrbc.solve(problem, engine=Engine("local", threads=3))
    alone = rayrbc.solve(problem, "newton", engine=Engine("local", threads=1))
    assert shared.algorithm == "newton"
    assert_allclose(shared.history["objective"], alone.history["objective"], 1e-12)


def test_a_sampling_is_refused():
    with pytest.raises(InputError, match="use rbcd"):
        rayrbc.solve(small("lasso"), "newton", sampling="uniform")


@pytest.mark.parametrize("method", ["newton", "rbcd", "arbcd"])
def test_a_finished_run_frees_its_matrix_without_the_collector(method):
    problem = lasso(arrays("lasso"))
    rayrbc.solve(problem, method, max_passes=3)  # compiling leaves cycles of its own
    gc.disable()
    try:
        problem = lasso(arrays("lasso"), normalize=True)
        matrix = weakref.ref(problem.columns.matrix)
        rayrbc.solve(problem, method, max_passes=3)
        del problem
        assert matrix() is None
    finally:
        gc.enable()


def test_anchors_that_are_stored_once_are_not_read_beyond_that():
    """As they are for many columns, if the workers hold rows."""
    ones, memory = np.ones(4), np.array([0.0, np.nan, np.nan, np.nan])
    terms = Coordinatewise(ones, ones, -np.inf * ones, np.inf * ones)
    once, each = (
        Regulariser(terms, None, ones, anchors).priced(1.0).optimality(ones, 3 * ones)[0]
        for anchors in (np.broadcast_to(memory[:1], 4), np.zeros(4))
    )
    assert once == each
