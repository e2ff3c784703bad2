"""`converged` means solved, `stalled` names its cause, and units and the start change neither."""

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.operators import Affine, FixedPoint, ForwardBackward, Function, Operator
from rayrbc.problems import Equation, Federated, affine, minimax
from rayrbc.prox import Ball, Box, NonNegative, Prox, Simplex
from tests.rootfinding.cases import game, laplacian, true_residual
from tests.rootfinding.disguises import disguised, outcome


def cournot(q):
    price = (5000 / q.sum()) ** (1 / 1.1)
    cost = np.array([10, 8, 6, 4, 2]) + (q / 5) ** (1 / np.array([1.2, 1.1, 1, 0.9, 0.8]))
    return cost - price + q * price / (1.1 * q.sum())


MARKET = [36.932511, 41.818142, 43.706579, 42.659240, 39.178953]
CURVES = {
    "steep at zero": (lambda x: 1 - np.exp(25 - x), None, None, [25]),
    "steep, from nearby": (lambda x: 1 - np.exp(25 - x), None, 24, [25]),
    "far steeper": (lambda x: 1 - np.exp(100 - x), None, None, [100]),
    "steep and shifted": (lambda x: 1 - np.exp(1e10 - x), None, 1e10 - 3, [1e10]),
    "a ramp far from zero": (lambda x: np.tanh(x - 1e6), None, 1e6 - 3, [1e6]),
    "a ramp in timestamps": (
        lambda x: np.tanh((x - 1.7e9) / 500) - 0.5,
        None,
        1.7e9,
        [1.7e9 + 274.65307],
    ),
    "a pole at the bound": (lambda x: 1 - 1 / x**2, Box(1e-6), None, [1]),
    "Cournot": (cournot, Box(1e-6), 10, MARKET),
    "Cournot, cold": (cournot, Box(1e-6), None, MARKET),
    "logarithm": (lambda x: np.log(x) - 1, None, 2, [np.e]),
    "logarithm, from near its pole": (lambda x: np.log(x) - 1, None, 1e-9, [np.e]),
    "logarithm, from afar": (lambda x: np.log(x) - 1, NonNegative(), 1e6, [np.e]),
    "root": (lambda x: np.sqrt(x) - 1, NonNegative(), None, [1]),
    "root, with a bound that holds": (
        lambda x: np.sqrt(x) + np.array([1, -1]),
        NonNegative(),
        3,
        [0, 1],
    ),
    "a solution at zero": (np.tanh, None, 3, [0, 0]),
    "flat at its zero": (lambda x: (x - [1, 0]) ** 3, None, 3, [1, 0]),
    "a huge neighbour": (lambda x: np.arctan(x - [1e6, 1]), None, None, [1e6, 1]),
}


@pytest.mark.parametrize("name", CURVES)
def test_curves_end_at_their_zeros(name):
    function, constraint, start, zero = CURVES[name]
    problem = Equation(Function(function, len(zero)), constraint)
    result = rayrbc.solve(problem, start=start and np.full(len(zero), start))
    assert result.converged
    np.testing.assert_allclose(result.x, zero, rtol=0, atol=1e-4)


@pytest.mark.parametrize("splitting", ["forward_backward", "forward_backward_forward"])
def test_an_iterate_that_strays_outside_the_domain_does_no_harm(splitting):
    root = Function(lambda x: np.sqrt(x) + x + np.array([1, -2]), 2)
    result = rayrbc.solve(Equation(root, NonNegative(), splitting=splitting), start=[3, 3])
    assert result.converged
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-6)


@pytest.mark.parametrize("constraint", [Box(0, 1), Simplex(), Ball(1.0, [1, 0, 0])])
def test_a_function_is_evaluated_only_within_the_constraints(constraint):
    def inside_only(x):
        assert np.abs(constraint(x, 1.0) - x).max() < 1e-14
        return x + np.tanh(x) - [9, 1, -1]

    assert rayrbc.solve(Equation(Function(inside_only, 3), constraint)).converged


def test_a_function_is_not_evaluated_before_its_start_is_known(tmp_path):
    def problem():
        return Equation(ForwardBackward(Function(lambda x: np.log(x) - 1, 1), NonNegative()))

    with pytest.raises(InputError, match=r"at the starting point\. Give a start="):
        rayrbc.solve(problem())
    rayrbc.solve(problem(), start=[2.0], max_iterations=1, checkpoint=tmp_path)
    assert rayrbc.solve(problem(), checkpoint=tmp_path, resume=True).x == pytest.approx(np.e)


