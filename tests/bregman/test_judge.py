"""The judge says no when it cannot tell: under noise, stiffness and placeholders."""

import zlib

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from scipy.optimize import lsq_linear

import rayrbc
from rayrbc import prox
from rayrbc.checks import check_solution
from rayrbc.core.fingerprint import fingerprint
from rayrbc.forms.composite import active_set
from rayrbc.methods import RBCD
from rayrbc.problems import Composite, LeastSquares, Loss, Poisson, lasso, poisson
from rayrbc.solvers import least_squares
from tests.bregman import disguises


def samples(height=200, width=6):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(height, width))
    return matrix, matrix @ rng.normal(size=width) + rng.normal(size=height)


def fit(matrix, targets):
    return np.linalg.lstsq(matrix, targets)[0]


@pytest.fixture
def without_factors(monkeypatch):
    monkeypatch.setattr(least_squares, "MOST_ENTRIES", 0)


@pytest.mark.usefixtures("without_factors")
@pytest.mark.parametrize("apart", [1e-4, 1e-8, 1e-12])
def test_conjugate_gradients_see_what_twin_columns_hide(apart):
    matrix, targets = samples(600, 150)
    matrix = matrix * np.logspace(0, -2, 150) @ np.linalg.qr(matrix[:150])[0]
    x = fit(matrix, targets)
    assert check_solution(lasso((matrix, targets), l1=0), x)
    twins = np.column_stack([matrix, matrix[:, 0] + apart * (targets - matrix @ x)])
    assert not check_solution(lasso((twins, targets), l1=0), np.append(x, 0), tol=1e-3)


@pytest.mark.usefixtures("without_factors")
def test_an_estimate_that_has_not_settled_gives_no_verdict(monkeypatch):
    matrix, targets = samples(200, 40)
    problem, x = lasso((matrix, targets), l1=0), fit(matrix, targets) + 1e-7
    assert check_solution(problem, x)
    monkeypatch.setattr(active_set, "MOST_CONJUGATE_STEPS", 5)
    verdict = check_solution(problem, x)
    assert not verdict
    assert "did not settle" in verdict.notes[0]


def test_thousands_of_exactly_dependent_indicators_stay_solved():
    rng = np.random.default_rng(0)
    levels = np.sort(rng.integers(2200, size=9000)), 2200 + rng.integers(50, size=9000)
    places = np.tile(np.arange(9000), 2), np.concatenate(levels)
    matrix, targets = (
        scipy.sparse.csr_array((np.ones(18000), places)),
        levels[0] / 100 + rng.normal(size=9000),
    )
    result = rayrbc.solve(lasso((matrix, targets), l1=0, intercept=True))
    rest = scipy.sparse.linalg.lsqr(matrix, targets, atol=1e-12, btol=1e-12)[3]
    assert result.converged
    assert result.objective == pytest.approx(rest**2 / 18000, 1e-8)


class Odds(Loss):
    smoothness = 0.25

    def __init__(self, labels):
        self.labels = labels

    def value(self, z):
        return np.logaddexp(0, -self.labels * z).sum()

    def gradient(self, z):
        return -self.labels * scipy.special.expit(-self.labels * z)


def test_one_huge_sample_hides_nothing_from_a_users_loss():
    matrix, targets = samples(width=2)
    labels = np.append(np.sign(targets), 1)
    least = rayrbc.solve(Composite(matrix, Odds(labels[:-1]), blocks=1)).x
    problem = Composite(np.vstack([matrix, 1e13 * np.sign(least)]), Odds(labels))
    assert check_solution(problem, least)
    assert not check_solution(problem, 25e-13 * np.sign(least))


def test_a_users_loss_without_a_minimiser_is_still_solved():
    matrix, targets = samples(width=3)
    matrix[:, 2] = np.sign(targets) * (np.arange(200) < 9)
    least = rayrbc.solve(Composite(matrix[9:, :2], Odds(np.sign(targets[9:])), blocks=1)).x
    assert check_solution(Composite(matrix, Odds(np.sign(targets))), [*least, 30])


def test_a_resting_coordinate_of_a_users_map_may_wake():
    """Only both together gain: the second column is nearly the first one's negative."""
    matrix, targets = samples(width=2)
    x, rest = (
        abs(fit(matrix[:, :1], targets)),
        targets - matrix[:, :1] @ fit(matrix[:, :1], targets),
    )
    first = matrix[:, 0] * np.sign(fit(matrix[:, :1], targets))
    twins = np.column_stack([first, 1e-10 * rest - first])
    problem = Composite(twins, LeastSquares(targets), lambda x, _: np.maximum(x, 0))
    assert not check_solution(problem, [x[0] * (1 - 1e-9), 0])


@pytest.mark.parametrize("piece", ["value", "gradient", "seeded", "map"])
@pytest.mark.parametrize("level", [1e-4, 0.3])
def test_a_noisy_piece_never_passes_for_solved(piece, level):
    (matrix, targets), rng = samples(2000, 3), np.random.default_rng(1)

    class Noisy(Loss):
        smoothness = 1.0

        def value(self, z):
            return np.sum((z - targets) ** 2) / 2 * (1 + level * rng.normal() * (piece == "value"))

        def gradient(self, z):
            own = np.random.default_rng(zlib.crc32(z.tobytes())) if piece == "seeded" else rng
            return z - targets + level * own.normal(size=2000) * (piece in ("gradient", "seeded"))

    def shaken(x, _):
        return x + level * rng.normal(size=3) * (piece == "map")

    problem = Composite(matrix, Noisy(), shaken)
    result = rayrbc.solve(problem, tol=0.1, max_passes=30)
    assert not result.converged
    assert "is noisy" in " ".join(result.notes)
    assert not check_solution(problem, fit(matrix, targets), tol=0.1)


