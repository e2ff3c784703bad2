"""Second-order cones: their projection, both methods on them, and the verdicts."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

from rayrbc import Engine, InputError, methods, solve
from rayrbc.checks import check_solution
from rayrbc.pieces.cones import Cones
from rayrbc.problems import LinearlyConstrained, consensus
from rayrbc.prox import Ball, Box, Product, SecondOrderCone
from tests.primal_dual.changes import changed_case
from tests.primal_dual.cone_programs import KINDS, chain_of_discs, random_program

SIZES = [1, 2, 3, 7, 3, 3, 5, 2]
BOTH_FORMS = pytest.mark.parametrize("in_rows", [False, True])


class OwnCone(SecondOrderCone):
    def __call__(self, x, step):
        return super().__call__(x, step)


def small(in_rows):
    return random_program(SIZES, in_rows, density=0.5)


def test_the_projection_meets_its_optimality_conditions():
    rng, firsts = np.random.default_rng(0), np.arange(1, 400, 5)
    factors = np.where(np.arange(401) % 5, rng.choice([-3.0, 0.5, 1.0], 401), 1.0)
    cones = Cones(firsts, firsts + 4, -rng.random(80), factors)
    x, steps = rng.normal(size=401) / factors, cones.least(rng.uniform(0.1, 3, 401))
    near = cones.projected(x, steps**-2)
    assert np.array_equal(near[::5], x[::5])
    inside = (near * factors)[1:].reshape(80, 5)[:, :4] - np.outer(cones.apexes, [1, 0, 0, 0])
    normal = ((near - x) * steps**2 / factors)[1:].reshape(80, 5)[:, :4]
    for points in (inside, normal):
        assert np.all(np.linalg.norm(points[:, 1:], axis=1) <= points[:, 0] + 1e-12)
    assert abs((inside * normal).sum(axis=1)).max() < 1e-12
    assert len(set(zip(inside[:, 0] > 1e-9, normal[:, 0] > 1e-9, strict=True))) == 3


@BOTH_FORMS
def test_two_hundred_cones_take_few_passes(in_rows):
    case = random_program(in_rows=in_rows)
    result = solve(case.problem(), "pdhg", tol=1e-6, max_passes=4000)
    assert result.converged
    assert not case.fault(result, 1e-6)
    assert case.problem().default_method == "pdhg_ipm"


@BOTH_FORMS
@pytest.mark.parametrize("method", ["pdhg", "pdhg_ipm", "primal_dual", methods.PDHG(scale=False)])
def test_each_method_finds_the_optimum_with_curvature_too(method, in_rows):
    curved = replace(case := small(in_rows), curvature=np.ones(len(case.cost)))
    for own in (case, curved.with_clarabels_word()):
        result = solve(own.problem(), method, tol=1e-7)
        assert result.converged
        assert not own.fault(result, 1e-7)


@pytest.mark.parametrize("engine", ["local", Engine("simulated", 2)])
def test_a_long_chain_of_cones_is_finished_by_the_interior_point_method(engine):
    case = chain_of_discs(300)
    result = solve(case.problem(), engine=engine, max_passes=2000)
    sums = np.cumsum(case.cost[:600].reshape(-1, 2)[::-1], axis=0)
    assert result.converged
    assert result.summary["interior_point_steps"]
    assert result.objective == pytest.approx(-np.linalg.norm(sums, axis=1).sum(), rel=1e-8)


def test_the_kernel_of_primal_dual_takes_the_steps_of_a_users_own_map():
    method, case = methods.PrimalDual(dual_step=0.3, scale=False, restart=False), small(False)
    ours, own = (
        solve(case.problem(cone, blocks=SIZES), method, tol=0, max_iterations=200)
        for cone in (SecondOrderCone, OwnCone)
    )
    np.testing.assert_allclose(ours.x, own.x, atol=1e-10)
    assert case.problem(OwnCone).default_method == "primal_dual"


@pytest.mark.parametrize(
    "make",
    [
        lambda: small(False),
        lambda: small(True),
        lambda: chain_of_discs(4001),  # the prices are divided among the workers
        lambda: random_program([7] * 111, density=0.9),  # one worker's columns are in groups
    ],
)
def test_workers_take_the_same_steps(make):
    alone, shared = (
        solve(make().problem(), "pdhg", engine=engine, tol=0, max_iterations=30)
        for engine in ("local", Engine("simulated", 3))
    )
    assert "3" in shared.engine
    np.testing.assert_allclose(shared.x, alone.x, atol=1e-7)


def test_a_resumed_run_goes_on_exactly(tmp_path):
    problem, options = small(True).problem(), {"method": "pdhg", "tol": 0}
    solve(problem, **options, max_iterations=70, checkpoint=tmp_path)
    resumed = solve(problem, **options, max_iterations=150, checkpoint=tmp_path, resume=True)
    assert np.array_equal(resumed.x, solve(problem, **options, max_iterations=150).x)


def test_cones_go_beside_other_maps():
    wish = np.array([1.0, 3.0, 4.0])
    cone, box = Product([(SecondOrderCone(), 3)]), Box(wish * 0, wish * 0 + [1, 9, 9])
    assert solve(consensus([cone, box], 3)).algorithm.startswith("pdhg")
    matrix, penalty = np.c_[np.eye(3), -np.eye(3)], Product([(cone, 3), (Ball(2.0), 3)])
    problem = LinearlyConstrained(
        matrix, np.zeros(3), cost=np.r_[-wish, 0, 0, 0], penalty=penalty, blocks=2
    )
    np.testing.assert_allclose(solve(problem).x[:3], np.sqrt(2) * np.r_[1, 0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize("method", ["pdhg", "pdhg_ipm", "primal_dual"])
@pytest.mark.parametrize(
    ("status", "rows", "rhs", "cost"),
    [
        ("infeasible", [[1, 0, 0], [0, 1, 1]], [1, 1.42], 0.0),  # but not from 1.414 down
        ("converged", [[1, 0, 0], [0, 1, 1]], [1, 1.41], 0.0),
        ("unbounded", [[0, 1, -1]], [1], [1, -0.71, -0.71]),  # but not from 0.7071 down
        ("converged", [[0, 1, -1]], [1], [1, -0.7, -0.7]),
    ],
)
def test_a_verdict_follows_the_cones_round_edge(status, rows, rhs, cost, method):
    problem = LinearlyConstrained(rows, rhs, cost=cost, penalty=SecondOrderCone())
    result = solve(problem, method, max_passes=50_000)
    assert result.status == status
    if status == "infeasible":
        slope = result.solution["dual_ray"] @ rows
        assert result.solution["dual_ray"] @ rhs < 0
        assert np.linalg.norm(slope[1:]) <= (1 + 1e-9) * slope[0]
    if status == "unbounded":
        ray = result.solution["primal_ray"]
        assert cost @ ray < 0
        assert abs(rows @ ray) < 1e-7 * ray[0]
        assert np.linalg.norm(ray[1:]) <= (1 + 1e-9) * ray[0]


def test_two_hundred_cones_are_proved_infeasible():
    case = random_program(in_rows=True)
    lower = case.rhs - np.resize([3.0, 0, 0, 0, 0], len(case.rhs))
    assert replace(case, rhs=lower).solve(max_passes=5000).status == "infeasible"


def test_the_judge_takes_no_point_and_no_ray_from_outside_a_cone():
    problem = LinearlyConstrained([[0, 1, 0]], [1], cost=[1, 0, 0], penalty=SecondOrderCone())
    right = {"x": np.array([1.0, 1, 0]), "y": np.array([-1.0])}
    assert check_solution(problem, right).error < 1e-12
    assert check_solution(problem, right | {"x": np.array([1.0, 1, 0.01])}).error > 1e-5
    assert check_solution(problem, right | {"y": np.array([-1.001])}).error > 1e-5
    for rays in ({"primal_ray": np.array([-1.0, 0, 0])}, {"dual_ray": np.array([-1.0])}):
        assert not check_solution(problem, right | rays).proves


def test_no_verdict_is_false_and_few_are_missed():
    ended = 0
    for seed in range(20):
        case, _, tol = changed_case(seed, "cones", KINDS)
        result = case.solve(method=("pdhg", "pdhg_ipm")[seed % 2], tol=tol, max_passes=5000)
        assert not case.fault(result, tol), seed
        ended += result.status in ("converged", "infeasible", "unbounded")
    assert ended >= 19


@pytest.mark.parametrize(
    ("options", "words"),
    [({"blocks": 2}, "ties block 0"), ({"curvature": [1, 1, 2, 1]}, "one curvature")],
)
def test_what_does_not_treat_a_cone_as_one_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        LinearlyConstrained(
            scipy.sparse.eye_array(4), [1] * 4, penalty=SecondOrderCone(), **options
        )
