"""A program's verdict is true, whatever its units, rounding errors, loose limits and penalties."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from rayrbc import Engine, InputError, solve
from rayrbc.checks import check_solution
from rayrbc.methods import PrimalDual
from rayrbc.problems import LinearlyConstrained, Smooth, consensus, constrained, model_fitting
from rayrbc.prox import Ball, GroupL2, Prox
from tests.own.methods import StochasticPdhg
from tests.primal_dual import changes
from tests.primal_dual.changes import ROUNDING_ERROR, Case, changed_case, from_mps
from tests.primal_dual.programs import boxed, highs, in_other_units, standard_form
from tests.support import data_file


def netlib(name):
    return from_mps(data_file(f"programs/{name}.mps.gz"))


def assert_solved(case, optimum, tol=1e-8):
    for method in (None, "pdhg"):
        result = case.solve(method=method, tol=tol)
        assert result.converged
        assert case.fault(result, tol) is None
        assert result.objective == pytest.approx(optimum, rel=max(10 * tol, 1e-5))


def test_a_rounding_error_in_b_does_not_make_a_program_unbounded():
    result = solve(constrained([[-2, 1, 0], [2, 0, 1]], [ROUNDING_ERROR, 3], [-1, 0, 0], lower=0))
    assert result.converged
    assert result.objective == pytest.approx(-1.5)


@pytest.mark.parametrize(
    ("name", "optimum"), [("afiro", -464.753), ("sc50a", -64.575), ("blend", -30.8121)]
)
def test_netlib_with_rounding_errors_for_zeros(name, optimum):
    assert_solved(changes.rounding_in_rhs(netlib(name)), optimum)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize(
    ("name", "price", "optimum"), [("sc50a", 1e6, -64.575), ("afiro", 1e9, -464.753)]
)
def test_soft_rows(name, price, optimum, tol):
    assert_solved(changes.soft_rows(netlib(name), price=price), optimum, tol)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("limit", [1e10, 1e30])
def test_loose_rows(limit, tol):
    assert_solved(changes.loose_rows(netlib("afiro"), limit=limit), -464.753, tol)


def test_qpcstair():
    data = scipy.io.loadmat(data_file("programs/QPCSTAIR.mat"))
    width, (cost, least, most) = data["A"].shape[1], (data[key].ravel() * 1.0 for key in "qlu")
    least, most = (np.where(abs(v) < 1e19, v, np.copysign(np.inf, v)) for v in (least, most))
    rows, bounds = (scipy.sparse.csr_array(data["A"]), least, most), (least, most)
    program = changes.with_slacks(*(v[:-width] for v in rows), cost, *(v[-width:] for v in bounds))
    curvature = np.r_[data["P"].diagonal(), np.zeros(len(program["cost"]) - width)]
    result = solve(constrained(**program, curvature=curvature), tol=1e-4)
    assert result.converged
    assert result.objective == pytest.approx(6204387.5, rel=3e-4)
    assert result.summary["largest_violation"] < 0.05


@pytest.mark.parametrize("method", [None, "pdhg"])
@pytest.mark.parametrize("seed", range(60))
def test_changes_that_must_not_matter(seed, method):
    case, _, tol = changed_case(seed)
    result = case.solve(method=method, tol=tol, max_passes=50_000)
    assert case.fault(result, tol) is None
    assert result.status in (case.outcome, "unbounded")


@pytest.mark.parametrize("decades", [0, 6])
def test_a_peers_answer_passes_and_a_nudged_one_names_its_row(decades):
    program, peer = standard_form(), highs(standard_form())
    scaled = in_other_units(program, decades)
    x, y = peer.x * program["cost"] / scaled["cost"], -peer.eqlin.marginals
    arrays = {"x": x, "y": y * program["rhs"] / scaled["rhs"]}
    assert check_solution(constrained(**scaled), arrays, tol=1e-10)
    scaled["rhs"][6] *= 1.001
    verdict = check_solution(constrained(**scaled), arrays, tol=1e-6)
    assert not verdict
    assert verdict.figures["violated_row"] == 6
    assert verdict.figures["largest_violation"] == pytest.approx(abs(scaled["rhs"][6]) / 1001)


@pytest.mark.parametrize(
    ("x", "y", "figure", "size"),
    [
        ([0, 1], [-1], "duality_gap", 1),
        ([1, 0], [-0.5], "largest_dual_residual", 0.5),
        ([2, -1], [-1], "bound_violation", 1),
    ],
)
def test_each_condition_is_checked(x, y, figure, size):
    problem = constrained([[1, 1]], [1], cost=[1, 2], lower=0)
    assert check_solution(problem, {"x": [1, 0], "y": [-1]})
    verdict = check_solution(problem, {"x": x, "y": y}, tol=1e-2)
    assert not verdict
    assert verdict.figures[figure] == pytest.approx(size)


def test_arrays_that_do_not_fit_are_refused():
    problem = constrained([[1, 1]], [1])
    with pytest.raises(InputError, match="duals are needed"):
        check_solution(problem, np.ones(2))
    with pytest.raises(InputError, match="y has 2 entries"):
        check_solution(problem, {"x": np.ones(2), "y": np.ones(2)})


def test_a_separate_part_in_huge_units_hides_no_violation():
    problem = constrained([[1, 1, 0], [0, 0, 1]], [1, 1e12], cost=[1, 2, 1], lower=0)
    assert not check_solution(problem, {"x": [0.9, 0, 1e12], "y": [-1, -1]}, tol=1e-4)


@pytest.mark.parametrize("workers", [1, 3])
def test_certificates_are_returned_and_hold_only_for_their_program(workers):
    program, engine = boxed(8, 20), Engine("local", workers)
    cramped = program | {"upper": 0.1}
    result = solve(constrained(**cramped), engine=engine)
    ray = result.solution["dual_ray"]
    assert np.minimum(0.1 * ray @ program["matrix"], 0).sum() > ray @ program["rhs"]
    assert check_solution(constrained(**cramped), result).proves == "infeasible"
    assert check_solution(constrained(**program), result).proves is None

    program = standard_form(8, 20) | {"cost": -1.0}
    result = solve(constrained(**program), engine=engine)
    ray = result.solution["primal_ray"]
    assert ray.min() >= 0
    assert abs(program["matrix"] @ ray).max() < 1e-7 * ray.sum()
    assert check_solution(constrained(**program), result).proves == "unbounded"
    assert check_solution(constrained(**program, upper=1e9), result).proves is None


@pytest.mark.parametrize("name", ["sc50a", "stocfor1"])
def test_an_objective_held_below_its_optimum_is_infeasible(name):
    case = netlib(name)
    matrix, limits = scipy.sparse.vstack([case.matrix, case.cost[None]]), np.r_[case.rhs, -np.inf]
    problem = constrained(
        matrix,
        None,
        case.cost,
        0,
        case.lower,
        case.upper,
        None,
        limits,
        np.r_[case.rhs, 1.01 * case.optimum],
    )
    assert solve(problem, max_passes=20_000).status == "infeasible"


@pytest.mark.parametrize("link", [1e3, 1e9])
def test_a_big_m_link(link):
    matrix = [[1, 0, -link, 0], [0, 1, 0, -link], [-1, -1, 0, 0]]
    bounds = {"lower": 0, "upper": [np.inf, np.inf, 1, 1]}
    result = solve(
        constrained(matrix, cost=[1, 2, 100, 10], row_upper=[0, 0, -5], **bounds), max_passes=1000
    )
    assert result.converged
    assert result.objective == pytest.approx(5 + 500 / link, rel=1e-7)


def test_a_far_start_does_not_pass_for_a_solution():
    case = Case.of([[1, -1, 0], [1, -1, 1]], [1, 0], cost=0.0, lower=0.0)
    assert case.solve(tol=1e-4).status == "infeasible"
    assert (
        not replace(case, start=np.array([1e9, 1e9, 0])).solve(tol=1e-4, max_passes=400).converged
    )


def pulled(gradient, lipschitz, penalty=None):
    smooth = [Smooth(gradient, lipschitz), None]
    matrix = np.hstack([np.eye(3), -np.eye(3)])
    return LinearlyConstrained(matrix, np.ones(3), penalty=penalty, smooth=smooth)


@pytest.mark.parametrize("factor", [30, 1e4])
def test_too_small_a_lipschitz_constant_ends_with_the_best_iterate(factor):
    result = solve(pulled(lambda x: factor * (x - 2), 1.0))
    assert result.status == "diverged"
    assert "best iterate is kept" in result.notes[0]
    assert "lipschitz" in result.notes[0]
    assert abs(result.x).max() < 10
    assert result.residual == np.nanmin(result.history["residual"])


def test_too_small_a_lipschitz_constant_within_bounds_stalls():
    costs = [(Smooth(lambda x: 1e4 * (x - 0.3), 1.0), Ball(1.0)), Ball(2.0)]
    result = solve(consensus(costs, 2))
    assert result.status == "stalled"
    assert "Raise lipschitz" in result.notes[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_tolerance_below_rounding_stalls_at_the_solution(seed):
    program = standard_form(10, 25, seed=seed)
    result = solve(constrained(**program), tol=1e-17, max_passes=100_000)
    assert result.status == "stalled"
    assert "Raise stop.tol" in result.notes[0]
    assert result.objective == pytest.approx(highs(program).fun, rel=1e-10)


def test_a_gradient_in_single_precision_stalls():
    costs = [
        Smooth(lambda x, c=c: x.astype(np.float32) - np.float32(c), 1.0) for c in (0.1, 0.7, 2)
    ]
    result = solve(consensus(costs, 2), tol=1e-12)
    assert result.status == "stalled"
    assert "float64" in result.notes[0]
    np.testing.assert_allclose(result.x, 2.8 / 3, rtol=1e-6)


class ClipInPlace(Prox):
    def __call__(self, x, step):
        return np.clip(x, -1, 1.5, out=x)

    def value(self, x):
        x[:] = np.nan
        return 0.0


def test_functions_that_write_to_their_argument_leave_the_iterate_alone():
    def gradient(x):
        x -= 2
        return x

    result = solve(consensus([Smooth(gradient, 1.0, lambda x: x.fill(0) or 0), ClipInPlace()], 2))
    assert result.converged
    np.testing.assert_allclose(result.x, 1.5, atol=1e-7)


def test_a_gradient_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"gradient of a Smooth must return .* \(3,\)"):
        solve(pulled(lambda x: x[:1], 1.0))


@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_the_weight_of_a_proximal_map_does_not_matter(weight):
    program = standard_form(5, 12)
    usual, other = (
        solve(LinearlyConstrained(program["matrix"], program["rhs"], penalty=penalty, blocks=3))
        for penalty in (GroupL2([4] * 3), GroupL2([4] * 3, weight))
    )
    assert other.converged
    np.testing.assert_allclose(other.x, usual.x, atol=1e-6)


def test_flags_given_as_text_are_honoured():
    assert PrimalDual(restart="false", scale="True") == PrimalDual(restart=False)
    with pytest.raises(InputError, match=r"algorithm\.restart"):
        PrimalDual(restart="no")


def test_model_fitting_says_what_it_took_for_the_target(tmp_path):
    (tmp_path / "data.csv").write_text("dose,sick\n1,no\n2,yes\n-1,no\n")
    result = solve(model_fitting(tmp_path / "data.csv", "hinge"), max_passes=1)
    assert "'sick'" in result.notes[0]
    assert "'yes' is the positive class" in result.notes[1]


@pytest.mark.parametrize("speck", [1e-12, 1e-9])
@pytest.mark.parametrize(("name", "optimum"), [("afiro", -464.753), ("blend", -30.8121)])
def test_tiny_bounds_and_right_hand_sides_set_no_scale(name, optimum, speck):
    case = netlib(name)
    positive = replace(case, lower=speck * (np.diff(case.matrix.indptr) > 1))
    for changed in (positive, replace(case, rhs=np.where(case.rhs == 0, speck, case.rhs))):
        result = changed.solve(max_passes=40_000)
        assert result.converged
        assert result.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("width", [0.2, 0.12])
def test_transport_between_gaussians_with_their_vanishing_tails(width):
    grid, eye, ones = np.linspace(-1, 1, 20), np.eye(20), np.ones(20)
    masses = [np.exp(-(((grid - mean) / width) ** 2) / 2) for mean in (-0.3, 0.3)]
    program = {
        "matrix": np.r_[np.kron(eye, ones), np.kron(ones, eye)],
        "rhs": np.concatenate([mass / mass.sum() for mass in masses]),
        "cost": np.subtract.outer(grid, grid).ravel() ** 2,
        "lower": 0.0,
    }
    result, peer = solve(constrained(**program), max_passes=40_000), highs(program)
    assert result.converged
    assert result.objective == pytest.approx(peer.fun, rel=1e-5)
    assert check_solution(
        constrained(**program), {"x": peer.x, "y": -peer.eqlin.marginals}, tol=1e-2
    )


def test_a_program_that_misses_by_a_speck_is_not_called_infeasible():
    result = solve(constrained([[1, 1, 0], [0, 0, 1]], [100, 0], cost=[1, 2, 0], lower=1e-12))
    assert result.converged
    assert result.objective == pytest.approx(100)


@pytest.mark.parametrize("placeholder", [{"cost": [-1, 0, 1e9]}, {"upper": 1e30}])
def test_placeholders_hide_no_ray(placeholder):
    program = {"cost": [-1, 0, 1], "lower": 0} | placeholder
    assert solve(constrained([[1, -1, 1]], [1], **program), max_passes=5000).status == "unbounded"


@pytest.mark.parametrize("limit", [1e10, 1e15])
def test_a_remote_limit_that_is_reached_excuses_no_other_row(limit):
    matrix = [[1, 1, 0, 0, 0], [1, 0, -1, 1, 0], [0, 0, 1, 0, 1]]
    problem = constrained(matrix, [-1, 0, limit], cost=[0, 0, -1, 0, 0], lower=0)
    assert not check_solution(problem, {"x": [0, 0, limit, limit, 0], "y": [0, 0, 1]}, tol=1e-4)


@pytest.mark.parametrize("demand", [1e9, 1e12, 1e19])
def test_a_placeholder_among_the_demands_excuses_no_other_row(demand):
    matrix = [[1, 1, 0, 0], [0, 0, 1, 0], [1, 0, -1, 1]]
    problem = constrained(matrix, [2, demand, 0], cost=[1, 2, 0, 0], lower=0)
    assert check_solution(problem, {"x": [2, 0, demand, demand - 2], "y": [-1, 0, 0]})
    assert not check_solution(problem, {"x": [0, 0, demand, demand], "y": [0, 0, 0]}, tol=1e-4)


@pytest.mark.parametrize("loose", [[1, 0], [1, -1]], ids=["far from its limit", "cancelling"])
@pytest.mark.parametrize("workers", [1, 3])
def test_a_loose_row_lets_no_far_start_pass(loose, workers):
    limits = {"row_lower": [1, -np.inf, -np.inf], "row_upper": [1, 0, 5e6]}
    problem, far = constrained([[1, -1], [1, -1], loose], **limits, lower=0), np.full(2, 2e6)
    far *= 1 if loose[1] == 0 else 100
    assert not check_solution(problem, {"x": far, "y": np.zeros(3)}, tol=1e-4)
    result = solve(problem, start=far, engine=Engine("local", workers), tol=1e-4, max_passes=400)
    assert not result.converged


FAR_IN_ITS_FACE = """
    3.96115231344e+00 8.90100715138e+04 1.06919757177e+05 6.89065566092e+01 8.75479122862e-02
    -1.58741467984e+04 7.92397031257e-07 1.36956176018e+02 4.48046390474e-06 1.03645280425e+00
    2.72451162079e+00 1.49985847969e+07 5.37909761411e-04 3.75134772364e+04 1.12240433729e-05
    1.84942109327e-06
