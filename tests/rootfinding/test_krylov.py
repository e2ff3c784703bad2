"""Linear systems of every kind, against their true residuals and SciPy's recurrences."""

import functools

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, gmres, spsolve

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.forms.equation import linear_system
from rayrbc.linalg import preconditioners, threads
from rayrbc.linalg.row_products import threaded_dot
from rayrbc.methods import krylov
from rayrbc.operators import Affine
from rayrbc.problems import Equation, affine, minimax
from rayrbc.prox import NonNegative
from rayrbc.solvers import portfolio
from tests.rootfinding.cases import game, laplacian, true_residual
from tests.support import StrictDevice, data_file, iterates, through_the_driver


def general_systems():
    rng, eye = np.random.default_rng(0), scipy.sparse.eye_array
    step = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(8, 8))
    slopes = scipy.sparse.hstack([scipy.sparse.kron(eye(8), step), scipy.sparse.kron(step, eye(8))])
    rows, columns = (scipy.sparse.diags_array(10 ** rng.uniform(-3, 3, 144)) for _ in range(2))

    def saddle(wind):
        flow = scipy.sparse.block_diag([laplacian(8, wind)] * 2)
        return scipy.sparse.block_array([[flow, slopes.T], [slopes, None]], format="csr")

    return {
        "strong convection": laplacian(12, 30),
        "indefinite": laplacian(12) - 3.7 * eye(144),
        "Stokes": saddle(0.0),
        "Oseen": saddle(0.7),
        "zero diagonal": laplacian(12, 0.3)[rng.permutation(144)],
        "badly scaled": rows @ laplacian(12, 0.3) @ columns,
        "dense": rng.normal(size=(60, 60)),
        "singular": laplacian(12) - scipy.sparse.diags_array(laplacian(12).sum(axis=1)),
    }


SYSTEMS = general_systems()


def offset_for(matrix):
    return matrix @ np.random.default_rng(1).normal(size=matrix.shape[0])


@pytest.mark.parametrize("blocks", [None, 5])
@pytest.mark.parametrize("name", SYSTEMS)
def test_general_systems(name, blocks):
    matrix, offset = SYSTEMS[name], offset_for(SYSTEMS[name])
    result = rayrbc.solve(affine(matrix, offset, blocks=blocks))
    assert (result.status, result.passes < 2000) == ("converged", True)
    assert true_residual(matrix, offset, result.x) <= 1e-8


@pytest.mark.parametrize("name", ["orsirr_1.mtx", "e05r0000.mtx.gz", "west0067.mtx", "nos1.mtx"])
def test_public_matrices(name):
    path = data_file(f"matrices/{name}")
    matrix = scipy.io.mmread(path)
    result = rayrbc.solve(affine(path, offset_for(matrix)))
    assert (result.status, result.passes < 200) == ("converged", True)
    assert true_residual(matrix, offset_for(matrix), result.x) <= 1e-8


