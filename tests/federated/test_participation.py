"""Rounds in which only some clients are active."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rayrbc import solve
from rayrbc.methods import AcFedDR, SecantFedDR, client_models, feddr_secant
from rayrbc.problems import federated_logistic
from rayrbc.samplings import Nice
from tests.federated.cases import games, skewed_logistic
from tests.support import data_file


def test_a_tenth_of_skewed_clients_costs_at_most_twice_the_work_of_all():
    options = {"clients": 50, "partition": "dirichlet", "l2": 1e-2, "intercept": True}
    problem = federated_logistic(data_file("tables/spam.csv"), **options)
    some, everyone = (solve(problem, sampling=chosen, tol=1e-6) for chosen in (Nice(5), "full"))
    assert some.converged
    for work in ("client_updates", "client_requests"):
        assert some.summary[work] <= 2 * everyone.summary[work]


def test_a_model_becomes_the_resolvent_of_an_affine_client(monkeypatch):
    monkeypatch.setattr(client_models, "RIDGE", 1e-7)
    (matrices, offsets), rng = games(4, 3), np.random.default_rng(0)
    models = client_models.ClientModels(4, 3)
    for points in rng.standard_normal((11, 4, 3)):
        models.note(np.arange(4), points, np.matvec(matrices, points) + offsets)
    steps, v = rng.uniform(0.1, 9, (4, 3)), rng.standard_normal((4, 3))
    z = models.resolvents(steps)(v)
    assert_allclose(z + steps * (np.matvec(matrices, z) + offsets), v, atol=1e-4)


def test_a_model_is_nonexpansive_whatever_the_answers():
    rng, models = np.random.default_rng(0), client_models.ClientModels(30, 3)
    for points, images in rng.standard_normal((5, 2, 30, 3)):
        models.note(np.arange(30), points, images)
    resolve, (v, w) = models.resolvents(np.ones((30, 3))), rng.standard_normal((2, 30, 3))
    reflected = 2 * (resolve(v) - resolve(w)) - (v - w)
    assert np.all(np.linalg.norm(reflected, axis=1) <= np.linalg.norm(v - w, axis=1) + 1e-12)


def test_without_rounds_on_models_it_is_feddr(monkeypatch):
    monkeypatch.setattr(feddr_secant, "MODEL_ROUNDS", 0)
    modelled, plain = (
        solve(skewed_logistic(), name, sampling=Nice(2), tol=0, max_passes=15)
        for name in ("feddr_secant", "feddr")
    )
    assert_allclose(modelled.x, plain.x, atol=1e-9)


@pytest.mark.parametrize("kind", [SecantFedDR, AcFedDR])
def test_requests_count_every_client_in_an_extra_round(kind):
    result = solve(
        skewed_logistic(), kind(restart=False), sampling=Nice(2), tol=0, max_iterations=9
    )
    assert result.summary["client_requests"] == 6 + 18


def test_a_duality_gap_that_wavers_costs_no_rounds_on_models():
    problem = federated_logistic(data_file("tables/spam.csv"), clients=50, l2=1e-3, intercept=True)
    assert solve(problem, sampling=Nice(5), max_passes=80).converged
