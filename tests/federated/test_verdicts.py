"""`converged` means solved in any units, and a run that gets nowhere says why."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

from rayrbc import Engine, prox, solve
from rayrbc.checks import check_solution
from rayrbc.core.arrays import Device
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.form import monitor_of
from rayrbc.methods import FedAvg
from rayrbc.operators import Affine, Operator
from rayrbc.problems import Federated, federated_least_squares, federated_logistic
from tests.federated import disguises
from tests.federated.cases import games, samples
from tests.support import StrictDevice, data_file

DAYS = np.arange(30.0)
TREND = DAYS / 10 + np.sin(DAYS) / 10


def pair(function, dimension=1, **options):
    """Two clients that differ, and whose mean is `function`."""
    return Federated([lambda x, c=c: function(x) + c for c in (-0.1, 0.1)], dimension, **options)


def says(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("kind", [disguises.regression, disguises.game])
@pytest.mark.parametrize("seed", [*range(25), 300, 486, 673])
def test_no_disguise_changes_the_verdict(kind, seed):
    case = kind(seed)
    result = solve(case.problem, start=case.start, max_passes=300)
    assert result.converged or not case.solvable, case.about
    assert case.miss(result.x) < 1e-6 or not result.converged, case.about


def test_longley_has_the_certified_answer():
    result = solve(federated_least_squares(data_file("tables/longley.csv"), intercept=True))
    assert result.converged
    assert result.objective == pytest.approx(836424.055505915 / 32, rel=1e-10)
    assert result.x[-1] == pytest.approx(-3482258.63459582, rel=1e-7)


@pytest.mark.parametrize("first", [20240601, 1.7e9, 1.7e12])
@pytest.mark.parametrize("own_ones", [False, True])
def test_a_column_of_dates_has_its_slope(first, own_ones):
    X = np.c_[first + DAYS, np.ones((30, int(own_ones)))]
    problem = federated_least_squares((X, TREND), intercept=not own_ones)
    result, (slope, level) = solve(problem), np.polyfit(DAYS, TREND, 1)
    assert result.converged
    assert_allclose(result.x, [slope, level - slope * first], rtol=1e-5)
    assert check_solution(problem, [slope, level - slope * first]).error <= 1e-8
    assert check_solution(problem, [0.0, TREND.mean()]).error > 0.5


def test_centred_runs_agree_on_files_workers_and_devices_and_resume(tmp_path):
    table, labels = np.c_[1.7e9 + DAYS, np.cos(DAYS)], np.sin(DAYS**2) + DAYS / 20 > 0.7
    files = [tmp_path / f"{client}.csv" for client in range(3)]
    for client, file in enumerate(files):
        np.savetxt(file, np.c_[table, labels][client::3], delimiter=",")
    problem = federated_logistic(files, intercept=True)
    alone = solve(problem)
    plain = solve(federated_logistic((table - [1.7e9, 0], labels), intercept=True))
    assert_allclose(alone.x[:2], plain.x[:2], rtol=1e-6)
    solve(problem, max_passes=7, checkpoint=tmp_path / "run")
    resumed = solve(problem, engine=Engine("local", 3), checkpoint=tmp_path / "run", resume=True)
    assert_array_equal(resumed.x, alone.x)
    assert_allclose(solve(problem, engine=Engine("local", device=StrictDevice())).x, alone.x, 1e-6)


def test_a_checkpoint_from_before_centring_resumes_to_the_solution(tmp_path):
    stored = Path(__file__).parent / "uncentred-format-1.npz"  # after 3 rounds; never rewrite it
    shutil.copy(stored, tmp_path / "checkpoint-000001.npz")
    problem = federated_least_squares((1990 + DAYS[:, None], DAYS % 7), clients=2, intercept=True)
    result = solve(problem, checkpoint=tmp_path, resume=True)
    assert result.converged
    assert 3 in result.history["iterations"]
    assert_allclose(result.x, np.polyfit(1990 + DAYS, DAYS % 7, 1), rtol=1e-6)


def test_centring_fills_in_only_columns_that_are_nearly_full():
    X = scipy.sparse.hstack([scipy.sparse.eye_array(30), 1.7e9 + DAYS[:, None]], format="csr")
    problem = federated_least_squares((X, TREND), intercept=True)
    group = problem.client_group(range(problem.blocks))
    group.load(Device())
    assert monitor_of(problem.handshake, ClientCalls.of(group), 0.0, True).centring.moved.size
    assert group.holdings.features.nnz == X.nnz + 30


def test_nearly_dependent_columns_hide_nothing_from_the_judge():
    problem = federated_least_squares((np.c_[1.7e9 + DAYS, np.ones(30)], TREND), l2=1e-30)
    verdict = check_solution(problem, [0.0, TREND.mean()])
    assert verdict.error > 1e-3
    assert says(verdict, "intercept=true")


def awkward_samples(kind):
    rng = np.random.default_rng(0)
    X, groups = rng.standard_normal((200, 6)), np.eye(4)[rng.integers(4, size=200)]
    y, days = X @ rng.standard_normal(6) + rng.standard_normal(200), rng.integers(30, size=200)
    return {  # the samples, and others with the same least objective
        "offset": ((np.c_[groups, X], y + 1.7e9), (np.c_[groups, X], y + 1.7e9 - 1.7e9)),
        "dates": ((np.c_[groups, 1.7e9 + days, X], y + days), (np.c_[groups, days, X], y)),
        "powers": ((np.vander(1 + days / 30, 7), y),) * 2,
        "rounded": ((np.c_[X, 2.54 * X[:, 0]].round(6), y),) * 2,
        "float32": ((np.c_[X, X[:, 0] + X[:, 1]].astype("f4").astype(float), y),) * 2,
    }[kind]


@pytest.mark.parametrize("kind", ["offset", "dates", "powers", "rounded", "float32"])
def test_nearly_dependent_columns_are_solved(kind):
    data, (X, y) = awkward_samples(kind)
    problem = federated_least_squares(data)
    result = solve(problem)
    assert result.converged
    assert result.objective == pytest.approx(
        np.mean((X @ np.linalg.lstsq(X, y)[0] - y) ** 2) / 2, 1e-5
    )
    split = solve(problem, engine=Engine("simulated", 3))
    assert split.converged
    assert split.objective == pytest.approx(result.objective, 1e-6)


def test_a_weight_that_has_to_change_its_sign_hides_nothing():
    rng = np.random.default_rng(0)
    common, apart, noise = rng.standard_normal((3, 200))
    X = 1e6 * np.c_[common, common + 1e-9 * apart]
    problem = federated_least_squares((X, common + apart + noise), l1=1e-7)
    result = solve(problem, max_passes=100)
    assert result.objective < 1.01 * np.mean(noise**2) / 2


def test_the_judge_finds_a_gap_among_many_ill_conditioned_columns():
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((400, 150)), full_matrices=False)
    X, y = left * np.logspace(0, -7, 150) @ right, rng.standard_normal(400) + 20 * left[:, -1]
    best, problem = np.linalg.lstsq(X, y)[0], federated_least_squares((X, y))
    assert check_solution(problem, best).error < 1e-8
    assert check_solution(problem, best - right[-1] * (right[-1] @ best)).error > 0.1


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("size", [1e6, 1e9, -1e12, 1e20])
def test_rows_of_placeholders_that_include_the_target_excuse_no_gap(size, intercept):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 6))
    y = X @ rng.standard_normal(6) + rng.standard_normal(200)
    X[:5] = y[:5] = size
    exact = disguises.ExactSquares(X, y, intercept)
    result = solve(federated_least_squares((X, y), intercept=intercept))
    if size < 1e15:
        assert result.converged
        assert exact.value(result.x) == pytest.approx(exact.least, rel=1e-6)
    else:  # rounding leaves nothing of the other rows
        assert result.status == "stalled"
        assert says(result, "Look for placeholders")


@pytest.mark.parametrize(("gap", "classes"), [(1e-10, 2), (1e-12, 2), (1e-11, 3)])
def test_the_difference_of_two_nearly_equal_columns_predicts(gap, classes):
    rng = np.random.default_rng(0)
    plain = rng.standard_normal((300, 3))
    y = np.argmax(plain[:, :classes] + rng.gumbel(size=(300, classes)), axis=1)
    X = np.c_[plain[:, 0], plain[:, 0] + gap * plain[:, 1], plain[:, 2]]
    plain[:, 1] = (X[:, 1] - X[:, 0]) / gap
    result = solve(federated_logistic((X, y)))
    assert result.converged
    assert result.objective == pytest.approx(least_loss(plain, y), rel=1e-5)


@pytest.mark.parametrize("is_inverted", [True, False])
def test_a_newton_step_that_has_not_settled_gives_no_verdict(is_inverted, monkeypatch):
    if not is_inverted:
        monkeypatch.setattr("rayrbc.solvers.least_squares.MOST_COLUMNS", 600)
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((700, 620)), full_matrices=False)
    X, y = left * np.logspace(0, -10, 620) @ right, rng.standard_normal(700) + 9 * left[:, -1]
    best, problem = np.linalg.lstsq(X, y, 1e-13)[0], federated_least_squares((X, y), clients=2)
    verdict = check_solution(problem, best - right[-1] * (right[-1] @ best), tol=1e-2)
    assert not verdict
    if is_inverted:
        assert verdict.figures["estimated_gap"] == pytest.approx(
            (left[:, -1] @ y) ** 2 / 1400, 1e-3
        )
    else:
        assert says(verdict, "not confirmed")


@pytest.mark.parametrize("kind", [disguises.hard_regression, disguises.hard_game])
@pytest.mark.parametrize("seed", [*range(12), 102, 312, 362])
def test_noise_stiffness_and_placeholders_pass_for_no_solution(kind, seed):
    case = kind(seed)
    result = solve(case.problem, start=case.start, tol=case.tol, max_passes=40)
    assert case.miss(result.x) < 100 * case.tol or not result.converged, case.about


def test_size_excuses_no_residual():
    unsolvable = pair(lambda x: x - x[::-1] + 1, 2)
    assert not solve(unsolvable, start=[1e9, 1e9], max_passes=200).converged
    assert check_solution(unsolvable, [1e9, 1e9]).error > 0.1
    wanted = np.array([1e9, 1.0, 0.0])
    uneven = pair(lambda x: (x - wanted) * [1, 1e-3, 1], 3)
    assert check_solution(uneven, [1e9, 1.02, 0]).error > 1e-3
    assert check_solution(uneven, [1e9, 1, 1e-9]).error < 1e-8
    assert solve(uneven, tol=1e-4).x[1] == pytest.approx(1, rel=1e-3)


def test_a_singular_equation_is_solved_from_a_start():
    result = solve(pair(lambda x: x - x.mean(), 3), start=[1, 2, 6])
    assert result.converged
    assert np.ptp(result.x) < 1e-8


def with_placeholders(seed, size, classes=2):
    """Samples in which the first rows have a placeholder in one column each."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((150, 3))
    y = np.argmax(X @ rng.standard_normal((3, classes)) + rng.gumbel(size=(150, classes)), axis=1)
    for row in range(1 + seed % 2):
        X[row, row] = size
    return X, y


