"""Under `cuda`, every problem finds the host's answer, in little memory and with few waits."""

import gc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from ray import cloudpickle
from threadpoolctl import threadpool_limits

import rayrbc
from rayrbc import InputError, problems
from tests.gpu.agreement import CUDA, assert_same_answer, tolerance
from tests.gpu.metering import metered
from tests.gpu.problems import DENSE, LABELS, PROBLEMS, SPARSE, SYSTEM, TALL, size_of

SYNCS = 10


def times_the_data(name):
    """The data of `deblur` are one picture, and so is each vector of its method."""
    return 30 if name == "deblur" else 3


def room_for_a_transpose(name):
    return "sparse" in name or name in ("poisson", "tomography", "program")


def room(name, size, result):
    """In bytes. The 60 vectors for each of ten federated clients can outweigh few samples."""
    with_vectors = 2 * size + 60 * 10 * result.x.nbytes if "federated_l" in name else 0
    return max(times_the_data(name) * size, with_vectors)


def test_every_problem_is_covered_or_refused(meter):
    offered = {file.stem for file in (Path(__file__).parents[2] / "conf" / "problem").iterdir()}
    assert offered - {name.split()[-1] for name in PROBLEMS} == {"grid", "federated_network"}
    hinge = problems.svm(([[1.0], [-1.0]], [0, 1]))
    for refused in [(problems.grid(), None), (hinge, "sdca")]:
        with pytest.raises(InputError, match=r"engine\.device=cpu"):
            rayrbc.solve(*refused, engine=CUDA)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_defaults_find_the_hosts_answer_within_the_limits(name, meter):
    problem, size = PROBLEMS[name]()
    cost = metered(meter, problem, tol=tolerance(name))
    assert_same_answer(cost.result, rayrbc.solve(problem, engine="local", tol=tolerance(name)))
    assert cost.syncs <= SYNCS * max(cost.result.iterations, cost.newton_steps)
    assert cost.peak <= room(name, size, cost.result) + room_for_a_transpose(name) * size


@pytest.mark.parametrize("name", PROBLEMS)
def test_memory_does_not_grow_and_is_given_back(name, meter, monkeypatch):
    monkeypatch.setattr("cupy.cuda.runtime.memGetInfo", lambda: (0, 0))  # no room for a transpose
    problem, size = PROBLEMS[name]()
    gc.collect()
    before, rounds = meter.counts["bytes"], 200 if " " in name else 1000
    if problem.method_for(1, 1, True) == "newton":
        rounds = 20  # each is a whole step, and a byte that any of them kept would show
    with threadpool_limits(1):  # on arrays this small, BLAS's threads only wait for each other
        cost = metered(meter, problem, tol=0, max_iterations=rounds, max_passes=np.inf)
    early = max(held for at, held in cost.held.items() if at <= rounds / 2)
    assert cost.result.iterations == rounds
    assert 0 < max(cost.held.values()) == early
    assert cost.peak <= room(name, size, cost.result)
    gc.collect()
    assert meter.counts["bytes"] - before <= 32  # a proximal map keeps its four numbers
    assert b"cupy" not in cloudpickle.dumps(problem)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_centring_leaves_federated_clients_no_further_copy(is_sparse, meter):
    features = scipy.sparse.vstack([TALL] * 5, "csr") if is_sparse else np.tile(DENSE, (5, 1)) + 1e3
    samples = features, 1e4 + np.resize(LABELS, features.shape[0])
    problem = problems.federated_least_squares(samples, clients=7, intercept=True)
    cost = metered(meter, problem, tol=0, max_iterations=3)
    assert cost.peak <= (3 + is_sparse) * size_of(features)


@pytest.mark.parametrize(("method", "workers"), [("rbcd", 1), ("rbcd", 2), ("arbcd", 1)])
def test_the_default_blocks_are_few_and_wide(method, workers, meter):
    problem = problems.lasso((SPARSE, LABELS), l1=0.003)
    engine = rayrbc.Engine("local", workers, device="cuda")
    cost = metered(meter, problem, method, engine=engine, tol=0, max_passes=10)
    assert problem.blocks == 600
    assert f"problem.blocks={4 * workers}" in " ".join(cost.result.notes)
    assert cost.syncs < problem.blocks


