"""A quadratic program is judged by the user's own Hessian, however stiff or slightly indefinite."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from rayrbc import Engine, solve
from rayrbc.checks import check_solution
from rayrbc.linalg.accurate import accurate_product
from rayrbc.problems import program
from tests.own.methods import StochasticPdhg
from tests.primal_dual.changes import changed_case
from tests.primal_dual.program_files import exact_objective, quadratic_program, write_program

FREE = -np.inf, np.inf


def with_a_loose_row(hessian, bound):
    return quadratic_program(hessian, -1, [[1, 1]], (-np.inf, 1e6), (-bound, bound))


def stiff(stiffness):
    return np.eye(2) + stiffness * np.array([[1.0, -1.0], [-1.0, 1.0]])


@pytest.mark.parametrize("bound", [100, np.inf])
@pytest.mark.parametrize("stiffness", [1e4, 1e8, 1e10, 1e12, 1e13, 1e14])
def test_a_stiff_hessian_is_solved_or_claims_nothing(stiffness, bound, tmp_path):
    limits, bounds = ([-np.inf], [1e6]), (np.full(2, -bound), np.full(2, bound))
    hessian = scipy.sparse.csc_array(stiff(stiffness))
    file = write_program(tmp_path / "m.mps", np.ones((1, 2)), limits, bounds, -np.ones(2), hessian)
    result = solve(program(file), max_passes=5000)
    assert result.objective == pytest.approx(exact_objective(stiff(stiffness), [-1, -1], result.x))
    assert result.status in ("converged", "stalled", "max_passes")
    assert result.converged or stiffness > 1e10
    if result.converged:
        np.testing.assert_allclose([*result.x, -result.objective], 1, rtol=1e-6)


@pytest.mark.parametrize("stiffness", [1e2, 1e12, 1e13])
def test_check_solution_goes_by_the_hessian_alone(stiffness):
    problem = with_a_loose_row(stiff(stiffness), 100)
    assert check_solution(problem, {"x": [1, 1], "y": [0]})
    assert check_solution(problem, {"x": [1, 1 + 2e-16], "y": [0]})
    for x in 100, 1.001:
        assert not check_solution(problem, {"x": [x, x], "y": [0]})
    unlimited = quadratic_program(stiff(stiffness), -1, [[1, 1]], (0, np.inf), FREE)
    arrays = {"x": [0, 0], "y": [0], "primal_ray": [1, 1, -2]}
    assert check_solution(unlimited, arrays).proves is None


def test_a_stiff_hessian_without_linear_costs_excuses_no_residual():
    hessian = scipy.sparse.block_diag([stiff(1e13), [[1.0]]])
    problem = quadratic_program(hessian, 0, [[1, 1, 1]], (3, 3), FREE)
    assert check_solution(problem, {"x": [1, 1, 1], "y": [-1]})
    assert not check_solution(problem, {"x": [1.5, 1.5, 0], "y": [0]}, tol=1e-2)


@pytest.mark.parametrize(
    ("cost", "matrix", "limits"),
    [
        ([1, 2, 0], [[1, 1, 0], [1, 2, 0], [0, 1, 1]], (0, 0)),
        ([1, 2, 0], [[1, 0, 0], [0, 1, 0], [1, 1, 1]], ([0, 0, 1], [np.inf, np.inf, 1])),
        ([0, 0, 0], [[1, 1, 1], [1, 2, 2]], ([1, 2], [1, 2])),
        ([1, 1, 0], [[1, 1, 1], [1, 2, 2]], ([1, 2], [1, 2])),
    ],
)
def test_a_solution_at_which_the_curved_variables_vanish(cost, matrix, limits):
    hessian = [[2, 1, 0], [1, 2, 0], [0, 0, 0]]
    lower = [-np.inf, 0 if cost == [1, 1, 0] else -np.inf, -np.inf]
    problem = quadratic_program(hessian, cost, matrix, limits, (lower, np.inf))
    result = solve(problem, start=np.array([3.0, 1, 2]), max_passes=2000)
    assert result.converged
    np.testing.assert_allclose(result.x[:2], 0, atol=1e-7)


@pytest.mark.parametrize("engine", [Engine("local", workers=2), Engine("ray", workers=2)])
def test_every_engine_judges_by_the_hessian(engine):
    solved = solve(with_a_loose_row(stiff(1e8), 100), engine=engine)
    assert (solved.status, solved.objective) == ("converged", pytest.approx(-1, rel=1e-7))
    hessian = stiff(1e15)  # whose rounding hides the soft direction
    result = solve(with_a_loose_row(hessian, 100), engine=engine, max_passes=200)
    assert not result.converged
    assert result.objective == pytest.approx(exact_objective(hessian, [-1, -1], result.x))


def test_a_users_method_is_judged_by_the_hessian_too():
    problem = quadratic_program(stiff(1), -1, [[1, 2]], (1, 1), FREE)
    result = solve(problem, StochasticPdhg(), tol=1e-5)
    assert result.converged
    assert result.objective == pytest.approx(exact_objective(stiff(1), [-1, -1], result.x), 1e-12)
    np.testing.assert_allclose(result.x, [3 / 7, 2 / 7], atol=1e-4)


@pytest.mark.parametrize("bound", [1, 1e3, 1e6, np.inf])
def test_a_saddle_is_no_solution_where_there_is_room_to_fall(bound):
    hessian = [[1, 1 + 1e-9], [1 + 1e-9, 1]]
    result = solve(with_a_loose_row(hessian, bound), max_passes=20_000)
    assert result.status == ("converged" if bound == 1 else "stalled")
    assert ("not quite convex" in result.notes[0]) == (bound > 1)


@pytest.mark.parametrize("rounding", [17, 15, 12, 9, np.float32])
def test_a_singular_covariance_with_rounding_noise_is_solved(rounding):
    rng = np.random.default_rng(0)
    factors, returns = 0.1 * rng.normal(size=(8, 3)), 0.02 * rng.random(8)
    exact, target = factors @ factors.T, rng.normal(size=8)
    printed = np.vectorize(lambda entry: float(f"{entry:.{rounding}g}"))
    hessian = exact.astype(rounding) if rounding is np.float32 else printed(exact)
    peer = scipy.optimize.minimize(
        lambda x: (exact @ x / 2 - returns) @ x,
        np.full(8, 1 / 8),
        bounds=[(0, None)] * 8,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-14,
    )
    for cost, row, bounds, optimum in (
        (-returns, (1, 1), (0, np.inf), peer.fun),
        (0, (1, 1), (0, np.inf), 0),
        (-exact @ target, FREE, FREE, -target @ exact @ target / 2),
    ):
        result = solve(quadratic_program(hessian, cost, np.ones((1, 8)), row, bounds))
        assert result.converged
        assert result.objective == pytest.approx(optimum, abs=1e-8)


@pytest.mark.parametrize("stiffness", [1e14, 3e14, 1e15])
def test_exact_stiff_entries_pass_for_no_singular_hessian(stiffness):
    chain = np.diff(np.eye(30), axis=0)
    for hessian in stiff(stiffness), stiffness * chain.T @ chain + np.diag(np.arange(30) < 2):
        ones = np.ones((1, len(hessian)))
        problem = quadratic_program(hessian, 0, ones / ones.size, (1, 1e6), FREE)
        assert not check_solution(problem, {"x": 2 * ones[0], "y": [0]}, tol=1e-2)
        falling = quadratic_program(hessian, -1, 0 * ones, (0, 0), FREE)
        arrays = {"x": 0 * ones[0], "y": [0], "primal_ray": ones[0]}
        assert check_solution(falling, arrays).proves is None


def saved_as(style, values):
    """A leading `f` rounds to float32 first, and a leading `2` prints twice the values."""
    values, times = np.float32(values) if style[0] == "f" else values, 1 + (style[0] == "2")
    return np.vectorize(lambda v: float(format(times * float(v), style.lstrip("f2"))) / times)(
        values
    )


@pytest.mark.parametrize("style", [".10f", ".8f", "f.9g", "2.10g"])
def test_singular_least_squares_are_solved_however_they_were_printed(style):
    rng = np.random.default_rng(1)
    matrix, target = rng.normal(size=(6, 15)), rng.normal(size=6)
    hessian, cost = saved_as(style, matrix.T @ matrix), -matrix.T @ target
    result = solve(quadratic_program(hessian, cost, np.ones((1, 15)), (1, 1), (-100, 100)))
    assert result.converged
    np.testing.assert_allclose(matrix @ result.x, target, atol=1e-5)


@pytest.mark.parametrize("digits", [15, 17])
def test_a_rounded_singular_hessian_has_its_ray(digits):
    rng = np.random.default_rng(0)
    for width in 2, 3, 5, 8:
        root, cost = rng.normal(size=(width // 2, width)), rng.normal(size=width)
        hessian = saved_as(f".{digits}g", root.T @ root)
        problem = quadratic_program(hessian, cost, np.zeros((0, width)), (0, 0), FREE)
        assert solve(problem, max_passes=3000).status == "unbounded"


@pytest.mark.parametrize(("seed", "method"), [(0, None), (1, None), (2, None), (0, "pdhg")])
def test_smoothing_is_solved_though_its_objective_cancels(seed, method):
    series = 100 + np.random.default_rng(seed).normal(size=40).cumsum()
    bends = np.diff(np.eye(40), 2, axis=0)
    hessian, no_rows = np.eye(40) + 129_600 * bends.T @ bends, (np.zeros((0, 40)), (0, 0))
    result = solve(quadratic_program(hessian, -series, *no_rows, FREE, series @ series / 2), method)
    assert result.converged
    np.testing.assert_allclose(result.x, np.linalg.solve(hessian, series), rtol=1e-7)


@pytest.mark.parametrize("seed", [1, 7])
def test_a_spline_far_from_zero_is_solved(seed):
    bends, knots = np.diff(np.eye(40), 2, axis=0), np.eye(40)[::8]
    hessian, values = bends.T @ bends / 0.3, 100 + np.random.default_rng(seed).normal(0, 2, 5)
    system = np.block([[hessian, knots.T], [knots, np.zeros((5, 5))]])
    result = solve(quadratic_program(hessian, 0, knots, (values, values), FREE), max_passes=50_000)
    assert result.converged
    expected = np.linalg.solve(system, np.r_[np.zeros(40), values])[:40]
    np.testing.assert_allclose(result.x, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "method"), [("placeholders", None), ("coupled", None), ("singular", "pdhg")]
)
def test_a_search_finds_no_false_verdict(kind, method):
    solved = 0
    for seed in range(40):
        case, _, tol = changed_case(seed, kind)
        result = case.solve(method=method, tol=tol, max_passes=2000)
        assert case.fault(result, tol) is None, seed
        solved += result.converged
    assert solved >= 10


def test_the_rounds_do_not_go_on_from_far_along_a_flat_direction():
    case, _, tol = changed_case(90, "singular")
    result = case.solve(tol=tol, max_passes=5000)
    assert (result.status, case.fault(result, tol)) == ("converged", None)


def test_a_product_whose_terms_cancel_keeps_its_digits():
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(20, 6)), rng.normal(size=6)
    matrix[:, -1] = -matrix[:, :-1] @ x[:-1] / x[-1]
    exact = np.vectorize(Fraction)(matrix) @ np.vectorize(Fraction)(x)
    found = accurate_product(scipy.sparse.csr_array(matrix), x, abs(matrix) @ abs(x))
    np.testing.assert_allclose(found, exact.astype(float), rtol=1e-10)
