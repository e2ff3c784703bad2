"""A worker's clients in one batch, and a server that shares their device."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine, problems
from rayrbc.core.arrays import dense
from rayrbc.core.cuda import CudaDevice
from rayrbc.forms.federated.block_diagonal import BlockDiagonal
from rayrbc.linalg.device_matrix import DeviceMatrix
from tests.gpu.agreement import CUDA, assert_same_answer
from tests.gpu.metering import traffic
from tests.gpu.problems import CLASSES, DENSE, LABELS, PROBLEMS, TALL


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("sizes", [(8, 8, 8), (9, 9, 8), (61, 1, 14), (1, 1, 2)])
@pytest.mark.parametrize(("clients", "outputs"), [([0, 1, 2], 1), ([0, 1, 2], 3), ([0, 2], 3)])
def test_each_client_has_columns_of_its_own(layout, sizes, clients, outputs, meter):
    rng, device, bounds = np.random.default_rng(0), CudaDevice(), np.cumsum([0, *sizes])
    samples = rng.standard_normal((sum(sizes), 5)) * (rng.random((sum(sizes), 5)) < 0.7)
    whole = scipy.linalg.block_diag(*(samples[bounds[i] : bounds[i + 1]] for i in clients))
    matrix = BlockDiagonal.of(DeviceMatrix(layout(samples), device), bounds, np.array(clients))
    slopes, points = (rng.standard_normal((length, outputs)) for length in whole.shape)
    scores = matrix.scores(device.put(points.reshape(len(clients), -1)))
    assert_allclose(scores.get(), whole @ points)
    for power in (1, 2):
        sums = matrix.sums(device.put(slopes), squared=power == 2)
        assert_allclose(sums.get(), (whole.T**power @ slopes).reshape(len(clients), -1))


@pytest.mark.parametrize("features", [DENSE[:, :9], TALL[:600, :9]], ids=["dense", "sparse"])
def test_the_judge_sees_the_clients_samples(features, meter):
    group = problems.federated_logistic((features, LABELS), clients=7).client_group(range(7))
    group.load(device := CudaDevice())
    rows, host = group.part_of_model(600)[0], dense(group.holdings.features)
    which, weights = np.array([1, 4, 5]), np.linspace(1, 2, 600)
    for centres in (None, host[0]):
        columns, expected = (
            (rows, host) if centres is None else (rows.centred(centres), host - centres)
        )
        assert_allclose(columns.apply(host[1]).get(), expected @ host[1], atol=1e-12)
        assert_allclose(columns.adjoint(weights).get(), weights @ expected)
        assert_allclose(columns.weighted_squares(device.put(weights)), weights @ expected**2)
        assert_allclose(dense(columns.select(which)), expected[:, which])
        assert_allclose(dense(columns.window(which, slice(5, 50))), expected[5:50, which])
        slabs = [slab.get().T for _, slab in columns.slabs(which)]
        assert_allclose(np.vstack(slabs), expected[:, which])


@pytest.mark.parametrize("method", [None, "acfeddr", "fedog"])
@pytest.mark.parametrize("sampling", ["full", "nice"])
def test_a_stack_of_games_takes_the_hosts_steps(method, sampling, meter):
    problem = problems.federated_minimax(8, clients=17, simplices=True)
    options = {"sampling": sampling, "tol": 0, "max_passes": 7}
    found = rayrbc.solve(problem, method, engine=CUDA, **options)
    assert_allclose(found.x, rayrbc.solve(problem, method, **options).x, atol=1e-8)


def test_the_launches_of_a_round_hardly_grow_with_the_clients(meter):
    few, many = (
        traffic(meter, problems.federated_minimax(8, clients=count), tol=0, max_passes=10)
        for count in (8, 64)
    )
    assert many.in_rounds["launches"] <= 1.1 * few.in_rounds["launches"]


def test_a_users_proximal_map_keeps_the_server_on_the_host(meter):
    def prox(x, step):
        return np.array([min(entry, 1.5) for entry in np.asarray(x)])

    problem = problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=2, prox=prox)
    assert_allclose(rayrbc.solve(problem, engine=CUDA).x, 1.5)


@pytest.mark.parametrize("name", ["federated_logistic", "federated_minimax"])
def test_resuming_between_reviews_is_exact(name, meter, tmp_path):
    problem, options = PROBLEMS[name]()[0], {"engine": CUDA, "tol": 0}
    for rounds in (5, 7, 14):
        resumed = {"checkpoint": tmp_path, "resume": rounds > 5, "max_iterations": rounds}
        found = rayrbc.solve(problem, **resumed, **options)
    assert_array_equal(found.x, rayrbc.solve(problem, max_iterations=14, **options).x)


FAR = DENSE[:, :12] + 100 * (np.arange(12) % 2)
SPARSE_AND_FAR = scipy.sparse.hstack([TALL[:600, :30], FAR[:, 1:2]])


@pytest.mark.parametrize(
    ("make", "data", "kind"),
    [
        (problems.federated_logistic, (FAR, CLASSES), "local"),
        (problems.federated_logistic, (SPARSE_AND_FAR, CLASSES), "local"),
        (problems.federated_logistic, (TALL[:600, :30], LABELS), "simulated"),
        (problems.federated_least_squares, (FAR, LABELS + 50), "simulated"),
    ],
)
def test_centred_and_penalised_models_on_two_workers(make, data, kind, meter):
    problem = make(
        data, clients=5, partition="dirichlet", concentration=3, l1=0.002, intercept=True
    )
    on_host, engine = rayrbc.solve(problem), Engine(kind, 2, device="cuda")
    assert_same_answer(rayrbc.solve(problem, engine=engine), on_host)
    assert_same_answer(rayrbc.solve(problem, engine=engine, start=on_host), on_host)


def test_a_method_that_does_not_centre_keeps_its_own_columns(meter):
    problem = problems.federated_logistic((FAR, LABELS), clients=4, intercept=True)
    options = {"sampling": "full", "tol": 0, "max_passes": 3}
    found = rayrbc.solve(problem, "fedavg", engine=CUDA, **options)
    on_host = rayrbc.solve(problem, "fedavg", **options)
    assert_allclose(found.x, on_host.x, atol=1e-12)
    assert_allclose(found.history["objective"], on_host.history["objective"])


def test_a_jump_along_dependent_columns_counts_its_rounds(meter):
    features = np.c_[DENSE[:, :6], DENSE[:, 0] + 1e-5 * DENSE[:, 7]]
    problem = problems.federated_least_squares((features, LABELS), clients=3)
    found, on_host = rayrbc.solve(problem, engine=CUDA), rayrbc.solve(problem)
    assert_same_answer(found, on_host)
    extra = [one.summary["rounds"] - one.iterations for one in (found, on_host)]
    assert extra[0] == pytest.approx(extra[1], abs=3)
