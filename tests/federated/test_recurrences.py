"""Iterate by iterate, the federated methods are the root finders on a consensus residual."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rayrbc import Engine, prox, solve
from rayrbc.core.arrays import Device
from rayrbc.methods import ARBC, ARCOG, RCFA, RCOG, AcFedDR, FedAvg, FedOG, FedProx, Scaffold
from rayrbc.operators import Affine, Function
from rayrbc.problems import Equation, Federated
from rayrbc.samplings import Full, Importance, Independent, Nice, Sets, Shuffle, Uniform
from rayrbc.samplings.stream import Sampler
from tests.federated.cases import games, skewed_logistic
from tests.support import drawn_rounds, iterates

N, P, ROUNDS = 4, 3, 60
MATRICES, OFFSETS = games(N, P)
SIZES = np.array([1.0, 4.0, 2.0, 3.0])
WEIGHTS = SIZES / SIZES.sum()
T = prox.L1(0.05)
PROBLEM = Federated(list(map(Affine, MATRICES, OFFSETS)), prox=T, weights=SIZES)

samplings = pytest.mark.parametrize(
    "sampling",
    [
        Uniform(),
        Shuffle(),
        Importance([1, 2, 3, 4]),
        Nice(2),
        Independent(0.3),
        Full(),
        Sets([[0, 1], [1, 2, 3]], [0.3, 0.7]),
    ],
    ids=lambda sampling: type(sampling).__name__,
)


def G(rows):
    return np.matvec(MATRICES, np.broadcast_to(rows, (N, P))) + OFFSETS


def gaps(u, beta):
    point = T(WEIGHTS @ u, beta)
    shifted = (2 * point - u - beta * OFFSETS)[..., None]
    return point - np.linalg.solve(np.eye(P) + beta * MATRICES, shifted)[..., 0]


def lipschitz_constants():
    """As the clients estimate them."""
    group = PROBLEM.client_group(range(N))
    group.load(Device())
    return group.sizes(np.zeros(P), T)[1]


def on_consensus(residual, method, sampling, rounds=ROUNDS):
    """A root finder's iterates, each with a row for each client."""
    operator = Function(lambda x: residual(x.reshape(N, P)).ravel(), N * P)
    found = iterates(Equation(operator, blocks=N), method, rounds, sampling=sampling)
    return found.reshape(-1, N, P)


@samplings
@pytest.mark.parametrize("optimism", [0.6, None])
def test_fedog_is_rcog_on_the_forward_backward_forward_residual(sampling, optimism):
    forward = 0.1

    def consensus(x):
        return T(WEIGHTS @ (x - forward * G(x)), forward)

    def residual(x):
        return x - consensus(x) - forward * (G(x) - G(consensus(x)))

    expected = on_consensus(residual, RCOG(step=0.1, optimism=optimism), sampling)
    method = FedOG(forward_step=forward, step=0.1, optimism=optimism)
    found = iterates(PROBLEM, method, ROUNDS, sampling=sampling)
    assert np.ptp(found, axis=0).max() > 0.005
    assert_allclose(found, list(map(consensus, expected)), rtol=0, atol=1e-13)


def assert_same_splitting(schedule, root_finder, sampling, rounds=ROUNDS):
    beta, relaxation = 0.7, 1.3

    def residual(u):
        return gaps(u, beta) / beta

    step = relaxation * beta * Sampler(sampling, N, 0).marginals.min()
    expected = on_consensus(residual, root_finder(step), sampling, rounds)
    method = AcFedDR(
        schedule=schedule, resolvent_step=beta, relaxation=relaxation, damping=4, restart=False
    )
    found = iterates(PROBLEM, method, rounds, sampling=sampling)
    assert np.ptp(found, axis=0).max() > 0.005
    assert_allclose(found, [T(WEIGHTS @ u, beta) for u in expected], rtol=0, atol=1e-12)


@samplings
@pytest.mark.parametrize(("schedule", "root_finder"), [("arcog", ARCOG), ("arbc", ARBC)])
def test_acfeddr_is_its_root_finder_on_the_douglas_rachford_residual(
    schedule, root_finder, sampling
):
    assert_same_splitting(schedule, lambda step: root_finder(step=step, damping=4), sampling)


def test_the_lazy_form_keeps_its_digits_in_a_long_run():
    assert_same_splitting("arcog", lambda step: ARCOG(step=step, damping=4), Uniform(), 1500)


@pytest.mark.parametrize("sampling", [Nice(2), Full()])
def test_without_momentum_it_is_rcfa(sampling):
    assert_same_splitting("none", lambda step: RCFA(step=step), sampling)