"""


def test_loose_rows_in_small_units_excuse_no_other_row():
    case, _, tol = changed_case(2012, "placeholders")
    x = np.array(FAR_IN_ITS_FACE.split(), float)
    slacks = (case.rhs - case.matrix[:, :16] @ x)[8:] / case.matrix[8:, 16:].diagonal()
    x = np.r_[x, slacks]
    assert 20 * tol < np.max(abs(case.matrix @ x - case.rhs) / case.row_sizes) < 30 * tol
    assert not check_solution(case.problem(), {"x": x, "y": np.zeros(24)}, tol=10 * tol)
    assert check_solution(case.problem(), {"x": x, "y": np.zeros(24)}, tol=100 * tol)


class Measuring(StochasticPdhg):
    def review(self, problem, shared):
        return problem.measure()


def test_a_users_method_that_measures_in_its_review_gets_certificates():
    problem = constrained([[1, 1]], [3], cost=[1, 2], lower=0, upper=1)
    assert solve(problem, Measuring(), max_passes=500).status == "infeasible"


@pytest.mark.parametrize("unit", [1e-3, 1e-8, 1e-12])
def test_a_far_point_excuses_no_row_in_any_unit(unit):
    problem = constrained([[1.0, -1, 0], [0, 1, -1]], [unit, 2 * unit], lower=0)
    far = {"x": np.full(3, 1e8 * unit), "y": np.zeros(2)}
    assert problem.judge(far).error > 0.1
    assert problem.judge(far | {"x": unit * np.array([3.0, 2, 0])}).error < 1e-12


def test_a_placeholder_in_use_lets_no_far_point_excuse_an_ordinary_row():
    matrix = [[1.0, -1, 0, 0], [0, 0, 1, 0], [1, 0, -1, 1]]
    problem = constrained(matrix, [7.0, 1e19, 0], lower=0)
    off, on = (np.array([1e7 + first, 1e7, 1e19, 1e19 - 1e7]) for first in (7.5, 7.0))
    assert problem.judge({"x": off, "y": np.zeros(3)}).error > 1e-3
    assert problem.judge({"x": on, "y": np.zeros(3)}).error < 1e-10