def test_subclasses_of_built_in_pieces_are_judged_by_their_own_code():
    class Capped(prox.L1):
        def __call__(self, x, step):
            return np.clip(x, -0.1, 0.1)

    class Shaken(Poisson):
        def gradient(self, z):
            return super().gradient(z) + 1e-3 * rng.normal(size=len(z))

    (matrix, targets), rng = samples(), np.random.default_rng(0)
    found = rayrbc.solve(Composite(matrix, LeastSquares(targets), Capped()))
    assert found.converged
    assert found.x == pytest.approx(lsq_linear(matrix, targets, (-0.1, 0.1), "bvls").x, abs=1e-6)
    verdict = check_solution(Composite(np.eye(2), Shaken([3, 4])), [3, 4], tol=0.1)
    assert "is noisy" in verdict.notes[0]


@pytest.mark.parametrize("placeholder", [1e9, 1e13])
def test_an_exact_fit_of_placeholders_is_no_answer(placeholder):
    matrix, targets = samples()
    rest = matrix[5:, 1:] - matrix[5:, :1], targets[5:] - matrix[5:, 0]  # the weights add up to 1
    least = np.sum((rest[0] @ fit(*rest) - rest[1]) ** 2) / 400
    matrix[:5] = targets[:5] = placeholder
    problem = lasso((matrix, targets), l1=0)
    result = rayrbc.solve(problem)
    assert result.converged
    assert result.objective == pytest.approx(least, 1e-5)
    assert not check_solution(problem, result.x + np.array([0.01, -0.01, 0, 0, 0, 0]))


def test_columns_that_only_placeholders_make_alike_give_no_verdict():
    """The huge rows are fitted exactly, so they give no sign of what they hide."""
    matrix, targets = samples(width=3)
    rest = targets[40:] - matrix[40:, 1:].mean(axis=1)
    matrix[:40, 1:] = targets[:40] = 1e20
    x = [*fit(matrix[40:, :1], rest) + 1e-4, 0.5, 0.5]
    assert not check_solution(lasso((matrix, targets), l1=0), x)


@pytest.mark.usefixtures("without_factors")
@pytest.mark.parametrize("placeholder", [1e17, 1e30])
def test_conjugate_gradients_give_no_verdict_beside_huge_rows(placeholder):
    matrix, targets = samples()
    matrix[:5] = targets[:5] = placeholder
    assert not check_solution(lasso((matrix, targets), l1=0), np.eye(6)[0])


@pytest.mark.usefixtures("without_factors")
def test_huge_units_of_sparse_columns_are_no_huge_rows():
    matrix, targets = samples()
    matrix[20:, :3] = 0
    units = np.repeat([1e20, 1], 3)
    assert check_solution(lasso((matrix * units, targets), l1=0), fit(matrix, targets) / units)


@pytest.mark.parametrize("width", [3, 1.2])
def test_faint_tails_of_noiseless_counts_are_fitted(width):
    apart = np.abs(np.arange(60)[:, None] - np.arange(60))
    matrix = np.exp(-(apart**2) / 4.5) * (apart < 6)
    counts = matrix @ np.exp(-((apart[30] / width) ** 2) / 2)
    result = rayrbc.solve(poisson(matrix, counts), tol=1e-6)
    assert result.converged
    assert scipy.special.kl_div(counts, matrix @ result.x).sum() < 1e-10


def test_a_checkpoint_knows_faint_counts_as_they_were_given():
    counts = np.array([1.0, 1e-30, 5.0])
    problem, as_given = poisson(np.eye(3), counts), Composite(np.eye(3), Poisson(counts))
    assert problem.loss.targets.min() == 5e-14
    assert fingerprint(problem.sources["loss"]) == fingerprint(as_given.inputs()["loss"])


def test_counts_are_fitted_from_a_start_whose_means_are_1e17_times_too_large():
    case = disguises.disguised(3133, harsh=True)
    result = case.solve()
    assert result.converged
    assert case.excess(result.x) < 1e-5


def test_a_placeholder_among_counts_excuses_no_gap():
    counts = np.array([3.0, 5, 4, 1e13])
    matrix = np.array([[1.0, 0], [1, 0], [1, 0], [0, 1]])
    assert check_solution(poisson(matrix, counts), [4, 1e13])
    assert not check_solution(poisson(matrix, counts), [4.01, 1e13])


@pytest.mark.parametrize(
    "seed",
    [*range(1, 30, 3), 23, 53, 133, 164, 187, 325, 563, 629, 734, 1145, 1534, 1606, 1642, 1745],
)
def test_no_verdict_is_false_in_a_harsh_case(seed):
    case = disguises.disguised(seed, harsh=True)
    for method in None, RBCD(newton=False):
        result = case.solve(method, max_passes=30)
        assert not result.converged or (not case.noise and case.excess(result.x) < 1e-5)
