"""Programs whose rows form a long chain, and the hand-over to the interior-point method."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

from rayrbc import Engine, solve
from rayrbc.forms.constrained import held_path, pdhg_ipm
from rayrbc.linalg.saddle import Saddle
from rayrbc.linalg.triangular import entangled_rows
from rayrbc.problems import LinearlyConstrained, constrained, program
from rayrbc.problems.programs import FiledProgram
from rayrbc.prox import L1
from rayrbc.readers.programs import read_program
from tests.primal_dual.changes import Case, changed_case, from_mps
from tests.primal_dual.control import control, growth, random_plant, textbook
from tests.primal_dual.program_files import qps_from_mat
from tests.support import data_file

BOUNDED = textbook(50, most_input=3.0)


def by_riccati(dynamics, inputs, first, steps):
    value = identity = np.eye(len(first))
    for _ in range(steps):
        gain = np.linalg.solve(0.1 + inputs.T @ value @ inputs, inputs.T @ value @ dynamics)
        value = identity + dynamics.T @ value @ (dynamics - inputs @ gain)
    return first @ value @ first / 2


@pytest.mark.parametrize("method", [None, "pdhg", "primal_dual"])
def test_ten_steps_of_a_textbook_plant(method):
    found = solve(constrained(**textbook(10)), method, max_passes=5000)
    assert found.converged
    assert found.objective == pytest.approx(77.43005, rel=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("steps", [20, 3000])
@pytest.mark.parametrize(
    "dynamics",
    [[[1, 0.01], [-0.01, 1]], [[1, 0.05], [0.5, 1]], [[1, 0.001], [0, 1]]],
    ids=["spring", "pendulum", "mass"],
)
def test_control_agrees_with_riccatis_recursion(dynamics, steps):
    plant = np.array(dynamics), np.array([[0.0], [0.05]]), np.array([15.0, 5.0]), steps
    found = solve(constrained(**control(*plant)), max_passes=200)
    assert found.converged
    assert found.objective == pytest.approx(by_riccati(*plant), rel=1e-7)


def test_bounded_control_agrees_with_clarabel():
    case = Case.of(**BOUNDED, cost=0.0)
    found = case.solve(max_passes=100)
    assert found.converged
    assert not case.fault(found, 1e-8)
    assert found.x.min() == -3  # exactly on the bound


@pytest.mark.parametrize("data", ["curvature", "cost", "bounds", "none"])
def test_scales_neither_grow_along_a_chain_nor_depend_on_the_units(data):
    plant, rng = random_plant(4, 300, True, True), np.random.default_rng(0)

    def log_scales(rows, columns):
        matrix = scipy.sparse.diags_array(rows) @ plant["matrix"] * columns
        given = {
            "curvature": {"curvature": plant["curvature"] * columns**2},
            "cost": {"cost": columns},
            "bounds": {"upper": plant["upper"] / columns},
            "none": {},
        }
        problem = constrained(matrix, plant["rhs"] * rows, **given[data])
        return np.log10(problem.program.units.columns * columns)

    plain = log_scales(*map(np.ones, plant["matrix"].shape))
    other = log_scales(*(10 ** rng.uniform(-3, 3, size) for size in plant["matrix"].shape))
    assert np.ptp(plain) < 3
    assert np.ptp(other - plain) < (3 if data == "none" else 1e-4)


def test_discounted_costs_do_not_grade_the_scales():
    stock = control([[1.0]], [[1.0]], [1.0], 100)
    discounts = 0.8 ** np.r_[np.arange(101), np.arange(100)]
    problem = constrained(stock["matrix"], stock["rhs"], cost=discounts, lower=0)
    assert np.ptp(np.log10(problem.program.units.columns)) < 1


@pytest.mark.parametrize(("periods", "costs"), [(200, {}), (400, {}), (200, {"cost": -1.0})])
def test_growth_over_many_periods(periods, costs):
    found = solve(constrained(**growth(periods) | costs), max_passes=100 if costs else None)
    powers = 1.1 ** np.arange(periods)
    assert found.converged
    assert found.x == pytest.approx(powers, rel=1e-6)


def test_a_plant_that_cannot_be_held_is_infeasible():
    plant = control([[1.05]], [[0.01]], [1.0], 200, most_input=1.0, most_state=100.0)
    found = solve(constrained(**plant), max_passes=100)
    assert found.status == "infeasible"
    assert found.summary["interior_point_steps"] > 0


def test_an_l1_cost_has_its_kink():
    plant = textbook(30)
    matrix, rhs, curvature = plant["matrix"], plant["rhs"], plant["curvature"]
    problem = LinearlyConstrained(matrix, rhs, curvature=curvature, penalty=L1(0.5))
    found, plain = solve(problem, max_passes=100), solve(problem, "pdhg")
    assert found.converged
    assert plain.summary.keys() == found.summary.keys() - {"interior_point_steps"}
    assert found.objective == pytest.approx(plain.objective, rel=1e-7)
    assert np.array_equal(found.x == 0, plain.x == 0)
    assert (found.x == 0).any()


@pytest.mark.parametrize("kind", ["local", "simulated"])
def test_workers_hand_over_alike(kind):
    problem = constrained(**BOUNDED)
    alone, shared = solve(problem), solve(problem, engine=Engine(kind, workers=3))
    assert shared.passes == alone.passes
    np.testing.assert_allclose(shared.x, alone.x, atol=1e-9)


def test_a_costly_factor_waits_for_the_rounds_and_resuming_keeps_the_turn(tmp_path):
    problem = constrained(**random_plant(60, 20, False, True))
    whole = solve(problem)
    assert whole.summary["interior_point_steps"] > 0
    early = solve(problem, max_passes=whole.passes // 2, checkpoint=tmp_path)
    assert early.summary["interior_point_steps"] == 0
    resumed = solve(problem, checkpoint=tmp_path, resume=True)
    assert resumed.passes == whole.passes
    assert np.array_equal(resumed.x, whole.x)


@pytest.mark.parametrize("kind", ["local", "simulated"])
def test_a_run_stops_between_two_interior_point_steps_and_resumes(kind, tmp_path, monkeypatch):
    problem, rows = constrained(**BOUNDED), []
    whole = solve(problem)
    monkeypatch.setattr(pdhg_ipm, "A_REVIEW", 1)
    early = solve(
        problem,
        engine=Engine(kind, workers=2 if kind == "simulated" else 1),
        callback=lambda row: rows.append(row) or len(rows) > 3,
        checkpoint=tmp_path,
    )
    assert (early.status, early.summary["interior_point_steps"]) == ("interrupted", 3)
    resumed = solve(problem, checkpoint=tmp_path, resume=True)
    assert list(resumed.history["passes"]) == list(whole.history["passes"])
    np.testing.assert_allclose(resumed.x, whole.x, rtol=0, atol=0 if kind == "local" else 1e-9)


def test_one_worker_holds_the_whole_program(monkeypatch):
    held, hold = [], held_path.HeldProgram
    monkeypatch.setattr(held_path, "HeldProgram", lambda *data: held.append(1) or hold(*data))
    assert solve(constrained(**BOUNDED), engine=Engine("simulated", workers=3)).converged
    assert len(held) == 1


def test_the_bound_on_a_factor_is_near_for_a_chain_with_a_dense_row_and_column():
    chain = random_plant(4, 500, True, False)["matrix"]
    (height, width), ones = chain.shape, np.ones
    matrix = scipy.sparse.block_array([[chain, ones((height, 1))], [ones((1, width)), None]])
    saddle = Saddle(matrix, scipy.sparse.eye_array(width + 1))
    assert saddle.factorise(ones(width + 1), ones(height + 1))
    assert 0.5 < saddle.size_at_most().work / saddle.size().work < 10


def test_only_rows_that_cannot_conflict_are_taken_out():
    matrix = np.array([[1, 1, 0, 0, 0], [1, 1, 0, 0, 1e-17], [0, 1, 1, 0, 0], [0, 0, 1, 1, 0]])
    left = entangled_rows(scipy.sparse.csc_array(matrix), np.ones(4), np.ones(5))
    assert left.tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("DTOC3.mat", 235.26248),
        ("STADAT1.mat", -28526864.0),
        ("YAO.mat", 197.70426),
        ("CONT-101.mat", 0.19552733),
        ("greenbea.mps.gz", -72555248.0),
        ("modszk1.mps.gz", 320.61973),
        ("qual.mps", None),
    ],
)
def test_ill_conditioned_public_programs(name, optimum, tmp_path):
    file = data_file(f"programs/{name}")
    file = qps_from_mat(file, tmp_path) if file.suffix == ".mat" else file
    found = solve(program(file), max_passes=3000)
    assert found.status == ("converged" if optimum else "infeasible")
    assert not optimum or found.objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("seed", [56, 111, 123, 196])
def test_solutions_so_far_out_that_rounding_hides_the_rows_are_not_returned(seed):
    case, _, tol = changed_case(seed, "placeholders")
    assert not case.fault(case.solve(tol=tol, max_passes=100), tol)


@pytest.mark.parametrize("seed", [36, 142])
def test_stiff_or_loose_parts_neither_hide_an_error_nor_bar_the_solution(seed):
    case, _, tol = changed_case(seed, "coupled")
    found = case.solve(tol=tol, max_passes=100)
    assert found.converged
    assert not case.fault(found, tol)


def test_a_violation_counts_at_its_price_beside_far_larger_data():
    """`x₀ = 0` shares a row with 1e9, and `x₂` gives the objective its size."""
    matrix, rhs = [[1, 0, 0], [1, 1, 0], [0, 0, 1]], [0, 1e9, 1]
    limits = {"row_lower": rhs, "row_upper": rhs}
    problem, y = constrained(matrix, **limits, cost=[1, 0, 1]), np.array([-1.0, 0, -1])
    assert problem.judge({"x": np.array([0, 1e9, 1]), "y": y}).error < 1e-12
    assert problem.judge({"x": np.array([1e-6, 1e9, 1]), "y": y}).error > 1e-7


@pytest.mark.parametrize(("name", "least"), [("adlittle", 225494.96), ("blend", -30.81215)])
def test_a_narrow_ray_is_found(name, least):
    """In the dual of a program with a row that asks for slightly less than its optimum."""
    case = from_mps(data_file(f"programs/{name}.mps.gz"))
    matrix = scipy.sparse.vstack([case.matrix, -case.cost[None]]).T
    cost = -np.r_[case.rhs, 1e-3 * abs(least) - least]
    lower = np.r_[np.full(len(case.rhs), -np.inf), 0]
    limits = np.random.default_rng(0).random(len(case.cost))
    found = solve(constrained(matrix, row_upper=limits, cost=cost, lower=lower), max_passes=20)
    assert found.status == "unbounded"


def test_a_ray_beside_a_hessian_of_low_rank():
    given, rng = read_program(data_file("programs/blend.mps.gz")), np.random.default_rng(5)
    root = scipy.sparse.random_array(
        (10, 83), density=3 / 83, rng=rng, data_sampler=lambda size: rng.integers(-3, 4, size) * 1.0
    )
    changed = replace(given, cost=-given.cost, hessian=scipy.sparse.csc_array(root.T @ root))
    assert solve(FiledProgram(changed, None), max_passes=20).status == "unbounded"


@pytest.mark.parametrize("periods", [200, 250, 400])
def test_growth_far_beyond_the_data_is_neither_unbounded_nor_infeasible(periods):
    most = growth(periods) | {"cost": -1.0}
    least = most | {"cost": 1.0, "row_lower": most["row_upper"], "row_upper": np.inf}
    for given in (most, least):
        assert solve(constrained(**given), max_passes=40).status in ("converged", "max_passes")


@pytest.mark.parametrize("seed", range(6))
def test_constraints_that_leave_no_interior(seed):
    given, rng = read_program(data_file("programs/sc50a.mps.gz")), np.random.default_rng(seed)
    root = scipy.sparse.random_array((16, 16), density=0.08, rng=rng) + 3 * np.eye(16)
    hessian = scipy.sparse.csc_array(np.pad(root.T @ root, (0, 32)))
    found = solve(FiledProgram(replace(given, hessian=hessian), None), max_passes=20)
    assert found.converged
