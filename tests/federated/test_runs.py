"""A run does not depend on workers, engine, device or pauses, and counts what it sends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.engines.team import LocalTeam
from rayrbc.forms.federated.kernels import shared_out
from rayrbc.forms.federated.rounds import FederatedServer, FederatedShard
from rayrbc.linalg import threads
from rayrbc.methods import AcFedDR, AndersonFedDR, FedAvg, FedDR, FedOG, SecantFedDR
from rayrbc.problems import Federated, federated_logistic, federated_minimax
from rayrbc.problems.federated import model
from rayrbc.run.arrangement import default_method
from rayrbc.run.solver import sampling_named
from rayrbc.samplings import Nice
from tests.federated.cases import RUNS, samples, skewed_logistic
from tests.support import StrictDevice, drawn_rounds, needs_gpu

runs = pytest.mark.parametrize(("method", "sampling"), RUNS)
TRAFFIC = ("rounds", "client_updates", "client_requests", "bytes_sent", "monitoring_bytes")


def run(problem, method, sampling, passes=16, workers=1, device="cpu", **options):
    engine = Engine("local", workers=workers, device=device)
    return rayrbc.solve(
        problem, method, sampling=sampling, engine=engine, tol=0, max_passes=passes, **options
    )


def assert_same(result, other):
    assert_array_equal(result.x, other.x)
    assert [result.summary[name] for name in TRAFFIC] == [other.summary[name] for name in TRAFFIC]


@runs
def test_workers_and_extra_records_change_nothing(method, sampling):
    problem = skewed_logistic()
    alone = run(problem, method, sampling)
    assert alone.history["objective"].min() < alone.history["objective"][0]
    assert_same(alone, run(problem, method, sampling, workers=2, record_every=1))
    assert_same(alone, run(problem, method, sampling, workers=3))


@runs
def test_a_resumed_run_on_other_workers_is_the_undisturbed_one(method, sampling, tmp_path):
    run(skewed_logistic(), method, sampling, passes=7.5, workers=2, checkpoint=tmp_path)
    resumed = run(skewed_logistic(), method, sampling, workers=3, checkpoint=tmp_path, resume=True)
    assert_same(resumed, run(skewed_logistic(), method, sampling))


def test_a_checkpoint_of_another_split_is_refused(tmp_path):
    run(skewed_logistic(), "acfeddr", "full", passes=2, checkpoint=tmp_path)
    with pytest.raises(InputError, match="problem"):
        run(skewed_logistic(seed=1), "acfeddr", "full", checkpoint=tmp_path, resume=True)


@pytest.fixture
def _exact_solves(monkeypatch):
    """The two forms round differently, so they agree as far as the local solves go."""
    for kind in (FedDR, AndersonFedDR):
        monkeypatch.setattr(kind, "accuracy", 1e-12)


@runs
@pytest.mark.usefixtures("_exact_solves")
def test_the_array_path_equals_the_compiled_one(method, sampling, monkeypatch):
    compiled = run(skewed_logistic(clients=3), method, sampling, passes=6)
    strict = run(skewed_logistic(clients=3), method, sampling, 6, 2, StrictDevice())
    monkeypatch.setattr(model, "ENTRIES_KEPT_DENSE", 0)
    dense = run(skewed_logistic(clients=3), method, sampling, passes=6)
    for other in (strict, dense):
        assert_allclose(other.x, compiled.x, rtol=0, atol=1e-9)
        assert other.objective == pytest.approx(compiled.objective, abs=1e-10)


def test_a_game_resumes_on_a_device(tmp_path):
    problem = federated_minimax(6, clients=2, simplices=True)
    options = {"device": StrictDevice(), "checkpoint": tmp_path}
    run(problem, None, "full", passes=3, **options)
    assert run(problem, None, "full", passes=30, resume=True, **options).residual < 1e-6


@needs_gpu
@runs
@pytest.mark.usefixtures("_exact_solves")
def test_a_gpu_equals_the_host(method, sampling):
    on_gpu = run(skewed_logistic(), method, sampling, passes=6, device="cuda")
    assert_allclose(on_gpu.x, run(skewed_logistic(), method, sampling, passes=6).x, atol=1e-8)


@pytest.mark.parametrize("method", [AndersonFedDR(), SecantFedDR(), AcFedDR(), FedOG()])
def test_a_warm_start_at_the_solution_stays_there(method):
    solution = rayrbc.solve(skewed_logistic(), tol=1e-12)
    warm = run(skewed_logistic(), method, "full", start=solution)
    assert warm.history["residual"].max() < 1e-10


def test_the_gradient_norm_is_relative_to_that_at_zero():
    X, y = samples()
    result = run(federated_logistic((X, y)), "fedavg", "full", passes=2, start=np.ones(6))
    gradients = [X.T @ (y / (1 + np.exp(y * (X @ w)))) for w in (result.x, np.zeros(6))]
    expected = np.divide(*map(np.linalg.norm, gradients))
    assert result.history["gradient_norm"][-1] == pytest.approx(expected)
    with pytest.raises(InputError, match="5 entries, but 6"):
        rayrbc.solve(federated_logistic((X, y)), start=np.ones(5))


@runs
def test_inputs_may_be_read_only(method, sampling):
    X, y, start = *samples(), np.ones(6)
    for array in (X, y, start):
        array.flags.writeable = False
    problem = federated_logistic([(X[:50], y[:50]), (X[50:], y[50:])], l2=0.1)
    first, second = (run(problem, method, sampling, start=start) for _ in range(2))
    assert_same(first, second)


@pytest.mark.parametrize("sampling", ["full", "nice", "uniform"])
@pytest.mark.parametrize("workers", [2, 5])
@pytest.mark.parametrize("method", ["feddr", "feddr_secant"])
def test_asynchronous_runs_converge_with_uneven_delays(method, sampling, workers, monkeypatch):
    def newest_first(team, worker=None, receive=LocalTeam.receive):
        return receive(team, list(team._open)[-1] if worker is None else worker)

    monkeypatch.setattr(LocalTeam, "receive", newest_first)
    engine = Engine("local", workers=workers, mode="async")
    for problem in (skewed_logistic(), federated_minimax(6, clients=5)):
        result = rayrbc.solve(problem, method, sampling=sampling, engine=engine)
        assert result.converged
        assert result.history["staleness_max"].max() >= workers - 1
        assert_allclose(result.x, rayrbc.solve(problem).x, atol=1e-6)


def test_async_takes_about_as_few_trips_as_sync_over_a_long_way(monkeypatch):
    """On a simulated clock that latency dominates, the seconds count the trips."""
    monkeypatch.setattr("rayrbc.run.loop.LONGEST_STRETCH", 1e9)
    for problem in (skewed_logistic(), federated_minimax(6, clients=5)):
        synchronous, asynchronous = (
            rayrbc.solve(problem, engine=Engine("simulated", 3, mode=mode, latency=1000))
            for mode in ("sync", "async")
        )
        assert asynchronous.converged
        assert_allclose(asynchronous.x, synchronous.x, atol=1e-5)
        assert asynchronous.seconds < 1.25 * synchronous.seconds


def test_the_best_point_is_the_measured_one_though_replies_arrive_meanwhile(monkeypatch):
    ask, keep_best, servers, reviewed, kept = (
        FederatedShard.ask_group,
        FederatedServer.keep_best,
        [],
        [],
        [],
    )

    def ask_group(shard, question, arguments):
        if question == "totals" and servers:
            reviewed.append(arguments[0])
            servers[0].shared.x = servers[0].shared.x + 1e-3
        return ask(shard, question, arguments)

    def keeping(server):
        keep_best(server)
        servers.append(server)
        kept.append(server.best)

    monkeypatch.setattr(FederatedShard, "ask_group", ask_group)
    monkeypatch.setattr(FederatedServer, "keep_best", keeping)
    run(federated_minimax(6, clients=3), "feddr", "full", passes=2)
    assert_array_equal(kept[1:], reviewed)


@pytest.mark.parametrize(
    "method",
    [AcFedDR(), AcFedDR(schedule="anderson"), AndersonFedDR(), FedOG(), FedAvg()],
)
def test_other_methods_refuse_to_run_asynchronously(method):
    with pytest.raises(InputError, match="feddr, or"):
        rayrbc.solve(skewed_logistic(), method, engine=Engine("ray", mode="async"))


@pytest.mark.parametrize(
    ("name", "schedule", "sampling", "mode"),
    [
        ("feddr_anderson", "anderson", "full", "sync"),
        ("feddr_secant", "secant", "importance", "sync"),
        ("feddr_secant", "secant", "full", "async"),
    ],
)
def test_the_default_has_its_own_name_and_is_still_a_schedule(name, schedule, sampling, mode):
    problem, engine = skewed_logistic(), Engine("local", 2, mode=mode)
    assert default_method(problem, engine, sampling_named(sampling)) == name
    assert default_method(problem, engine, None, ["schedule"]) == "acfeddr"
    options = {"sampling": sampling, "engine": engine, "tol": 0, "max_passes": 3}
    default = rayrbc.solve(problem, **options)
    scheduled = rayrbc.solve(problem, AcFedDR(schedule=schedule), **options)
    assert_same(default, scheduled)
    assert default.algorithm == scheduled.algorithm == name


def test_a_users_method_has_the_columns_of_the_built_in_one_with_its_iterates():
    class Descent(rayrbc.BlockMethod):
        def announce(self, problem, shared):
            return shared.x, 0.1

        def update(self, block, own, message):
            return block.weight * message[1] * block.evaluate(message[0])

        def absorb(self, problem, shared, replies):
            shared.x = problem.prox(shared.x - sum(replies), 0.1)

    methods = Descent(), FedAvg(step=0.1, local_steps=1)
    own, built_in = (run(skewed_logistic(), one, "full", workers=2).history for one in methods)
    assert own.keys() == built_in.keys()
    for column in ("residual", "objective", "gradient_norm", *TRAFFIC):
        assert_allclose(own[column], built_in[column], rtol=1e-9)


def test_a_method_cannot_do_without_the_server():
    class Summed(FedAvg):
        replies_add_up = True

    with pytest.raises(InputError, match="one by one"):
        rayrbc.solve(skewed_logistic(), Summed())


@runs
def test_it_is_the_same_run_when_all_is_pickled(method, sampling):
    options = {"sampling": sampling, "tol": 0, "max_passes": 7}
    remote = rayrbc.solve(skewed_logistic(), method, engine=Engine("simulated", 3), **options)
    assert_same(remote, run(skewed_logistic(), method, sampling, passes=7))


def test_traffic_of_fedavg_by_hand():
    result = run(federated_logistic(samples()), FedAvg(step=0.1), Nice(2), passes=3)
    per_update, per_review = 8 * (6 + 1 + 6), 10 * 8 * (6 + 6 + 1)
    assert [result.history[name][-1] for name in TRAFFIC] == [
        15,
        30,
        30,
        30 * per_update,
        3 * per_review,
    ]


def test_rounds_count_the_set_up_and_each_adaptation():
    adaptive = run(skewed_logistic(), FedDR(), "full", passes=14)
    assert_array_equal(adaptive.history["rounds"] - np.arange(15), [1] * 5 + [2] * 8 + [3] * 2)
    fixed = run(skewed_logistic(), FedDR(resolvent_step=1.0), "full", passes=14)
    assert fixed.summary["rounds"] == 14


@pytest.mark.parametrize("method", [SecantFedDR(), FedOG(optimism=0.5), FedAvg()])
def test_between_reviews_only_active_clients_are_evaluated(method):
    calls = []
    problem = Federated([lambda x, i=i: calls.append(i) or x - i for i in range(50)], 2)
    run(problem, method, Nice(2), passes=0.8, callback=lambda p: calls.append("row"))
    first, last = (at for at, call in enumerate(calls) if call == "row")
    between = calls[first + 1 : last - 50]  # the last row asks all 50 once
    assert set(between) == set(np.concatenate(drawn_rounds(Nice(2), 50, 20)))
    assert len(between) <= 20 * 2 * 10


@runs
@pytest.mark.parametrize("kept_dense", [0, 10**9])
def test_threads_change_nothing(method, sampling, kept_dense, monkeypatch):
    monkeypatch.setattr(threads, "WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(model, "ENTRIES_KEPT_DENSE", kept_dense)
    options = {"sampling": sampling, "tol": 0, "max_passes": 7}
    alone, shared = (
        rayrbc.solve(skewed_logistic(), method, engine=Engine("local", threads=count), **options)
        for count in (1, 2)
    )
    assert_same(alone, shared)
    assert_array_equal(alone.history["objective"], shared.history["objective"])


def test_threads_get_equal_work():
    work = np.array([1.0, 9.0, 2.0, 3.0, 3.0])
    assert np.bincount(shared_out(work, 2), work).tolist() == [9, 9]


def test_a_round_with_its_review_is_one_exchange(monkeypatch):
    asked, ask_each = [], LocalTeam.ask_each
    monkeypatch.setattr(LocalTeam, "tell_each", ask_each)
    monkeypatch.setattr(LocalTeam, "ask_each", lambda *call: asked.append(1) or ask_each(*call))
    counts = []
    for passes in (14, 24):
        asked.clear()
        run(skewed_logistic(), AndersonFedDR(restart=False), "full", passes, workers=2)
        counts.append(len(asked))
    assert counts[1] - counts[0] == 10