def halving(v):
    v *= 0.5
    v += 1
    return v


class Careless(Operator):
    dimension, buffer = 4, np.empty(4)

    def block(self, x, rows):
        x -= 2
        return np.multiply(x[rows], 1, out=self.buffer[: rows.stop - rows.start])

    def objective(self, x):
        x[:] = 0
        return 0.0


class CarelessClip(Prox):
    buffer = np.empty(4)

    def __call__(self, x, step):
        self.buffer[:] = x.clip(None, 5, out=x)
        x[:] = np.nan
        return self.buffer


@pytest.mark.parametrize("constraint", [None, CarelessClip()])
@pytest.mark.parametrize(
    "operator",
    [FixedPoint(halving, 4), FixedPoint(None, 4, block=lambda v, r: halving(v)[r]), Careless()],
)
def test_the_users_code_cannot_corrupt_the_iterate(operator, constraint):
    result = rayrbc.solve(
        Equation(operator, constraint, blocks=4), sampling=rayrbc.samplings.Nice(2)
    )
    assert result.converged
    np.testing.assert_allclose(result.x, 2, rtol=1e-7)


def general_system():
    return affine(np.random.default_rng(0).normal(size=(8, 8)), np.ones(8))


def rescaled_system():
    matrix, offset = game(8)
    rows = np.logspace(-6, 6, 8)
    return affine(rows[:, None] * matrix, rows * offset)


def cold_market():
    return Equation(Function(cournot, 5), Box(1e-6))


@pytest.mark.parametrize(
    ("make", "start", "rounds"),
    [(general_system, 5, 100), (rescaled_system, 5, 40), (cold_market, 1e-6, 200)],
)
def test_a_run_with_a_warm_start_resumes_without_it(make, start, rounds, tmp_path):
    start = np.full(make().partition.dimension, start)
    method = make().steerable_method
    rayrbc.solve(make(), method, start=start, max_iterations=rounds, checkpoint=tmp_path)
    resumed = rayrbc.solve(make(), checkpoint=tmp_path, resume=True)
    assert resumed.converged
    assert resumed.iterations > rounds
    np.testing.assert_array_equal(resumed.x, rayrbc.solve(make(), method, start=start).x)


MATRIX, OFFSET = game(30)


def in_single_precision(x):
    return MATRIX.astype(np.float32) @ x.astype(np.float32) + OFFSET.astype(np.float32)


@pytest.mark.parametrize(
    ("operator", "options", "cause"),
    [
        (Function(lambda x: np.exp(-x) - np.arange(1, 31), 30), {}, "slopes the wrong way"),
        (Function(lambda x: np.sign(x - 1) + 0.5, 1), {"start": [0.3]}, "step has collapsed"),
        (Function(in_single_precision, 30), {"tol": 1e-9}, "computes in float32"),
        (Function(lambda x: np.float64(in_single_precision(x)), 30), {"tol": 1e-9}, "uses float32"),
        (Affine(MATRIX, OFFSET), {"tol": 1e-18}, "rounding"),
        (Affine(MATRIX, OFFSET), {"tol": 1e-18, "method": "arcog"}, "rounding"),
    ],
)
def test_a_stall_ends_early_with_its_cause(operator, options, cause):
    result = rayrbc.solve(Equation(operator), **options)
    assert result.status == "stalled"
    assert result.passes < 5000
    assert cause in result.notes[0]
    if "tol" in options:
        assert true_residual(MATRIX, OFFSET, result.x) < 1e-6


CHAIN = np.full((3, 3), 0.2) + 0.4 * np.eye(3)


