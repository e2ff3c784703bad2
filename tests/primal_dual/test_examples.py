"""Basis pursuit, consensus and model fitting."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression, QuantileRegressor
from sklearn.svm import LinearSVC

from rayrbc import InputError, solve
from rayrbc.problems import LinearlyConstrained, Smooth, basis_pursuit, consensus, model_fitting
from rayrbc.prox import L1, Ball, Box, GroupL2, Product, Simplex, SquaredL2

RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((40, 5))
TARGETS = FEATURES @ [2, 0, 0, -1, 0.5] + RNG.standard_normal(40)
TIGHT = {"fit_intercept": False, "tol": 1e-12, "max_iter": 100_000}


def test_basis_pursuit_recovers_a_sparse_signal():
    matrix, signal = RNG.standard_normal((40, 120)), np.r_[1, -2, 3, 0.5, np.zeros(116)]
    result = solve(basis_pursuit(matrix, matrix @ signal))
    assert result.converged
    np.testing.assert_allclose(result.x, signal, atol=1e-7)


@pytest.mark.parametrize(
    ("loss", "penalty", "peer"),
    [
        ("squared", L1(8.0), Lasso(0.2, **TIGHT)),
        ("absolute", L1(4.0), QuantileRegressor(alpha=0.05, fit_intercept=False)),
        ("hinge", SquaredL2(1.0), LinearSVC(loss="hinge", **TIGHT | {"tol": 1e-9}, random_state=0)),
        ("logistic", SquaredL2(1.0), LogisticRegression(solver="newton-cg", **TIGHT)),
    ],
)
def test_model_fitting_matches_scikit_learn(loss, penalty, peer):
    targets = TARGETS if loss in ("squared", "absolute") else 1.0 * (TARGETS > 0)
    problem = model_fitting((FEATURES, targets), loss, penalty, blocks=2)
    result = solve(problem)
    assert result.converged
    np.testing.assert_allclose(result.x, peer.fit(FEATURES, targets).coef_.ravel(), atol=1e-6)
    assert solve(problem, start=result).iterations == 0


def pull(center):
    return Smooth(lambda x: x - center, 1.0, lambda x: (x - center) @ (x - center) / 2)


@pytest.mark.parametrize("edges", [None, [(0, 1), (0, 2), (3, 0)]], ids=["ring", "star"])
def test_consensus_projects_the_mean(edges):
    centers = 2 + np.random.default_rng(1).standard_normal((3, 4))
    costs = [pull(centers[0]), Ball(1.0), (pull(centers[1]), Box(-5, 5)), pull(centers[2])]
    result = solve(consensus(costs, 4, edges))
    mean = centers.mean(axis=0)
    assert result.converged
    np.testing.assert_allclose(result.x, mean / np.linalg.norm(mean), atol=1e-7)
    assert result.objective == pytest.approx(((result.x - centers) ** 2).sum() / 2)


def test_sets_that_do_not_meet_never_converge():
    result = solve(consensus([Ball(1.0), Ball(1.0, np.array([3.0, 0]))], 2), max_passes=1000)
    assert result.status == "max_passes"


@pytest.mark.parametrize("method", ["primal_dual", "primal_dual_accelerated"])
def test_blocks_on_simplices(method):
    """Two points of the simplex must agree, which projects their mean cost."""
    cost, penalty = np.random.default_rng(2).random(8), Product([(Simplex(), 4), (Simplex(), 4)])
    matrix = np.hstack([np.eye(4), -np.eye(4)])
    problem = LinearlyConstrained(
        matrix, np.zeros(4), cost=cost, curvature=0.5, penalty=penalty, blocks=2
    )
    result = solve(problem, method)
    assert result.converged
    np.testing.assert_allclose(result.x[:4], Simplex()(-cost[:4] - cost[4:], 1.0), atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: consensus([L1(), L1(), L1()], 2, [(0, 1)]), "joins agent 0 to agent 2"),
        (lambda: consensus([L1(), L1()], 2, [(0, 2)]), "not a pair of agents"),
        (lambda: model_fitting((FEATURES, TARGETS), "hing"), "Did you mean 'hinge'"),
        (lambda: model_fitting((FEATURES, TARGETS), penalty=GroupL2([3, 2]), blocks=5), "ties"),
        (lambda: LinearlyConstrained(FEATURES, TARGETS, smooth=[None], blocks=2), "each of the 2"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
