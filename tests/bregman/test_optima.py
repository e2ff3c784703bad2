"""Solutions against independent solvers."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import linear_model

import rayrbc
from rayrbc import prox
from rayrbc.methods import RBCD
from rayrbc.problems import Burg, Composite, LeastSquares, Shannon, lasso, logistic
from rayrbc.readers import read_samples
from tests.bregman.cases import KINDS, PseudoHuber, arrays, make, objective, small
from tests.support import data_file


def solved(problem, method=None, **options):
    result = rayrbc.solve(problem, method, **options)
    assert result.converged
    return result


def quasi_newton(function, start, lower):
    bounds, options = scipy.optimize.Bounds(lower, np.inf), {"ftol": 1e-15, "gtol": 1e-10}
    return scipy.optimize.minimize(function, start, jac="3-point", bounds=bounds, options=options)


@pytest.mark.parametrize("name", ["housing_scale", "leu", "a9a", "news20.bz2"])
def test_real_data_match_scikit_learn(name):
    features, targets, _ = read_samples(data_file(f"libsvm/{name}"))
    features = scipy.sparse.csr_matrix(features)
    labels = np.where(targets > (targets.min() + targets.max()) / 2, 1.0, -1.0)
    targets = targets if name == "housing_scale" else labels

    l1 = np.abs(features.T @ targets).max() / len(targets) / 20
    peer = linear_model.Lasso(l1, fit_intercept=False, tol=1e-9, max_iter=10**5)
    expected = objective("lasso", features, targets, peer.fit(features, targets).coef_, l1)
    found = solved(lasso((features, targets), l1=l1)).x
    assert objective("lasso", features, targets, found, l1) == pytest.approx(expected, rel=1e-7)

    l1 = np.abs(features.T @ labels).max() / len(labels) / 40
    settings = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
    peer = linear_model.LogisticRegression(C=1 / (l1 * len(labels)), tol=1e-7, **settings)
    expected = objective("logistic", features, labels, peer.fit(features, labels).coef_[0], l1)
    found = solved(logistic((features, labels), l1=l1)).x
    assert objective("logistic", features, labels, found, l1) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("kind", "top"), [("lasso", 1), ("logistic", 0.5)])
def test_the_default_tolerance_suffices_when_the_optimum_is_far_below_the_start(kind, top):
    features, labels, _ = read_samples(data_file("libsvm/leu"))
    l1 = top * np.abs(features.T @ labels).max() / len(labels) / 100
    problem = make(kind, features, labels, l1=l1)
    least = solved(problem, tol=1e-12).objective
    for seed in range(5):
        assert solved(problem, seed=seed).objective == pytest.approx(least, rel=1e-9)


def test_l1_is_automatic_only_without_l2():
    data = arrays("lasso")
    assert "l1 was set" in solved(lasso(data)).notes[0]
    assert_allclose(solved(lasso(data, l2=0.1)).x, solved(lasso(data, l1=0, l2=0.1)).x)


def test_an_intercept_is_last_and_free_even_far_from_the_origin():
    features, targets = arrays("lasso")
    features, targets = features + 50, targets + 1e4
    peer = linear_model.ElasticNet(0.1, l1_ratio=0.5, tol=1e-14).fit(features, targets)
    found = solved(lasso((features, targets), l1=0.05, l2=0.05, intercept=True)).x
    assert_allclose(found, [*peer.coef_, peer.intercept_], rtol=1e-6, atol=1e-6)


def test_logistic_ridge_with_an_intercept_and_other_labels():
    features, labels = arrays("logistic")
    peer = linear_model.LogisticRegression(C=1 / 3, solver="newton-cholesky", tol=1e-12)
    peer.fit(features, labels)
    found = solved(logistic((features, labels / 2 + 1.5), l1=0, l2=0.1, intercept=True)).x
    assert_allclose(found, [*peer.coef_[0], *peer.intercept_], atol=1e-6)


@pytest.mark.parametrize("kind", ["forward", "reverse"])
@pytest.mark.parametrize("settings", [{}, {"l1": 0.5}, {"l2": 0.5}, {"background": 0.7}])
def test_poisson_matches_lbfgsb(kind, settings):
    matrix, counts = arrays(kind)
    peer = quasi_newton(
        lambda x: objective(kind, matrix, counts, x, **settings), np.ones(12), 1e-11
    )
    result = solved(make(kind, matrix, counts, **settings))
    assert objective(kind, matrix, counts, result.x, **settings) == pytest.approx(peer.fun, 1e-7)
    assert result.objective == pytest.approx(peer.fun, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("method", "sampling"),
    [(method, None) for method in ("arbcd", "bpg", "abpg")]
    + [(method, sampling) for method in ("rbcd", "arbcd") for sampling in ("importance", "nice")]
    + [("rbcd", "uniform"), ("rbcd", "independent"), (RBCD(newton=False), None)],
)
def test_every_method_and_sampling_finds_the_same_optimum(kind, method, sampling):
    problem = small(kind, sparse=True)
    expected = solved(problem).objective
    assert solved(problem, method, sampling=sampling).objective == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sparse", [False, True])
def test_empty_constant_repeated_and_badly_scaled_columns(kind, sparse):
    matrix, targets = arrays(kind, shape=(60, 8))
    matrix[:, 1], matrix[:, 2], matrix[:, 3], matrix[5] = 0, 1, matrix[:, 4], 0
    if kind in ("forward", "reverse"):
        targets[5] = 0
    scaled = matrix * 10.0 ** np.array([8, 0, -8, 3, 3, -5, 0, 0])
    scaled = scipy.sparse.csr_array(scaled) if sparse else scaled
    expected = solved(make(kind, matrix, targets, l1=0)).objective
    assert solved(make(kind, scaled, targets, l1=0)).objective == pytest.approx(expected, 1e-7)
    assert solved(make(kind, scaled, targets, l1=0.01)).x[1] == 0


def test_zero_counts():
    matrix, counts = arrays("reverse", density=0.3)
    assert not solved(make("forward", matrix, 0 * counts)).x.any()
    counts[0], free = 0, matrix[0] == 0
    result = solved(make("reverse", matrix, counts))
    assert not result.x[~free].any()
    assert "zero count" in result.notes[0]
    peer = quasi_newton(
        lambda x: objective("reverse", matrix[:, free], counts, x), 1.0 * free[free], 1e-11
    )
    assert result.objective == pytest.approx(peer.fun, 1e-7)


def test_a_large_l1_is_solved_at_the_start():
    result = solved(small("lasso", l1=100.0))
    assert result.iterations == 0
    assert rayrbc.solve(small("lasso", l1=100.0), tol=0, max_passes=2).passes == 2


@pytest.mark.parametrize(
    ("penalty", "kernel"), [(prox.NonNegative(), None), (None, Burg()), (None, Shannon())]
)
def test_non_negative_least_squares(penalty, kernel):
    matrix, targets = arrays("lasso")
    result = solved(Composite(matrix, LeastSquares(targets), penalty, kernel=kernel))
    assert_allclose(result.x, scipy.optimize.nnls(matrix, targets)[0], atol=1e-7)


def test_least_squares_in_a_box():
    matrix, targets = arrays("lasso")
    peer = scipy.optimize.lsq_linear(matrix, targets, (0.1, 0.5), method="bvls")
    result = solved(Composite(matrix, LeastSquares(targets), prox.Box(0.1, 0.5)))
    assert_allclose(result.x, peer.x, atol=1e-7)


@pytest.mark.parametrize("method", ["rbcd", "arbcd"])
def test_group_lasso_meets_its_optimality_conditions(method):
    matrix, targets = arrays("lasso")
    problem = Composite(matrix, LeastSquares(targets), prox.GroupL2([3] * 4, 0.5))
    x = rayrbc.solve(problem, method, tol=1e-13).x  # the slopes' error is the root of the gap
    gradients = (matrix.T @ (matrix @ x - targets) / len(targets)).reshape(4, 3)
    norms = np.linalg.norm(x.reshape(4, 3), axis=1)
    active = norms > 1e-6
    assert 0 < active.sum() < 4
    assert_allclose(
        gradients[active], -0.5 * x.reshape(4, 3)[active] / norms[active, None], atol=1e-6
    )
    assert np.linalg.norm(gradients[~active], axis=1).max() <= 0.5


@pytest.mark.parametrize("method", ["rbcd", "arbcd"])
@pytest.mark.parametrize("penalty", [prox.NonNegative(), lambda x, step: np.maximum(x, 0)])
def test_a_users_own_loss_and_proximal_map(method, penalty):
    matrix, targets = arrays("lasso")
    loss = PseudoHuber(targets)
    peer = quasi_newton(lambda x: loss.value(matrix @ x), np.ones(12), 0)
    assert solved(Composite(matrix, loss, penalty), method).objective == pytest.approx(
        peer.fun, 1e-9
    )