@pytest.mark.parametrize(
    ("operator", "options"),
    [
        (FixedPoint(lambda v: v + 1, 1), {}),
        (Function(lambda v: v - (v + 1), 1), {}),
        (FixedPoint(lambda v: np.sqrt(v * v + 1), 1), {}),
        (FixedPoint(lambda v: v - 0.1 * np.array([v[0] - 1, -1]), 2), {}),
        (FixedPoint(lambda v: np.arange(3) + CHAIN @ v, 3), {"tol": 1e-3}),
        (Function(lambda v: v - v[::-1] - 1, 2), {"start": [1e9, 1e9]}),
        (Function(lambda v: -np.exp(-v), 1), {}),
    ],
)
def test_a_function_without_a_zero_never_converges(operator, options):
    result = rayrbc.solve(Equation(operator), max_passes=2000, **options)
    assert result.status in ("stalled", "max_passes")


def test_a_shift_of_x_does_not_loosen_the_tolerance():
    problem = Equation(Function(lambda v: np.exp(v - 2020) - 2, 1))
    assert rayrbc.solve(problem, start=[2020], tol=1e-3).summary["largest_residual"] < 2e-3


def test_equations_that_share_no_variable_are_each_solved():
    matrix, offset = np.array([[1, 0, 0], [0, 3, 2], [0, 2, 7]]), np.array([-1e12, -1e-2, 0])
    for start in (None, [1e12, 50, 50]):
        result = rayrbc.solve(affine(matrix, offset), start=start)
        assert result.converged
        np.testing.assert_allclose(result.x, np.linalg.solve(matrix, -offset), rtol=1e-5)


def test_a_decreasing_line_is_solved_all_the_same():
    result = rayrbc.solve(Equation(Function(lambda x: 1 - x, 3)))
    assert result.converged
    np.testing.assert_allclose(result.x, 1)


def test_a_slow_run_is_not_called_stalled():
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    assert (
        rayrbc.solve(affine(line, np.ones(3000)), "arcog", max_passes=2500).status == "max_passes"
    )


def test_a_solution_that_fades_to_nothing_converges():
    matrix = laplacian(40) + scipy.sparse.eye_array(1600)
    bump = np.exp(-np.add.outer(*[np.arange(-20, 20) ** 2] * 2).ravel() / 4)
    for offset in (-bump, -matrix @ bump, -matrix @ (bump == 1)):
        result = rayrbc.solve(affine(matrix, offset))
        assert result.converged
        assert true_residual(matrix, offset, result.x) <= 1e-8


@pytest.mark.parametrize(
    ("problem", "wrong"),
    [
        (affine(np.diag([1, 1e-12]), [-1, -1e-12]), [1, 0]),
        (affine(np.diag([1, 1e12]), [-1, -1]), [1, 0]),
        (affine(np.eye(2), [-1e12, -1]), [1e12, 0]),
        (affine(np.eye(2), [-1e12, -1e-2]), [1e12, 50]),
        (Equation(FixedPoint(lambda v: v + 1, 1)), [1e16]),
        (Equation(Function(lambda v: v - v[::-1] - 1, 2)), [1e9, 1e9]),
        (affine(np.ones((2, 2)), [1, 2]), [1e17, -1e17]),
        (Equation(Affine(np.eye(2), [1e12, -1]), NonNegative()), [0, 0.5]),
        (Equation(Affine(1e-12 * np.eye(2), [1, 1]), Box(0, 1)), [0.5, 0.5]),
        (Equation(Affine(np.eye(3), [1e12, 0, 0]), Simplex()), [0, 0.4, 0.6]),
        (Equation(Function(lambda x: 1 - np.exp(25 - x), 1)), [24]),
        (Equation(Function(lambda x: -np.exp(-x), 1)), [100]),
        (Equation(Function(lambda x: x - [1e14, 1], 2)), [1e14, 0]),
        (Equation(Function(lambda x: x - [1e20, 1, 2], 3)), [1e20, 1.01, 2]),
        (affine([[1, 1], [0, 1]], [-1e14, -1]), [1e14, 50]),
    ],
)
def test_a_small_row_beside_a_large_one_hides_nothing(problem, wrong):
    assert not check_solution(problem, np.array(wrong, float))


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, Function])
def test_unknowns_far_below_the_largest_are_solved(kind):
    matrix, offset = game(6)
    matrix[1:, 0], offset[0] = 0.0, 1e16
    answer = np.linalg.solve(matrix[1:, 1:], -offset[1:])
    problem = Equation(Function(lambda x: matrix @ x + offset, 6))
    result = rayrbc.solve(problem if kind is Function else affine(kind(matrix), offset))
    assert result.converged
    np.testing.assert_allclose(result.x[1:], answer, rtol=1e-5)


