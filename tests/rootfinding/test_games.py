"""Matrix games, against closed forms and the best replies to the strategies found."""

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.methods import PDHG
from rayrbc.operators import Affine
from rayrbc.problems import Equation, matrix_game
from rayrbc.prox import Product, Simplex
from tests.support import StrictDevice, through_the_driver

RNG, GRID = np.random.default_rng(0), np.linspace(0, 1, 40)
SMALL = np.array([[3.0, -1.0], [-2.0, 1.0]])
CYCLE = np.array([[0, 1, -1], [-1, 0, 2], [1, -2, 0.0]])
VAST, RISKY = np.full((3, 3), 1e9), 1e9 * (4 * np.eye(3) - 3)
GAMES = {
    "random": RNG.normal(size=(40, 30)),
    "tiny payoffs": 1e-12 * RNG.normal(size=(8, 60)),
    "smooth": 1 / (1 + 30 * np.subtract.outer(GRID, GRID) ** 2),
    "forbidden pairs": np.where(RNG.random((30, 30)) < 0.01, 1e7, RNG.normal(size=(30, 30))),
    "sparse": scipy.sparse.random_array((40, 50), density=0.2, rng=RNG),
    "a saddle point": np.add.outer(GRID, GRID),
    "forbidden rows": np.r_[CYCLE, VAST, VAST],
    "forbidden rows and columns": np.block([[CYCLE, -1e11 * VAST], [1e11 * VAST, 0 * VAST]]),
    "ever dearer rows": RNG.normal(size=(30, 30)) + 1e6 * np.arange(-9, 21).clip(0)[:, None],
    "sparse, forbidden rows": scipy.sparse.block_diag([np.r_[CYCLE, VAST, VAST], -np.eye(9)]),
    "risky moves": np.block([[CYCLE, RISKY], [-RISKY, 0 * VAST]]),
    "one row": np.array([[1.0, 3.0, 2.0]]),
    "one sparse row": scipy.sparse.csr_array([[0, 0, 2.0, 0, -1.0]]),
    "constant": np.full((2, 3), 7.0),
}


@pytest.mark.parametrize("name", GAMES)
def test_no_player_gains_by_deviating(name):
    payoff = GAMES[name]
    result = rayrbc.solve(matrix_game(payoff))
    x, y = result.x, result.solution["y"]
    assert (result.status, result.passes < 1500) == ("converged", True)
    assert min(x.min(), y.min()) >= 0
    np.testing.assert_allclose([x.sum(), y.sum()], 1)
    assert (x @ payoff).max() - (payoff @ y).min() <= 1e-8 * min(abs(payoff).max(), 1)


@pytest.mark.parametrize("device", ["cpu", StrictDevice()])
@pytest.mark.parametrize("method", [None, "og"])
def test_a_file_with_a_constant_added(method, device, tmp_path):
    np.savetxt(tmp_path / "A.csv", SMALL + 1e9, delimiter=",")
    engine = Engine("local", 3, device=device)
    result = rayrbc.solve(matrix_game(tmp_path / "A.csv"), method, engine=engine)
    np.testing.assert_allclose(
        [result.x, result.solution["y"]], np.array([[3, 4], [2, 5]]) / 7, 1e-7
    )
    assert result.summary["value"] == pytest.approx(1e9 + 1 / 7, abs=1e-6)
    assert result.summary["exploitability"] < 1e-7


def as_equation(payoff):
    matrix = scipy.sparse.block_array([[None, payoff], [-payoff.T, None]]).toarray()
    return Equation(Affine(matrix), Product([(Simplex(), size) for size in payoff.shape]))


def test_the_same_game_as_an_equation_takes_the_same_rounds():
    payoff = GAMES["random"]
    apart, joined = rayrbc.solve(matrix_game(payoff)), rayrbc.solve(as_equation(payoff + 10))
    assert joined.iterations == apart.iterations
    np.testing.assert_allclose(joined.x, np.r_[apart.x, apart.solution["y"]], atol=1e-9)
    assert joined.summary["value"] == pytest.approx(apart.summary["value"] + 10)
    assert check_solution(as_equation(payoff + 10), joined)


def test_the_judge_is_not_misled_by_a_constant_or_by_strategies_that_are_none():
    even = np.full(2, 0.5)
    verdict = check_solution(matrix_game(SMALL + 1e12), {"x": even, "y": even})
    assert (verdict.solved, verdict.figures["exploitability"]) == (False, 1.0)
    assert not check_solution(as_equation(SMALL + 1e12), np.r_[even, even])
    assert not check_solution(matrix_game(np.eye(2)), {"x": even + 1, "y": even})
    with pytest.raises(InputError, match="both strategies"):
        check_solution(matrix_game(SMALL), even)


@pytest.mark.parametrize("name", ["forbidden rows", "forbidden rows and columns", "risky moves"])
def test_the_judge_is_not_misled_by_penalties_on_moves_that_are_not_played(name):
    x, y = (np.r_[np.full(3, 1 / 3), np.zeros(size - 3)] for size in GAMES[name].shape)
    assert check_solution(matrix_game(GAMES[name]), {"x": x, "y": y}).error > 0.01


@pytest.mark.parametrize(
    "payoff", [scipy.sparse.csr_array(CYCLE + 1e9), 1e170 * CYCLE, 1e-170 * CYCLE]
)
def test_a_constant_in_a_sparse_matrix_and_extreme_units_change_nothing(payoff):
    np.testing.assert_allclose(rayrbc.solve(matrix_game(payoff)).x, [0.5, 0.25, 0.25], 1e-7)


@pytest.mark.parametrize("name", ["forbidden pairs", "sparse", "one sparse row"])
@pytest.mark.parametrize("device", ["cpu", StrictDevice()])
def test_workers_find_the_same_strategies_with_or_without_a_server(device, name):
    problem, options = matrix_game(GAMES[name]), {"tol": 0, "max_iterations": 60}
    expected, engine = rayrbc.solve(problem, **options).x, Engine("simulated", 3, device=device)
    np.testing.assert_allclose(
        rayrbc.solve(problem, engine=engine, **options).x, expected, atol=1e-9
    )
    with through_the_driver():
        found = rayrbc.solve(problem, engine=engine, **options)
    np.testing.assert_allclose(found.x, expected, atol=1e-9)


def test_resuming_on_other_shards_changes_no_iterate(tmp_path):
    problem, options = matrix_game(GAMES["smooth"]), {"tol": 0, "max_iterations": 120}
    rayrbc.solve(problem, tol=0, max_iterations=63, checkpoint=tmp_path)
    engine = Engine("local", 3)
    resumed = rayrbc.solve(problem, engine=engine, checkpoint=tmp_path, resume=True, **options)
    np.testing.assert_allclose(resumed.x, rayrbc.solve(problem, **options).x, atol=1e-12)
    assert rayrbc.solve(problem, start=rayrbc.solve(problem)).iterations == 0


def test_the_settings_for_programs_are_refused():
    with pytest.raises(rayrbc.InputError, match="for programs, not for a game"):
        rayrbc.solve(matrix_game(SMALL), PDHG(dual_step=0.1))