def least_loss(X, y):
    """By many plain Newton steps, which outlast the fading of an outlier's curvature."""
    own, w = np.eye(y.max() + 1)[y], np.zeros((X.shape[1], y.max() + 1))

    def loss(w):
        return -np.mean(scipy.special.log_softmax(X @ w, axis=1)[own > 0])

    for _ in range(70):
        chances = scipy.special.softmax(X @ w, axis=1)
        apart = np.eye(len(w.T))[:, None] - np.eye(len(w.T))  # the difference of two classes
        bends = np.einsum("ia,ib,abk,abl->ikl", chances, chances, apart, apart) / 2
        hessian = np.einsum("ij,ikl,im->jkml", X, bends, X).reshape(w.size, w.size)
        slopes = X.T @ np.einsum("ia,ib,abk->ik", own, chances, apart)
        units = hessian.diagonal() ** -0.5
        scaled = np.linalg.lstsq(hessian * units * units[:, None], units * slopes.ravel(), 1e-13)[0]
        step = (units * scaled).reshape(w.shape)
        w = min((w + 0.5**k * step for k in range(6)), key=loss)
    return loss(w)


@pytest.mark.parametrize(("size", "classes"), [(1e9, 2), (-1e12, 2), (999_999, 3)])
@pytest.mark.parametrize("seed", range(4))
def test_placeholders_excuse_no_gap_and_pass_for_no_separation(seed, size, classes):
    X, y = with_placeholders(seed, size, classes)
    problem, least = federated_logistic((X, y), clients=3), least_loss(X, y)
    for tol in (1e-4, 1e-8):
        result = solve(problem, tol=tol)
        assert result.converged
        assert result.objective <= least * (1 + tol)
        assert not says(result, "separable")


