"""With default settings, the answer is the pooled problem's."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, LogisticRegression

import rayrbc
from rayrbc import prox
from rayrbc.core.arrays import Device
from rayrbc.methods import AcFedDR, FedAvg, FedOG
from rayrbc.operators import Affine, Operator
from rayrbc.problems import (
    Federated,
    federated_least_squares,
    federated_logistic,
    federated_minimax,
)
from rayrbc.readers import read_samples
from tests.federated.cases import games, logistic_objective, samples
from tests.support import data_file

solve = functools.partial(rayrbc.solve, engine="local")


@functools.cache
def libsvm(name):
    return read_samples(data_file(f"libsvm/{name}"))


def newton_fit(X, y, l2, intercept=False):
    peer = LogisticRegression(
        C=1 / (l2 * len(y)), fit_intercept=intercept, solver="newton-cholesky", tol=1e-13
    )
    return peer.fit(X, y)


@pytest.mark.parametrize("partition", ["even", "dirichlet"])
def test_a9a_matches_scikit_learn(partition):
    X, y, _ = libsvm("a9a")
    result = solve(federated_logistic((X, y), clients=20, partition=partition, l2=1e-4))
    expected = logistic_objective(X, y, newton_fit(X, y, 1e-4).coef_[0], l2=1e-4)
    assert result.converged
    assert abs(result.objective - expected) < 1e-10
    assert abs(logistic_objective(X, y, result.x, l2=1e-4) - expected) < 1e-10


def test_a9a_with_l1_matches_liblinear():
    X, y, _ = libsvm("a9a")
    result = solve(federated_logistic((X, y), clients=20, l1=1e-3))
    peer = LogisticRegression(
        C=1 / (1e-3 * len(y)),
        l1_ratio=1,
        solver="liblinear",
        fit_intercept=False,
        tol=1e-7,
        random_state=0,
    ).fit(X, y)
    assert result.converged
    assert abs(result.objective - logistic_objective(X, y, peer.coef_[0], l1=1e-3)) < 1e-8
    assert np.count_nonzero(result.x) < 60


@pytest.mark.parametrize(("name", "clients", "bound"), [("a9a", 20, 1e-6), ("w7a", 30, 1e-4)])
def test_the_papers_set_up_within_fifty_rounds(name, clients, bound):
    problem = federated_logistic(libsvm(name), clients=clients, normalize=True, intercept=True)
    result = solve(problem, callback=lambda progress: progress.record["rounds"] >= 50)
    assert result.summary["rounds"] == 50
    assert result.history["gradient_norm"][-1] < bound


@pytest.mark.parametrize("method", [None, "acfeddr", "fedog"])
@pytest.mark.parametrize(
    "sampling", ["uniform", "importance", "nice", "independent", "shuffle", "full"]
)
def test_every_sampling_solves_a_weighted_game(method, sampling):
    matrices, offsets = games()
    sizes = np.array([1.0, 4.0, 2.0, 3.0])
    problem = Federated(list(map(Affine, matrices, offsets)), weights=sizes)
    result = solve(problem, method, sampling=sampling)
    assert result.converged
    assert result.objective is None
    expected = np.linalg.solve(np.tensordot(sizes, matrices, 1), -sizes @ offsets)
    assert_allclose(result.x, expected, atol=1e-7)


@given(st.integers(0, 1000), st.integers(1, 40), st.sampled_from(["even", "dirichlet"]))
def test_any_split_of_badly_scaled_samples_gives_the_pooled_answer(seed, clients, partition):
    X, y = samples(40, 4, seed)
    X *= [1e-2, 1.0, 1e3, 0.0]
    options = {"clients": clients, "partition": partition, "seed": seed}
    result = solve(federated_logistic((X, y), l2=0.01, intercept=True, **options), tol=1e-10)
    peer = newton_fit(X, y, 0.01, intercept=True)
    assert result.converged
    assert_allclose(result.x, [*peer.coef_[0], *peer.intercept_], atol=1e-4)


def test_least_squares_matches_the_elastic_net():
    X, _ = samples()
    y = X @ np.arange(6.0) + np.sin(np.arange(len(X))) + 3
    problem = federated_least_squares(
        (X, y), partition="dirichlet", l1=0.3, l2=0.1, intercept=True, test=(X, y)
    )
    result = solve(problem, tol=1e-10)
    peer = ElasticNet(alpha=0.4, l1_ratio=0.75, tol=1e-14).fit(X, y)
    assert_allclose(result.x, [*peer.coef_, peer.intercept_], atol=1e-7)
    assert result.summary["test_loss"] == pytest.approx(np.mean((peer.predict(X) - y) ** 2) / 2)


def test_a_penalty_that_zeroes_everything_has_converged_at_once():
    result = solve(federated_logistic(samples(), l1=10.0))
    assert (result.status, result.iterations, result.x.any()) == ("converged", 0, False)


def test_a_cold_start_that_solves_it_up_to_rounding_has_converged_at_once():
    result = solve(Federated([lambda x, c=c: x - c for c in (0.1 + 0.2, -0.3)], 1))
    assert result.residual > 0
    assert (result.status, result.iterations) == ("converged", 0)


@pytest.mark.parametrize("method", [None, "acfeddr", "fedog"])
def test_the_game_on_simplices_ends_at_an_equilibrium(method):
    problem = federated_minimax(10, clients=4, simplices=True)
    x = solve(problem, method, tol=1e-10).x
    costs = np.mean([game.load(Device())(x) for game in problem.clients], axis=0)
    for strategy, cost in zip(np.split(x, 2), np.split(costs, 2), strict=True):
        assert strategy.min() >= 0
        assert strategy.sum() == pytest.approx(1)
        assert strategy @ cost - cost.min() < 1e-8


@pytest.mark.parametrize("method", [None, "acfeddr", "fedog"])
def test_clients_may_be_functions_of_a_nonlinear_game(method):
    matrices, offsets = games()
    clients = [
        lambda x, M=M, b=b: M @ x + np.tanh(x) + x**3 + b
        for M, b in zip(matrices, 5 * offsets, strict=True)
    ]
    result = solve(Federated(clients, 3, prox=lambda x, step: np.maximum(x, 0)), method)
    pooled = np.mean([client(result.x) for client in clients], axis=0)
    assert result.converged
    assert np.abs(np.minimum(result.x, pooled)).max() < 1e-7


class Huber(Operator):
    dimension = 2

    def __init__(self, centre):
        self.centre = np.array(centre, float)

    def __call__(self, x):
        return np.clip(x - self.centre, -1, 1)

    def objective(self, x):
        distance = np.abs(x - self.centre)
        return np.where(distance < 1, distance**2 / 2, distance - 0.5).sum()


def test_a_client_class_that_is_flat_at_the_start_reports_its_objective():
    clients = [Huber([10, -20]), Huber([11, -30]), Huber([50, -25])]
    result = solve(Federated(clients, prox=prox.Box(lower=-24.0)))
    assert_allclose(result.x, [11, -24], atol=1e-5)
    assert result.objective == pytest.approx(np.mean([c.objective(result.x) for c in clients]))


@pytest.mark.parametrize("sampling", ["full", "uniform"])
def test_fedog_solves_a_game_that_is_not_monotone(sampling):
    matrix = np.array([[-0.05, 1.0], [-1.0, -0.05]])
    offsets = np.array([[1.0, 2.0], [3.0, 0.0], [-1.0, 1.0]])
    result = solve(Federated([Affine(matrix, b) for b in offsets]), "fedog", sampling=sampling)
    assert result.converged
    assert_allclose(matrix @ result.x, [-1, -1], atol=1e-7)


@pytest.mark.parametrize("method", [FedOG(), FedAvg(local_steps=1)])
def test_an_automatic_step_backs_off_where_the_operator_gets_steeper(method):
    clients = [lambda x, c=c: x + 19 * np.maximum(x - 1, 0) - c for c in (2.0, 4.0)]
    result = solve(Federated(clients, 1), method, sampling="full")
    assert result.converged
    assert result.x == pytest.approx([22 / 20])


def test_a_given_step_that_is_too_long_ends_as_diverged():
    problem = federated_minimax(6, clients=3)
    assert solve(problem, FedAvg(step=10.0)).status == "diverged"
    assert solve(problem, FedOG(forward_step=10.0, step=1.0)).status == "diverged"


def test_fedavg_does_not_favour_small_clients():
    problem = Federated([lambda x: x, lambda x: x - 1], 1, weights=[1, 9])
    result = solve(problem, FedAvg(step=0.01, local_steps=1), tol=0, max_iterations=2000)
    assert result.x == pytest.approx([0.9], abs=0.03)
    short = solve(problem, FedAvg(step=0.01, local_steps=1), max_iterations=20)
    assert short.status == "max_iterations"
    assert "use acfeddr" in short.notes[0]


def test_the_answer_stays_long_after_it_is_reached():
    problem = federated_logistic(samples(), clients=3, l2=0.01)
    for method in (None, AcFedDR()):
        assert solve(problem, method, tol=0, max_passes=600).history["residual"][300:].max() < 1e-12