def first_passes(method, sampling):
    """The points before a review adapts anything, on two workers."""
    rounds = Sampler(sampling, N, 0).rounds_per_pass * 4
    return iterates(PROBLEM, method, rounds, sampling=sampling, engine=Engine("local", 2))


@pytest.mark.parametrize("sampling", [Full(), Uniform()])
def test_by_its_name_alone_acfeddr_is_the_papers_recurrence(sampling):
    found = first_passes("acfeddr", sampling)
    beta, r = 3 / (WEIGHTS @ lipschitz_constants()), 50
    u = before = np.zeros((N, P))
    expected = [np.zeros(P)]
    for k, active in enumerate(drawn_rounds(sampling, N, len(found) - 1)):
        theta, eta = k / (k + r + 2), (k + r) / (k + r + 2)
        step = 1.5 * (eta * gaps(u, beta) - theta * gaps(before, beta))
        u, before = u + theta * (u - before) - np.isin(range(N), active)[:, None] * step, u
        expected.append(T(WEIGHTS @ u, beta))
    assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("sampling", [Full(), Uniform()])
def test_by_its_name_alone_fedog_is_the_papers_recurrence(sampling):
    found, forward = first_passes("fedog", sampling), 0.7 / lipschitz_constants().max()
    x, expected = np.zeros((N, P)), []
    for active in drawn_rounds(sampling, N, len(found)):
        expected.append(point := T(WEIGHTS @ (x - forward * G(x)), forward))
        x[active] -= 1.1 * (x - point - forward * (G(x) - G(point)))[active]
    assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_by_its_name_alone_fedavg_takes_five_local_steps():
    found, step = first_passes("fedavg", Full()), 1 / lipschitz_constants().max()
    expected = [np.zeros(P)]
    for _ in found[1:]:
        local = expected[-1]
        for _ in range(5):
            local = local - step * G(local)
        expected.append(T(WEIGHTS @ local, 5 * step))
    assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_fedavg_averages_the_local_steps_of_the_active_clients():
    x, expected = np.zeros(P), [np.zeros(P)]
    for active in drawn_rounds(Nice(2), N, ROUNDS):
        local = x
        for _ in range(3):
            local = local - 0.05 * G(local)
        x = local[active].mean(axis=0)
        expected.append(x)
    problem = Federated(list(map(Affine, MATRICES, OFFSETS)))
    found = iterates(problem, FedAvg(step=0.05, local_steps=3), ROUNDS, sampling=Nice(2))
    assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_fedprox_pulls_the_local_steps_back():
    x, expected = np.zeros(P), [np.zeros(P)]
    for active in drawn_rounds(Nice(2), N, ROUNDS):
        local = x
        for _ in range(3):
            local = local - 0.05 * (G(local) + 2.0 * (local - x))
        expected.append(x := local[active].mean(axis=0))
    problem = Federated(list(map(Affine, MATRICES, OFFSETS)))
    found = iterates(problem, FedProx(step=0.05, local_steps=3, mu=2.0), ROUNDS, sampling=Nice(2))
    assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_scaffold_is_its_papers_algorithm_with_option_two():
    x, c, own, expected = np.zeros(P), np.zeros(P), np.zeros((N, P)), [np.zeros(P)]
    for active in drawn_rounds(Nice(2), N, ROUNDS):
        y = x
        for _ in range(3):
            y = y - 0.05 * (G(y) - own + c)
        renewed = (own - c + (x - y) / (3 * 0.05))[active]
        c, own[active] = c + (renewed - own[active]).sum(axis=0) / N, renewed
        expected.append(x := y[active].mean(axis=0))
    problem = Federated(list(map(Affine, MATRICES, OFFSETS)))
    found = iterates(problem, Scaffold(step=0.05, local_steps=3), ROUNDS, sampling=Nice(2))
    assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_scaffold_reaches_the_solution_under_a_proximal_map_where_fedprox_drifts():
    problem = skewed_logistic()
    found, drifting = (solve(problem, name, tol=1e-8) for name in ("scaffold", "fedprox"))
    assert (found.status, drifting.status) == ("converged", "stalled")
    assert "FedProx settles near the solution" in drifting.notes[0]
    assert_allclose(found.x, solve(problem).x, atol=1e-3)


def test_fedavg_with_one_local_step_is_forward_backward():
    expected = [np.zeros(P)]
    for _ in range(ROUNDS):
        expected.append(T(expected[-1] - 0.1 * WEIGHTS @ G(expected[-1]), 0.1))
    found = iterates(PROBLEM, FedAvg(step=0.1, local_steps=1), ROUNDS, sampling=Full())
    assert_allclose(found, expected, rtol=0, atol=1e-13)