def test_a_bound_leaves_the_scaling_on():
    matrix = scipy.io.mmread(data_file("matrices/bcsstk14.mtx"))
    result = rayrbc.solve(Equation(Affine(matrix, -matrix @ np.ones(1806)), NonNegative()))
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def block_pass(matrix, size):
    """For each block `(D + L) D⁻¹ (D + U)`, with the `D` that gives it the matrix's diagonal."""
    inside = matrix.toarray() * np.kron(np.eye(matrix.shape[0] // size), np.ones((size, size)))
    pivots = inside.diagonal().copy()
    for i in range(len(inside)):
        pivots[i] -= inside[i, :i] @ (inside[:i, i] / pivots[:i])
    lower, upper = (np.diag(pivots) + part for part in (np.tril(inside, -1), np.triu(inside, 1)))
    return np.linalg.inv(lower / pivots @ upper)


@pytest.mark.parametrize(("wind", "peer", "rounds"), [(0, cg, 1), (0.4, bicgstab, 2)])
def test_the_short_recurrences_are_scipys(wind, peer, rounds):
    matrix, offset, path = laplacian(8, wind), np.sin(np.arange(64)), []
    options = {"rtol": 0, "maxiter": 5, "callback": lambda x: path.append(x.copy())}
    peer(matrix, -offset, M=block_pass(matrix, 16), **options)
    ours = iterates(affine(matrix, offset, blocks=4), "krylov", 5 * rounds)
    np.testing.assert_allclose(ours[rounds::rounds], path, rtol=0, atol=1e-11)


def test_a_dense_system_gets_gmres():
    matrix, offset = game()
    scaled = LinearOperator(matrix.shape, (matrix / matrix.diagonal()).dot)
    expected = gmres(scaled, -offset, rtol=0, restart=6, maxiter=1)[0] / matrix.diagonal()
    np.testing.assert_allclose(rayrbc.solve(affine(matrix, offset), max_passes=6).x, expected)


@pytest.mark.parametrize("name", ["Stokes", "zero diagonal", "dense"])
def test_threads_pauses_and_resuming_change_no_iterate(name, monkeypatch, tmp_path):
    monkeypatch.setattr(threads, "WORK_FOR_A_THREAD", 10)
    monkeypatch.setattr(preconditioners, "ROWS_FOR_THREADS", 10)
    for module in (portfolio, krylov):  # so that every solver gets its turn
        monkeypatch.setattr(module, "TRIAL", 15)
    problem = affine(SYSTEMS[name], offset_for(SYSTEMS[name]), blocks=7)

    def run(rounds, count=1, **options):
        engine = Engine("local", 3, threads=count)
        return rayrbc.solve(problem, engine=engine, tol=0, max_iterations=rounds, **options).x

    for leg, rounds in enumerate(range(9, 131, 11)):
        x = run(rounds, 1 + leg % 2, checkpoint=tmp_path, resume=leg > 0)
    np.testing.assert_array_equal(x, run(130))
    np.testing.assert_array_equal(x, run(130, record_every=7))


@pytest.mark.parametrize("name", ["Stokes", "Oseen", "dense"])
def test_shards_change_the_iterates_by_rounding_alone(name, tmp_path):
    problem = affine(SYSTEMS[name], offset_for(SYSTEMS[name]), blocks=7)
    expected = rayrbc.solve(problem, tol=0, max_iterations=9).x
    for leg, engine in enumerate([Engine("local", 2), Engine("simulated", 3), Engine("local")]):
        options = {"max_iterations": 3 + 3 * leg, "checkpoint": tmp_path, "resume": leg > 0}
        x = rayrbc.solve(problem, engine=engine, tol=0, **options).x
    np.testing.assert_allclose(x, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("device", ["cpu", StrictDevice()], ids=["host", "device"])
def test_every_solver_runs_from_a_server_too(device, monkeypatch):
    for module in (portfolio, krylov):
        monkeypatch.setattr(module, "TRIAL", 5)
    matrix, engine = SYSTEMS["singular"], Engine("simulated", 2, device=device)
    with through_the_driver():
        result = rayrbc.solve(affine(matrix, np.arange(144.0), blocks=2), engine=engine)
    assert result.status == "stalled"
    np.testing.assert_allclose(result.x, -np.linalg.pinv(matrix.toarray()) @ range(144), atol=1e-7)


def test_the_bytes_of_a_round_follow_the_halo():
    def bytes_of_a_strip(length):
        problem = affine(free_grid(10, length), np.sin(np.arange(10 * length)))
        result = rayrbc.solve(problem, engine=Engine("simulated", 4), tol=0, max_passes=20)
        return result.usage["bytes_per_round"]

    assert bytes_of_a_strip(2000) < 1.1 * bytes_of_a_strip(20)


@pytest.mark.parametrize("name", ["Oseen", "dense"])
def test_the_normal_equations_on_request_and_on_a_device(name):
    matrix, offset = SYSTEMS[name], offset_for(SYSTEMS[name])
    engine = Engine("local", 3, device=StrictDevice())
    result = rayrbc.solve(affine(matrix, offset, symmetrise=True), engine=engine)
    assert true_residual(matrix, offset, result.x) <= 1e-8
    assert "G Gᵀ" in result.notes[0]


def test_a_matrix_too_large_for_exact_factors(monkeypatch):
    for limit in ("MOST_FILL", "SMALL_FACTORS"):
        monkeypatch.setattr(preconditioners, limit, 0)
    matrix = SYSTEMS["zero diagonal"]
    result = rayrbc.solve(affine(matrix, np.ones(144)))
    np.testing.assert_allclose(result.x, spsolve(matrix, -np.ones(144)), rtol=1e-6)


@pytest.mark.parametrize(
    "matrix",
    [SYSTEMS["singular"], np.zeros((2, 2)), scipy.sparse.csr_array((3, 3)), np.tri(5, k=-1)],
)
def test_a_system_without_a_solution_stalls(matrix):
    result = rayrbc.solve(affine(matrix, np.arange(1.0, 1 + matrix.shape[0])))
    assert result.status == "stalled"
    assert "no solution" in result.notes[0]


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("tol", "status"), [(1e-5, "converged"), (1e-8, "stalled")])
def test_a_right_side_that_is_a_little_off_does_not_send_x_along_the_null_space(kind, tol, status):
    slopes, loads = np.diff(np.eye(30)), np.random.default_rng(0).normal(size=30)
    problem = affine(kind(slopes @ slopes.T), loads.mean() - loads - 1e-6)
    result = rayrbc.solve(problem, tol=tol)
    assert (result.status, np.abs(result.x).max() < 100) == (status, True)
    assert result.converged or "no solution" in result.notes[0]
    assert not check_solution(problem, result.x + 1e10)


def free_grid(*sides):
    """A Laplacian without a fixed node, whose null space is the constants."""
    chains = [
        scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in sides
    ]
    return scipy.sparse.csr_array(functools.reduce(scipy.sparse.kronsum, [d.T @ d for d in chains]))


def singular_matrices():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 40, 33))
    chain = rng.random((60, 60)) * (rng.random((60, 60)) < 0.1) + np.roll(np.eye(60), 1, 0)
    return {
        "opposite rows": np.array([[-0.11, 0, 0.16], [0, -0.2, 0], [0.11, 0, -0.16]]),
        "an empty row": np.array([[1.3, 0.8, 0.6], [0, 0, 0], [1.6, 1.2, 3.6]]),
        "low rank": left @ right.T,
        "semidefinite": left @ left.T,
        "Markov": np.eye(60) - chain / chain.sum(axis=1, keepdims=True),
        "uneven rows": free_grid(6, 6).toarray() * 10 ** rng.uniform(-2, 2, (36, 1)),
    }


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("mismatch", [1, 1e-5])
@pytest.mark.parametrize("name", singular_matrices())
def test_an_inconsistent_system_ends_at_its_least_squares_point(name, mismatch, kind):
    matrix = singular_matrices()[name]
    offset = mismatch + (mismatch < 1) * offset_for(matrix)
    result = rayrbc.solve(affine(kind(matrix), offset), tol=1e-10)
    assert result.status == "stalled"
    assert "no solution" in result.notes[0]
    np.testing.assert_allclose(result.x, np.linalg.pinv(matrix, 1e-12) @ -offset, atol=1e-7)