def test_placeholders_beside_a_column_that_marks_them_hide_nothing():
    X, y = with_placeholders(0, 0.0)
    missing = np.arange(len(y)) % 9 == 0
    X = np.c_[X[:, 0] * ~missing, X[:, 1:], missing]
    problem = federated_logistic((X + np.outer(missing, [1e9, 0, 0, 0]), y), clients=3)
    result = solve(problem, tol=1e-5)
    assert result.converged
    assert result.objective == pytest.approx(least_loss(X, y), rel=2e-5)


@pytest.mark.parametrize("method", ["fedog", "fedavg"])
@pytest.mark.parametrize("kind", ["placeholder", "dates"])
def test_methods_that_do_not_scale_claim_nothing_and_name_the_remedy(method, kind):
    problem = federated_least_squares((1.7e9 + DAYS[:, None], TREND), intercept=True)
    if kind == "placeholder":
        problem = federated_logistic(with_placeholders(0, 1e9), clients=3)
    result = solve(problem, method, max_passes=150)
    assert not result.converged
    assert sum("acfeddr with its automatic steps" in note for note in result.notes) == 1
    assert not says(result, "raise stop.tol")


@pytest.mark.parametrize("kind", ["wholly", "by a feature", "by a sum", "not"])
def test_separable_classes_get_a_note(kind):
    X, y = samples(60, 2)
    if kind == "wholly":
        y = np.where(X[:, 0] > 0, 1.0, -1.0)
        X[:, 0] += y
    elif kind == "by a feature":
        X[:, 1] = (np.arange(60) < 9) * (y > 0)
    elif kind == "by a sum":
        X = np.round(X)
        y = np.where(X.sum(axis=1) == 0, y, np.sign(X.sum(axis=1)))
    assert says(solve(federated_logistic((X, y))), "no minimiser") == (kind != "not")
    assert not says(solve(federated_logistic((X, y), l2=0.01)), "no minimiser")


