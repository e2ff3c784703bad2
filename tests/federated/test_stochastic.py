"""Clients that draw minibatches train, repeat from the seed, and claim nothing."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.methods import FedAvg, FedBuff
from rayrbc.operators import Stochastic
from rayrbc.problems import Federated
from rayrbc.prox import Box
from rayrbc.run.checkpoint import CheckpointFolder
from rayrbc.run.identity import Identity
from rayrbc.samplings import Full, Nice
from tests.own.methods import Saga
from tests.support import StrictDevice, drawn_rounds, iterates

METHODS = ["fedavg", "fedprox", "scaffold", "feddr", "acfeddr", "fedog"]
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(4, 50, 3)) * np.array([1.0, 1.0, 2.0, 0.5])[:, None, None]
TARGETS = FEATURES @ [1.0, -2.0, 3.0] + 0.1 * RNG.normal(size=(4, 50))
ANSWER = np.linalg.lstsq(FEATURES.reshape(-1, 3), TARGETS.ravel())[0]


def regression(scale=1.0, calls=None, **options):
    def client(features, targets):
        def gradient(x, rng):
            if calls is not None:
                calls.append(1)
            rows = rng.choice(50, 8)
            return scale * features[rows].T @ (features[rows] @ x - targets[rows]) / 8

        return Stochastic(gradient, 3)

    return Federated(list(map(client, FEATURES, TARGETS)), **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_automatic_steps_suit_minibatches_in_any_units(method, scale):
    result = rayrbc.solve(regression(scale), method, max_passes=100 if method == "fedog" else 12)
    assert (result.status, result.notes) == ("max_passes", [])
    assert_allclose(result.x, ANSWER, atol=0.15)


@pytest.mark.parametrize("method", [*METHODS, Saga()])
def test_monitoring_workers_and_resuming_change_nothing(method, tmp_path):
    def run(rounds=15, **options):
        return rayrbc.solve(regression(), method, sampling="nice", max_iterations=rounds, **options)

    x = run().x
    assert_array_equal(run(record_every=1).x, x)
    assert_array_equal(run(engine=Engine("local", 3)).x, x)
    run(7, checkpoint=tmp_path)
    assert_array_equal(run(checkpoint=tmp_path, resume=True, engine=Engine("simulated", 2)).x, x)
    assert not np.array_equal(run(seed=1).x, x)


def test_each_client_round_and_step_has_draws_of_its_own():
    drawn = []
    client = Stochastic(lambda x, rng: drawn.append(rng.random()) or x, 1)

    def count(_):
        counts.append(len(drawn))

    counts, method = [], FedAvg(step=0.1, local_steps=2)
    rayrbc.solve(Federated([client] * 3), method, sampling="full", max_passes=4, callback=count)
    assert len(set(drawn[counts[0] :])) == len(drawn[counts[0] :]) == 4 * 3 * 2 + 3


def test_clients_are_monitored_only_as_often_as_asked():
    calls, method = [], FedAvg(step=0.01, local_steps=1)
    plain = rayrbc.solve(regression(calls=calls), method, max_iterations=40)
    unwatched = len(calls)
    watched = rayrbc.solve(regression(calls=calls), method, max_iterations=40, record_every=10)
    assert plain.history["iterations"].tolist() == [0, 40]
    assert watched.history["iterations"].tolist() == [0, 10, 20, 30, 40]
    assert len(calls) - 2 * unwatched == 3 * 4
    assert 2 * watched.summary["monitoring_bytes"] == 5 * plain.summary["monitoring_bytes"]


def test_the_step_shrinks_so_that_noise_averages_out():
    problem = Federated([Stochastic(lambda x, rng: x - 1 + rng.normal(size=200), 200)])
    method = FedAvg(local_steps=1)
    early, late = (rayrbc.solve(problem, method, max_passes=n).x - 1 for n in (20, 1000))
    assert np.linalg.norm(late) < np.linalg.norm(early) / 3


@pytest.mark.parametrize("method", [FedAvg, FedBuff])
def test_the_mean_is_over_the_active_clients(method):
    weights = np.array([1.0, 2.0, 3.0, 10.0])
    clients = [Stochastic(lambda x, rng, at=at: x - at, 1) for at in range(4)]
    found = iterates(Federated(clients, weights=weights), method(step=1.0), 5, sampling=Nice(2))
    means = [np.average(at, weights=weights[at]) for at in drawn_rounds(Nice(2), 4, 5)]
    assert_allclose(found[1:, 0], means)


def test_a_stiff_client_of_little_weight_stays_stable():
    def client(slope):
        return Stochastic(lambda x, rng: slope * (x - 1) + 0.01 * rng.normal(size=50), 50)

    clients = [*[client(1.0)] * 9, client(np.r_[100.0, np.ones(49)])]
    result = rayrbc.solve(Federated(clients, weights=[*[10] * 9, 1]), max_passes=20)
    assert_allclose(result.x, 1, atol=0.05)


@pytest.mark.parametrize("method", ["scaffold", "acfeddr"])
def test_constraints_hold(method):
    result = rayrbc.solve(regression(prox=Box(-5, 2)), method, max_passes=30)
    assert result.x[2] == 2
    rest = TARGETS.ravel() - 2 * FEATURES[..., 2].ravel()
    assert_allclose(
        result.x[:2], np.linalg.lstsq(FEATURES.reshape(-1, 3)[:, :2], rest)[0], atol=0.4
    )


def test_they_run_asynchronously():
    engine = Engine("local", 2, mode="async")
    assert_allclose(rayrbc.solve(regression(), engine=engine, max_passes=30).x, ANSWER, atol=0.15)


def test_a_run_with_given_delays_resumes_exactly(tmp_path):
    def run(rounds, **options):
        engine = Engine("simulated", 2, mode="async", delays=[1.0, 2.5])
        return rayrbc.solve(regression(), engine=engine, max_iterations=rounds, **options).x

    run(7, checkpoint=tmp_path)
    assert_array_equal(run(15, checkpoint=tmp_path, resume=True), run(15, record_every=2))


@pytest.mark.parametrize("method", ["scaffold", "acfeddr"])
def test_they_run_on_a_device(method):
    problem = Federated([Stochastic(lambda x, rng: x - rng.normal(1, 0.1), 2)] * 2)
    host, device = (
        rayrbc.solve(problem, method, max_passes=6, engine=Engine("local", device=device))
        for device in ("cpu", StrictDevice())
    )
    assert_allclose(device.x, host.x)


def test_no_point_passes_for_a_solution():
    problem = Federated([Stochastic(lambda x, rng: x - 1, 1)])
    assert not check_solution(problem, [1.0], tol=1e-2)
    with pytest.raises(InputError, match="give a budget"):
        rayrbc.solve(problem, tol=1e-2)


@pytest.mark.parametrize("method", ["feddr_anderson", "feddr_secant"])
def test_methods_that_extrapolate_refuse_them(method):
    with pytest.raises(InputError, match="cannot take stochastic"):
        rayrbc.solve(regression(), method)


def test_a_checkpoint_tells_five_steps_from_the_default(tmp_path):
    rayrbc.solve(regression(), FedAvg(local_steps=5), max_iterations=1, checkpoint=tmp_path)
    with pytest.raises(InputError, match="algorithm's settings"):
        rayrbc.solve(regression(), FedAvg(), checkpoint=tmp_path, resume=True)


def test_a_checkpoint_of_the_releases_takes_five_steps_for_the_default(tmp_path):
    problem = Federated([lambda x: x - 1], dimension=1)
    rayrbc.solve(problem, FedAvg(), sampling=Full(), max_iterations=1, checkpoint=tmp_path)
    stored = CheckpointFolder(tmp_path).load()
    released = replace(stored, snapshot=replace(stored.snapshot, format=2))
    runs = [Identity(problem, FedAvg(local_steps=n), Full(), 0, "sync") for n in (None, 5, 4)]
    assert [run.first_difference(released) is None for run in runs] == [True, True, False]


def test_only_a_review_of_your_own_is_run():
    class Reviewed(FedAvg):
        def review(self, problem, shared):
            shared.x = 0 * shared.x

    runs = [rayrbc.solve(regression(), one(), max_passes=3) for one in (FedAvg, Reviewed)]
    assert [len(run.history["iterations"]) for run in runs] == [2, 4]
    assert not runs[1].x.any()
