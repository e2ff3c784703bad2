"""Runs with default settings, against true residuals and peers."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.methods import ARCOG, RCFA
from rayrbc.operators import Affine, FixedPoint, Function
from rayrbc.problems import Equation, affine, minimax, robust_logistic
from rayrbc.problems.equations import games, systems
from tests.rootfinding.cases import game, laplacian, true_residual, weak_minty
from tests.support import StrictDevice


def test_arcog_reaches_rounding_error_on_the_papers_game_and_stays():
    result = rayrbc.solve(minimax(1000, blocks=50), "arcog", tol=0, max_iterations=10**6)
    history = result.history
    assert history["passes"][history["residual"] <= 1e-13][0] <= 200
    assert history["residual"][history["passes"] >= 200].max() <= 1e-13


@pytest.mark.parametrize("sampling", ["uniform", "importance", "nice", "independent", "shuffle"])
@pytest.mark.parametrize("method", ["rcfa", "sboe", "rcog", "arcog", "arbc"])
def test_sampled_methods_need_no_step(method, sampling):
    matrix, offset = game(coupling=1.5)
    result = rayrbc.solve(affine(matrix, offset, blocks=8), method, sampling=sampling)
    assert result.converged
    assert true_residual(matrix, offset, result.x) <= 1e-8


def test_rcog_solves_a_weak_minty_problem_on_which_rcfa_diverges():
    matrix, offset = weak_minty()
    problem = Equation(Function(lambda x: matrix @ x + offset, 40), blocks=4)
    for method in ("rcog", "og"):
        assert true_residual(matrix, offset, rayrbc.solve(problem, method, tol=1e-13).x) <= 1e-13
    with pytest.raises(InputError, match="arcog needs a co-coercive operator"):
        rayrbc.solve(problem, "arcog")
    failed = rayrbc.solve(problem, RCFA(step=0.1))
    assert failed.status == "diverged"
    assert "smaller step" in failed.notes[0]
    assert failed.residual == failed.history["residual"].min()
    assert true_residual(matrix, offset, failed.x) == pytest.approx(failed.residual)


def hard_systems():
    rng = np.random.default_rng(0)
    scales = scipy.sparse.diags_array(10 ** rng.uniform(-2, 2, 400))
    basis = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    correlated = rng.normal(size=(200, 100)) + 1
    return {
        "laplacian": laplacian(40),
        "convection": laplacian(20, wind=3),
        "negative and badly scaled": -scales @ laplacian(20) @ scales,
        "rows badly scaled": scales @ laplacian(20),
        "tiny entries": 1e-20 * laplacian(10),
        "huge entries": 1e20 * laplacian(10),
        "indefinite": basis * rng.choice([-1, 1], 60) * rng.uniform(1, 20, 60) @ basis.T,
        "unstructured": rng.normal(size=(12, 12)),
        "skew": weak_minty()[0] + 0.05 * np.eye(40),
        "correlated": correlated.T @ correlated,
        "one by one": np.array([[-3.0]]),
    }


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("name", hard_systems())
def test_matrix_market_systems_reach_a_true_residual(name, sampled, tmp_path):
    matrix = hard_systems()[name]
    offset = np.random.default_rng(1).normal(size=matrix.shape[0])
    scipy.io.mmwrite(tmp_path / "G.mtx", matrix)
    np.save(tmp_path / "g.npy", offset)
    problem = affine(tmp_path / "G.mtx", tmp_path / "g.npy")
    result = rayrbc.solve(problem, problem.steerable_method if sampled else None)
    assert result.converged
    assert true_residual(matrix, offset, result.x) <= 1e-8


@pytest.mark.parametrize("method", ["arcog", "og"])
def test_a_system_without_a_solution_never_converges(method):
    result = rayrbc.solve(affine(np.ones((4, 4)), np.arange(4.0)), method, max_passes=2000)
    assert result.status in ("stalled", "max_passes")
    assert np.all(np.isfinite(result.x))


def test_the_step_backs_off_when_the_declared_constant_is_wrong():
    matrix, offset = game()
    operator = Function(lambda x: matrix @ x + offset, 24, cocoercivity=500.0)
    result = rayrbc.solve(Equation(operator, blocks=4))
    assert true_residual(matrix, offset, result.x) <= 1e-8
    assert result.history["step"][-1] < result.history["step"][0] / 100


def test_restarts_speed_up_a_fixed_point_of_a_rotation():
    turn = np.kron(np.eye(5), [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    problem = Equation(FixedPoint(lambda x: turn @ x + 1, 10), blocks=5)
    restarted, plain = (
        rayrbc.solve(problem, ARCOG(adaptive=False, damping=3, restart=restart), max_passes=1000)
        for restart in (True, False)
    )
    assert restarted.residual < plain.residual / 100
    np.testing.assert_allclose(
        restarted.x, np.linalg.solve(np.eye(10) - turn, np.ones(10)), atol=1e-5
    )


@pytest.mark.parametrize(
    ("mode", "method"), [("sweeps", "arcog"), ("sweeps", "rcfa"), ("async", "rcfa")]
)
def test_sweeps_and_asynchronous_updates(mode, method):
    matrix, offset = laplacian(12, wind=0.5), np.ones(144)
    result = rayrbc.solve(affine(matrix, offset), method, engine=Engine("local", 3, mode=mode))
    assert true_residual(matrix, offset, result.x) <= 1e-8


def test_momentum_is_refused_without_a_barrier():
    with pytest.raises(InputError, match=r"arcog does not run with engine\.mode=async\. Use rcfa"):
        rayrbc.solve(minimax(20), "arcog", engine=Engine(mode="async"))


def test_a_game_on_simplices_has_no_profitable_deviation():
    result = rayrbc.solve(minimax(24, simplices=True), tol=1e-10)
    free = minimax(24, samples=1).operator
    slopes = free.matrix / np.sqrt(24) @ result.x + free.offset
    for player in (slice(0, 12), slice(12, 24)):
        assert result.x[player].min() >= 0
        assert result.x[player].sum() == pytest.approx(1)
        assert result.x[player] @ slopes[player] - slopes[player].min() < 1e-8


def test_the_averaged_game_has_the_moments_of_real_averages(monkeypatch):
    drawn = minimax(400, samples=16, floor=-0.1).operator.matrix
    monkeypatch.setattr(games, "MOST_SAMPLES_DRAWN", 1)
    matched = minimax(400, samples=16, floor=-0.1).operator.matrix
    np.testing.assert_allclose(matched[:200, 200:], -matched[200:, :200].T)
    np.testing.assert_allclose(matched[200:, 200:], matched[200:, 200:].T)
    for moment in (
        np.trace,
        lambda m: np.triu(m[:200, :200], 1).std(),
        lambda m: m[:200, 200:].std(),
    ):
        assert moment(matched) == pytest.approx(moment(drawn), rel=0.05)


@pytest.mark.parametrize("choice", [{"sampling": "nice"}, {"method": "krylov"}])
def test_matrices_loaded_shard_by_shard_give_the_same_iterates(choice, monkeypatch, tmp_path):
    whole = minimax(600)
    np.save(tmp_path / "G.npy", whole.operator.matrix)
    from_file = (tmp_path / "G.npy", whole.operator.offset)
    options = {"max_passes": 6, "engine": Engine("local", 3), **choice}
    expected = [rayrbc.solve(problem, **options).x for problem in (whole, affine(*from_file))]
    monkeypatch.setattr(games, "LARGEST_GENERATED_WHOLE", 10)
    monkeypatch.setattr(systems, "LARGEST_READ_WHOLE", 10)
    for problem, x in zip((minimax(600), affine(*from_file)), expected, strict=True):
        assert not problem.operator.is_loaded
        np.testing.assert_allclose(rayrbc.solve(problem, **options).x, x, atol=1e-10)


def two_classes():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 4))
    return features, np.sign(features @ [1, -2, 0, 0.5] + rng.normal(size=60))


def test_robust_logistic_without_noise_is_l1_logistic_regression():
    features, labels = two_classes()
    result = rayrbc.solve(robust_logistic((features, labels), noise=0, versions=2, l1=0.01))
    rows = np.c_[features / np.linalg.norm(features, axis=1)[:, None], np.ones(60)]
    peer = LogisticRegression(
        l1_ratio=1, C=1 / 0.6, solver="liblinear", fit_intercept=False, tol=1e-10
    )
    np.testing.assert_allclose(result.x[:5], peer.fit(rows, labels).coef_[0], atol=1e-5)


@pytest.mark.parametrize("device", ["cpu", StrictDevice()])
def test_robust_logistic_minimises_the_worst_loss(device):
    problem = robust_logistic(two_classes(), versions=3, l1=0.0)
    signed = problem.operator.operator.signed.reshape(3, 60, 5)
    above_all = {
        "type": "ineq",
        "fun": lambda z: z[5] - np.logaddexp(0, -signed @ z[:5]).mean(axis=1),
    }
    peer = minimize(lambda z: z[5], np.ones(6), constraints=above_all, method="SLSQP", tol=1e-12)
    result = rayrbc.solve(problem, engine=Engine("local", device=device))
    assert result.objective == pytest.approx(peer.fun, abs=1e-7)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (lambda: affine(np.ones((2, 3)), np.ones(2)), r"square, but has shape \(2, 3\)"),
        (lambda: affine(np.eye(2), np.ones(3)), "offset has 3 entries, but 2"),
        (lambda: affine([[1, np.nan], [0, 1]], [1, 1]), "nan in row 1, column 2"),
        (lambda: affine("missing.mtx", [1]), r"missing\.mtx"),
        (lambda: minimax(10, blocks=11), "11 blocks are more than the 10 coordinates"),
        (lambda: Equation(np.eye(2)), "Wrap a matrix"),
        (lambda: rayrbc.solve(minimax(10), "og", sampling="uniform"), "needs sampling=full"),
        (lambda: rayrbc.solve(minimax(10), "arcgo"), "Did you mean 'arcog'"),
        (lambda: rayrbc.solve(minimax(10), start=np.ones(3)), "start has 3 entries"),
        (lambda: rayrbc.solve(Equation(Function(lambda x: x[:2], 3))), r"shape \(3,\), not \(2,\)"),
        (lambda: rayrbc.solve(Equation(Affine(np.diag([1, -1]) + 2)), "sboe"), "needs a monotone"),
        (lambda: ARCOG(damping=2), "above 2"),
        (lambda: ARCOG(restart="no"), "restart must be true or false"),
        (lambda: ARCOG(adaptive=None), "adaptive must be true or false"),
        (lambda: ARCOG(restart=1), "restart must be true or false"),
        (lambda: minimax(10**12), "at most 1,000,000"),
        (lambda: RCFA(step=-1), "algorithm.step must be"),
    ],
)
def test_bad_input_is_named(run, cause):
    with pytest.raises(InputError, match=cause):
        run()
