"""A path's points are the answers of separate runs."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import lasso_path

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.core.errors import ProcessLost
from rayrbc.engines.driver import Driver
from rayrbc.engines.session import LocalSession
from rayrbc.problems import lasso
from tests.bregman.cases import arrays, small
from tests.bregman.models import MAKERS, Model
from tests.support import StrictDevice

FREE_GROUP = {"groups": 3, "penalty_weights": np.array([1, 0, 2, 1]), "l2": 1e-3}


@pytest.mark.parametrize("shape", [(400, 30), (40, 600)])
def test_a_lasso_path_is_that_of_scikit_learn(shape):
    features, targets = arrays("lasso", shape=shape)
    results = rayrbc.solve_path(lasso((features, targets), l1=0.05), 20, tol=1e-13)
    l1s = [result.summary["l1"] for result in results]
    assert_allclose(l1s, np.geomspace(np.abs(targets @ features).max() / shape[0], 0.05, 20))
    expected = lasso_path(features, targets, alphas=l1s, tol=1e-14, max_iter=10**5)[1]
    assert_allclose([result.x for result in results], expected.T, atol=1e-6)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("settings", [{"positive": True}, FREE_GROUP])
def test_each_point_solves_its_own_problem(kind, settings):
    model = Model(kind, settings | {"l1": 1e-3})
    results = rayrbc.solve_path(model.problem(), 5)
    for result in results:
        own = model.problem(l1=result.summary["l1"], l2=result.summary["l2"])
        assert result.converged
        assert check_solution(own, result)
        assert result.objective == pytest.approx(rayrbc.solve(own).objective, 1e-6)
    penalised = model.problem().numbers.l1 > 0
    nearly = rayrbc.solve_path(model.problem(), [0.99 * results[0].summary["scale"]])
    assert not results[0].x[penalised].any()
    assert nearly[0].x[penalised].any()


@pytest.mark.parametrize(
    "engine",
    [Engine("ray", 2), Engine("local", 2, mode="async"), Engine("local", device=StrictDevice())],
)
def test_a_path_on_any_engine(engine):
    problem = Model("two", FREE_GROUP).problem()
    found, expected = (rayrbc.solve_path(problem, 4, engine=one) for one in (engine, "local"))
    assert all(result.converged for result in found)
    assert_allclose([one.objective for one in found], [one.objective for one in expected], 1e-6)


def test_a_path_is_loaded_once_and_again_after_a_loss(monkeypatch):
    problem, calls, call = Model("squares").problem(), [], LocalSession.call
    expected = rayrbc.solve_path(problem, [9, 3, 1])

    def failing(session, action, *arguments):
        calls.append(action)
        if action is Driver.conclude and calls.count(action) == 2:
            raise ProcessLost("as a test")
        return call(session, action, *arguments)

    monkeypatch.setattr(LocalSession, "call", failing)
    found = rayrbc.solve_path(problem, [9, 3, 1])
    assert calls.count(Driver.begin) == 2
    assert_allclose([one.objective for one in found], [one.objective for one in expected], 1e-7)


def test_points_keep_empty_columns_and_their_report(monkeypatch):
    monkeypatch.setattr("rayrbc.forms.composite.mostly_empty.LEAST_EMPTY", 2)
    model = Model("squares", {"weights": None})
    model.features[:, 2:10] = 0
    problem = model.problem(sp.csr_array, test=(model.features, model.targets))
    first, last = rayrbc.solve_path(problem, 2)
    assert_allclose(last.x, rayrbc.solve(problem).x, 1e-6)
    assert last.summary["test_rmse"] < first.summary["test_rmse"]


@pytest.mark.parametrize(
    ("make", "scales", "message"),
    [
        (lambda: small("forward"), 5, "A path needs"),
        (lambda: small("nmf"), 5, "A path needs"),
        (lambda: small("lasso", l1=0, l2=1), 5, "list the scales"),
        (lambda: small("lasso"), [1, 0], "A scale must be"),
        (lambda: small("lasso"), 1, "scales must be"),
    ],
)
def test_bad_paths_are_refused(make, scales, message):
    with pytest.raises(InputError, match=message):
        rayrbc.solve_path(make(), scales)