@pytest.mark.parametrize("stiffness", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("limits", [None, Box(-100, 100)])
def test_a_stiff_spring_hides_no_other_term(stiffness, limits):
    def gradient(x):
        return stiffness * (x - x[::-1]) + x - 1

    for problem in (Equation(Function(gradient, 2), limits), Federated([gradient], 2, prox=limits)):
        assert check_solution(problem, [1.0, 1.0])
        assert not any(check_solution(problem, [x, x]) for x in (100.0, 2.0, 1.005))


@pytest.mark.parametrize("stiffness", [1e9, 1e12])
@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.parametrize("form", ["matrix", "box", "function", "clients"])
def test_nor_does_a_taut_spring_in_any_share_of_the_rows(form, size, stiffness):
    answer, spring = np.linspace(1, 2, size), np.r_[1, np.zeros(size - 2), -1]
    matrix = np.eye(size) + stiffness * np.outer(spring, spring)

    def gradient(x):
        return stiffness * spring * (spring @ x + 1) + x - answer

    problem = {
        "matrix": lambda: affine(matrix, -matrix @ answer),
        "box": lambda: Equation(Affine(matrix, -matrix @ answer), Box(-100, 100)),
        "function": lambda: Equation(Function(gradient, size)),
        "clients": lambda: Federated([gradient], size),
    }[form]()
    assert check_solution(problem, answer)
    verdict = check_solution(problem, answer + np.abs(spring) / 2)
    assert not verdict
    assert "fits better" in verdict.notes[-1]
    result = rayrbc.solve(problem, max_passes=40)
    assert result.converged or form != "matrix"
    assert not result.converged or result.x == pytest.approx(answer, rel=0.02)


def test_a_row_in_small_units_does_not_vanish_with_its_neighbours():
    assert outcome(disguised(1051, "placeholder"), max_passes=300)[1] == []


def test_the_figures_are_in_the_users_units_on_any_shards():
    problem = minimax(40, blocks=8)
    result = rayrbc.solve(problem, max_passes=3, engine=Engine("local", 3))
    residuals = np.abs(problem.operator(result.x))
    expected = {"largest_residual": residuals.max(), "largest_residual_at": residuals.argmax()}
    assert result.summary == pytest.approx(expected)
    assert check_solution(problem, result).figures == result.summary
    outside = check_solution(Equation(Affine(np.eye(2)), Box(1, 2)), np.array([1, 0.75]))
    assert outside.figures["largest_violation"] == 0.25


@pytest.mark.parametrize("seed", range(54))
def test_disguises_change_no_verdict(seed):
    result, faults = outcome(disguised(seed))
    assert (result.status, faults) == ("converged", [])


@pytest.mark.parametrize("trouble", ["noise", "stiffness", "placeholder"])
@pytest.mark.parametrize("seed", [*range(0, 54, 5), 184, 286, 664, 701])
def test_noise_stiffness_and_placeholders_pass_for_no_solution(seed, trouble):
    assert outcome(disguised(seed, trouble), max_passes=100)[1] == []


@pytest.mark.parametrize("seed", [607, 611, 624, 652, 698, 743, 760, 782, 964])
def test_a_taut_spring_beside_bounds_or_curvature_hides_no_residual(seed):
    assert outcome(disguised(seed, "tension"), max_passes=1000)[1] == []


@pytest.mark.parametrize("seed", [85, 2042, 2105, 2893, 2969, 3662, 3932, 5980, 11102, 11353])
def test_nor_does_one_whose_unknowns_are_at_a_bound_or_next_to_it(seed):
    assert outcome(disguised(seed, "tension"), max_passes=250)[1] == []


@pytest.mark.parametrize("size", [80, 500])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_nor_does_one_among_many_bounded_unknowns(share, size):
    rng = np.random.default_rng(0)
    wish, spring = rng.normal(size=size), rng.normal(size=size) * (rng.random(size) < share)
    answer, stiff = wish.clip(0, 0.7), 1e10 * np.outer(spring, spring)
    problem = Equation(Affine(stiff + np.eye(size), -wish - stiff @ answer), Box(0, 0.7))
    middle = np.where(spring, 0.35, answer)  # only the rows that the spring reaches are wrong
    wrong = middle + spring * (spring @ (answer - middle)) / (spring @ spring)
    assert check_solution(problem, answer)
    assert "very large terms" in check_solution(problem, wrong).notes[-1]


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize(
    ("slopes", "limits"),
    [
        (np.logspace(0, 10, 12), None),  # no gap among them, so only a Newton step can tell
        ([*[1] * 9, 1e3, 1e6, 1e10], Box(0, 2)),  # whose bounds lead that step astray
    ],
)
def test_nor_do_terms_of_graded_stiffness_in_any_units(slopes, limits, unit):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    answer, units = np.linspace(1.9, 0.1, 12), np.r_[unit, np.ones(11)]
    matrix = axes * slopes @ axes.T
    limits = limits and Box(0, 2 * units)
    problem = Equation(Affine(matrix / units, -matrix @ answer), limits)
    soft = axes[:, :2] @ [axes[0, 1], -axes[0, 0]]  # which leaves the largest entry of x alone
    assert check_solution(problem, answer * units)
    assert not check_solution(problem, (answer + 0.05 * soft / np.abs(soft).max()) * units)


@pytest.mark.parametrize("seed", range(4))
def test_entries_on_their_way_to_zero_are_no_soft_terms(seed):
    rng, chain = np.random.default_rng(seed), 3 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1)
    answer = rng.normal(size=60) * (rng.random(60) < 0.5)
    problem = Equation(Function(lambda x: chain @ (x - answer), 60))
    assert check_solution(problem, answer + 1e-13 * rng.random(60))
    assert not check_solution(problem, answer + 1e-3 * (answer == 0))