@pytest.mark.parametrize("mismatch", [1, 1e-6])
@pytest.mark.parametrize("is_factorised", [True, False])
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_so_does_a_large_one_on_any_shards(is_symmetric, is_factorised, mismatch, monkeypatch):
    if not is_factorised:  # as for a matrix whose factors would not fit
        cost = preconditioners.FactorCost(1e12, False)
        monkeypatch.setattr(linear_system, "factor_cost", lambda _: cost)
    matrix, answer = free_grid(11, 11, 10), np.random.default_rng(0).normal(size=1210)
    if not is_symmetric:  # with a flow round a ring
        nodes = scipy.sparse.eye_array(1210, format="csr")
        matrix = matrix + nodes - nodes[np.roll(range(1210), 1)]
    answer -= answer.mean()
    problem = affine(matrix, mismatch - matrix @ answer, blocks=2)
    result = rayrbc.solve(problem, engine=Engine("local", 2))
    assert result.status == "stalled"
    np.testing.assert_allclose(result.x, answer, atol=1e-4)


@pytest.mark.parametrize("asymmetry", [0, 0.3])
def test_so_does_a_run_whose_budget_ends_on_a_vast_x(asymmetry):
    rng = np.random.default_rng(0)
    left, offset = rng.normal(size=(50, 48)), rng.normal(size=50)
    matrix = left @ (left + asymmetry * rng.normal(size=left.shape)).T
    result = rayrbc.solve(affine(matrix, offset), max_passes=30)
    assert result.status == "max_passes"
    np.testing.assert_allclose(result.x, np.linalg.pinv(matrix, 1e-12) @ -offset, atol=1e-7)
    assert result.residual == pytest.approx(true_residual(matrix, offset, result.x))