def cournot(q):
    price = (5000 / q.sum()) ** (1 / 1.1)
    costs = np.array([10, 8, 6, 4, 2]) + (q / 5) ** (1 / np.array([1.2, 1.1, 1, 0.9, 0.8]))
    return costs - price + q * price / (1.1 * q.sum())


@pytest.mark.parametrize(
    ("problem", "start", "expected"),
    [
        (pair(lambda x: 1 - np.exp(25 - x)), None, [25]),
        (pair(lambda x: 1 - np.exp(25 - x)), [24], [25]),
        (pair(lambda x: 1 - 1 / x**2, prox=prox.Box(1e-6)), None, [1]),
        (pair(cournot, 5, prox=prox.Box(1e-6)), [10] * 5, [36.93, 41.82, 43.71, 42.66, 39.18]),
        (pair(lambda x: np.array([math.log(x[0]) - 1])), [2], [math.e]),
        (pair(lambda x: np.log(x) - 1, prox=prox.NonNegative()), None, [math.e]),
        (pair(lambda x: np.sqrt(x) - 1, 3, prox=prox.NonNegative()), None, [1, 1, 1]),
        (pair(lambda x: x - 1e13), None, [1e13]),
        (Federated([Affine(games()[0][0])]), [1, 2, 3], [0, 0, 0]),
    ],
)
def test_steep_and_partly_defined_clients_are_solved(problem, start, expected):
    result = solve(problem, start=start)
    assert result.converged
    assert_allclose(result.x, expected, rtol=2e-4)
    assert result.summary["largest_residual"] < 1e-6 * max(*expected, 1)


class Careless(Operator):
    """`x - centre`, with everything done in place."""

    dimension, buffer = 2, np.zeros(2)

    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        x -= self.centre
        self.buffer[:] = x
        return self.buffer

    def objective(self, x):
        return self(x) @ x / 2


class CarelessProx(prox.Prox):
    buffer = np.zeros(2)

    def __call__(self, x, step):
        self.buffer[:], x[:] = np.minimum(x, [1, 9]), np.nan
        return self.buffer


@pytest.mark.parametrize("method", [None, "acfeddr", "fedog", FedAvg(local_steps=1)])
def test_code_that_works_in_place_cannot_corrupt_the_iterate(method):
    problem = Federated([Careless(1.0), Careless(3.0)], prox=CarelessProx())
    result = solve(problem, method, sampling="full")
    assert result.converged
    assert_allclose([*result.x, result.objective], [1, 2, 1.5], rtol=1e-6)


SINGLE = (games(1, 6)[0][0] + np.eye(6)).astype(np.float32)
CANCELLING = Federated([lambda x: x + 1e9 - 1, lambda x: x - 1e9 - 1.4], 1)  # no float solves it


@pytest.mark.parametrize(
    ("problem", "method", "cause"),
    [
        (pair(lambda x: SINGLE @ x.astype(np.float32) - np.full(6, 0.3), 6), None, "float32"),
        (
            Federated([lambda x, c=c: SINGLE @ x.astype("f4") - c for c in (0.3, 1.4)], 6),
            "fedog",
            "float32",
        ),
        (pair(lambda x: 1 - x), "fedog", "Check its sign"),
        (pair(lambda x: 1 - x), "fedavg", "Check its sign"),
        (CANCELLING, None, "Rounding"),
        (CANCELLING, "acfeddr", "Rounding"),
        (federated_logistic(samples(), l2=0.01), "fedavg", "use acfeddr"),
        (federated_logistic(samples(), l2=0.01), FedAvg(step=1.0), "use acfeddr"),
    ],
)
def test_a_run_that_gets_nowhere_stalls_early_with_its_cause(problem, method, cause):
    result = solve(problem, method)
    assert result.status == "stalled"
    assert result.passes < 2500
    assert cause in result.notes[0]


@pytest.mark.parametrize("method", ["fedog", FedAvg(local_steps=1)])
def test_a_slow_run_is_not_stalled(method):
    problem = Federated([Affine(np.diag([1, 1e-7]), np.ones(2))])
    assert solve(problem, method, max_passes=300).status == "max_passes"