@pytest.mark.parametrize("is_matrix", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_where_zero_is_the_solution_the_error_is_the_size_of_x(seed, is_matrix):
    rng = np.random.default_rng(seed)
    axes, start = np.linalg.qr(rng.normal(size=(8, 8)))[0], rng.normal(size=8)
    matrix = axes * np.logspace(0, 3 if is_matrix else 1, 8) @ axes.T
    problem = Equation(Affine(matrix) if is_matrix else Function(lambda x: matrix @ x + x**3, 8))
    for x in (start, axes[:, 0]):  # the second has the least residual for its size
        assert check_solution(problem, 1e-9 * x).error == pytest.approx(np.abs(1e-9 * x).max())
        assert not check_solution(problem, 1e-7 * x)
    result = rayrbc.solve(problem, start=start, max_passes=150)
    assert result.converged
    assert np.abs(result.x).max() <= 1e-8


def network(size, anchor):
    """Random links of stiffness 1 between unknowns, each of which is also tied to the ground."""
    rng, count = np.random.default_rng(0), 4 * size
    ends = np.r_[np.arange(count) % size, rng.integers(size, size=count)]
    links = scipy.sparse.csr_array((np.repeat([1.0, -1.0], count), (np.r_[:count, :count], ends)))
    return links.T @ links + anchor * scipy.sparse.eye_array(size), 1 + rng.random(size)


@pytest.mark.parametrize("anchor", [1e-8, 1e-12])
@pytest.mark.parametrize("spread_of_rows", [1, 9])
def test_many_stiff_ties_hide_no_weak_anchor(anchor, spread_of_rows):
    matrix, answer = network(3000, anchor)
    matrix = scipy.sparse.diags_array(np.linspace(1, spread_of_rows, 3000)) @ matrix
    offset = -matrix @ answer
    result = rayrbc.solve(affine(matrix, offset))
    assert result.converged
    assert result.x == pytest.approx(answer, rel=0.02)
    for problem in (
        Equation(Affine(matrix, offset), Box(-100, 100)),
        Equation(Function(lambda x: matrix @ x + offset, 3000)),
    ):
        assert check_solution(problem, answer)
        assert not check_solution(problem, answer + 0.5)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_without_an_anchor_every_shift_is_a_solution(precision):
    matrix, answer = network(40, 0.0)
    matrix = (np.linspace(1, 9, 40)[:, None] * matrix.toarray()).astype(precision)
    problem = Equation(Function(lambda x: matrix @ (x - answer).astype(precision), 40))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        near = answer + rng.uniform(-1, 1) + 1e-6 * rng.normal(size=40)
        assert not any("sum of the rows" in note for note in check_solution(problem, near).notes)