def test_a_solution_that_is_vast_by_nature_is_kept():
    matrix, offset = scipy.linalg.hilbert(9), np.random.default_rng(0).normal(size=9)
    result = rayrbc.solve(affine(matrix, offset))
    assert "ill-conditioned" in result.notes[0]
    np.testing.assert_allclose(result.x, np.linalg.solve(matrix, -offset), rtol=1e-3)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("matrix", [[[0, 1], [1, 0]], [[0, 1], [0, 0]], [[0, 1], [-1, 0]]])
def test_a_breakdown_is_noticed_at_once(kind, matrix):
    result = rayrbc.solve(affine(kind(matrix), [-1, 0]), max_iterations=20)
    assert result.converged
    assert "step" in result.history


@pytest.mark.parametrize("size", [1e-170, 1e160])
def test_an_offset_whose_squares_do_not_fit_is_named(size):
    with pytest.raises(InputError, match="squares float64 cannot hold"):
        rayrbc.solve(affine(np.eye(2), [size, size]))


def test_a_run_without_a_tolerance_stays_at_the_solution():
    for matrix in (SYSTEMS["Oseen"], laplacian(5), np.eye(3), game()[0]):
        result = rayrbc.solve(affine(matrix, offset_for(matrix)), tol=0, max_passes=400)
        assert result.status == "max_passes"
        assert true_residual(matrix, offset_for(matrix), result.x) < 1e-13


def test_naming_a_sampling_or_sweeps_asks_for_the_papers_methods():
    problem = affine(*game())
    assert (problem.default_method, minimax(10).default_method) == ("krylov", "arcog")
    for options in ({"sampling": "nice"}, {"engine": Engine("local", 2, mode="sweeps")}):
        named = rayrbc.solve(problem, "arcog", **options)
        np.testing.assert_array_equal(rayrbc.solve(problem, **options).x, named.x)
    with pytest.raises(InputError, match="needs sampling=full"):
        rayrbc.solve(affine(*game(), blocks=4), "krylov", sampling="uniform")
    with pytest.raises(InputError, match="krylov needs a linear system"):
        rayrbc.solve(Equation(Affine(*game()), NonNegative()), "krylov")


def test_a_long_inner_product_rounds_alike_on_any_number_of_threads():
    x, y = np.random.default_rng(0).standard_normal((2, 200_003))
    assert threaded_dot(1, x, y) == threaded_dot(2, x, y) == pytest.approx(x @ y, rel=1e-10)