def test_named_blocks_and_steps_keep_their_meaning(meter):
    few = {"tol": 0, "max_iterations": 30, "sampling": "uniform"}
    for problem, method, options in [
        (problems.lasso((DENSE, LABELS), l1=0.01, blocks=30), None, {}),
        (problems.lasso((DENSE, LABELS), l1=0.01), rayrbc.methods.RBCD(constants=2.0), {}),
        (problems.lasso((DENSE, LABELS), l1=0.01), None, few),
    ]:
        options = {"tol": 0, "max_passes": 1} | options
        found = rayrbc.solve(problem, method, engine=CUDA, **options)
        np.testing.assert_allclose(found.x, rayrbc.solve(problem, method, **options).x, atol=1e-9)
        assert any("slow on a GPU" in note for note in found.notes) == (problem.blocks == 120)


def test_a_sparse_operator_is_held_once_whichever_rows_are_drawn(meter):
    problem = problems.affine(SYSTEM, np.ones(600), blocks=40)
    options = {"sampling": "nice", "tol": 0, "max_iterations": 1500}
    cost = metered(meter, problem, "rcog", **options)
    assert cost.peak <= 1.2 * size_of(SYSTEM)
    np.testing.assert_allclose(cost.result.x, rayrbc.solve(problem, "rcog", **options).x)


@pytest.mark.parametrize("sampling", ["full", "nice"])
@pytest.mark.parametrize("clients", [10, 40])
def test_the_waits_of_a_newton_step_do_not_depend_on_the_clients(clients, sampling, meter):
    skewed = {"clients": clients, "partition": "dirichlet", "intercept": True}
    problem = problems.federated_logistic((DENSE[:, :20] + 30, LABELS), l2=0.01, **skewed)
    options = {"sampling": sampling, "tol": 0, "max_passes": 6}
    cost = metered(meter, problem, **options)
    assert cost.syncs <= SYNCS * cost.newton_steps
    np.testing.assert_allclose(cost.result.x, rayrbc.solve(problem, **options).x, atol=1e-6)


def test_a_users_clients_move_in_lockstep(meter):
    clients = [lambda x, demand=demand: x**3 + x - demand for demand in range(21)]
    cost = metered(meter, problems.Federated(clients, dimension=5))
    assert cost.syncs <= SYNCS * cost.newton_steps
    np.testing.assert_allclose(cost.result.x, 2, rtol=1e-5)


@pytest.mark.parametrize("name", ["nmf", "sparse federated_logistic", "sparse constrained"])
def test_a_checkpoint_moves_between_device_and_host(name, meter, tmp_path):
    problem, options = PROBLEMS[name]()[0], {"tol": 0, "checkpoint": tmp_path}
    for rounds, engine in [(4, CUDA), (8, "local"), (12, CUDA)]:
        moved = rayrbc.solve(
            problem, engine=engine, max_iterations=rounds, resume=rounds > 4, **options
        )
    straight = rayrbc.solve(problem, engine=CUDA, tol=0, max_iterations=12)
    np.testing.assert_allclose(moved.x, straight.x, atol=1e-7)


@pytest.mark.parametrize(("dimension", "is_small"), [(200, True), (1200, False)])
def test_a_run_says_when_it_is_too_small_to_gain(dimension, is_small, meter):
    result = rayrbc.solve(problems.minimax(dimension), engine=CUDA, tol=0, max_passes=1)
    assert any("too small to gain" in note for note in result.notes) == is_small


def test_whoever_asks_for_a_gpu_is_not_sent_to_the_cpu():
    with pytest.raises(InputError, match="Did you mean 'cuda'"):
        rayrbc.Engine(device="gpu")
