"""Fixed points against plain iteration, and functions that return what comes naturally."""

import math

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.operators import FixedPoint, Function, Operator
from rayrbc.problems import Equation
from rayrbc.solvers import fixed_point
from tests.rootfinding.maps import MAPS, Counted, plainly, plainly_to_a_verdict
from tests.support import StrictDevice, through_the_driver


def counts(name):
    step, start = MAPS[name](np.random.default_rng(0))
    counted, (end, plain) = Counted(step), plainly(step, start)
    result = rayrbc.solve(Equation(FixedPoint(counted, start.size)), start=start)
    assert result.converged
    np.testing.assert_allclose(step(result.x), result.x, rtol=1e-6)
    if not name.startswith("Sinkhorn"):  # whose fixed points form a line
        np.testing.assert_allclose(result.x, end, rtol=1e-3)
    return counted.calls, plain


@pytest.mark.parametrize(
    "name",
    ["value iteration", "Sinkhorn", "Sinkhorn, blurred", "EM, far apart", "EM, two Poissons"],
)
def test_every_call_counted_takes_fewer_than_plain_iteration(name):
    ours, plain = counts(name)
    assert ours < 0.6 * plain


@pytest.mark.parametrize("name", ["maze", "slippery maze", "PageRank"])
def test_a_map_that_little_speeds_up_pays_only_for_the_judge(name):
    assert counts(name)[0] <= plainly_to_a_verdict(*MAPS[name](np.random.default_rng(0)))


def test_a_finite_horizon_ends_exactly_and_is_checked_by_three_calls():
    rewards = np.random.default_rng(0).normal(size=24)
    counted = Counted(lambda v: 0.99 * np.r_[0, v[:-1]] + rewards)
    assert rayrbc.solve(Equation(FixedPoint(counted, 24))).converged
    assert counted.calls == 25 + 3


def test_an_exact_zero_that_hides_a_drift_is_refused():
    result = rayrbc.solve(Equation(FixedPoint(lambda x: x + 1, 1)), start=[1e17], max_iterations=9)
    assert not result.converged


def long_gradient_step(x):
    return x - (np.logspace(0, 2, 30) * x + x**3 - 1)


@pytest.mark.parametrize(
    ("step", "start", "most"),
    [
        (long_gradient_step, np.zeros(30), 400),
        (lambda x: x - (np.logspace(0, 2, 30) * x - 1), np.zeros(30), 1000),
        (lambda x: x - (np.logspace(-4, 0, 100) * x - 1), np.zeros(100), 2500),
        (lambda x: np.roll(x, 1) + np.r_[1, -1, np.zeros(48)], np.zeros(50), 1000),
        (lambda x: 2 * x + 1, np.zeros(1), 600),
        (lambda x: x * x - 2, np.array([2.1]), 50),
        (lambda x: math.exp(x[0]) - 2, np.array([1.5]), 50),
    ],
)
def test_maps_whose_own_steps_run_away_or_crawl(step, start, most):
    result = rayrbc.solve(Equation(FixedPoint(step, start.size)), start=start, max_iterations=most)
    assert result.converged
    np.testing.assert_allclose(step(result.x), result.x, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("length", [1e-3, 1e-8])
@pytest.mark.parametrize("slope", [np.tanh, lambda misfit: misfit.clip(-0.3, 0.3)])
def test_short_gradient_steps_from_far_out_on_a_robust_loss(slope, length):
    features, answer = np.random.default_rng(0).normal(size=(60, 8)), np.arange(8.0)

    def step(x):
        return x - length * features.T @ slope(features @ (x - answer)) / 60

    result = rayrbc.solve(Equation(FixedPoint(step, 8)), start=np.full(8, -6.0), max_passes=1000)
    assert result.converged
    np.testing.assert_allclose(result.x, answer, atol=1e-5)


def test_steps_that_run_away_after_a_refusal_are_no_divergence():
    rng = np.random.default_rng(6)
    turn, target = np.triu(rng.normal(size=(4, 4)), 1) / 3, rng.normal(size=4)

    def game(x):
        return np.tanh(x - target) + (turn - turn.T) @ x

    problem = Equation(FixedPoint(lambda x: x - 30 * game(x), 4))
    result = rayrbc.solve(problem, start=5 * rng.normal(size=4))
    assert result.converged
    np.testing.assert_allclose(game(result.x), 0, atol=1e-6)


@pytest.mark.parametrize(("step", "best"), [(lambda x: x * x + 1, 0.5), (np.exp, 0.0)])
def test_a_map_that_overflows_stalls_at_its_best_point(step, best):
    result = rayrbc.solve(Equation(FixedPoint(step, 1)), max_passes=1000)
    assert (result.status, result.x[0]) == ("stalled", pytest.approx(best, abs=0.01))


def test_a_run_that_is_cut_short_while_it_grows_shows_no_progress():
    for rounds in (6, 30):
        result = rayrbc.solve(Equation(FixedPoint(lambda x: 2 * x + 1, 1)), max_iterations=rounds)
        assert result.residual > 50


def test_resuming_across_the_turns_changes_no_iterate(tmp_path, monkeypatch):
    monkeypatch.setattr(fixed_point, "FIRST_TURN", 16)
    operator = FixedPoint(None, 30, block=lambda x, rows: long_gradient_step(x)[rows])
    problem = Equation(operator, blocks=3)
    for leg, rounds in enumerate(range(3, 160, 13)):
        options = {"engine": Engine("local", 1 + leg % 3), "resume": leg > 0}
        x = rayrbc.solve(problem, tol=0, max_iterations=rounds, checkpoint=tmp_path, **options).x
    np.testing.assert_array_equal(x, rayrbc.solve(problem, tol=0, max_iterations=159).x)


@pytest.mark.parametrize(
    ("step", "start", "end"),
    [
        (lambda x: 2 - x, [0.0], [1.0]),
        (lambda x: 1 - 5 * np.tanh(x - 1), [4.0], [1.0]),
        (lambda x: 3.9 * x * (1 - x), [0.2], [1 - 1 / 3.9]),
        (lambda x: [2 - x[1], x[0]], [5.0, 0.0], [1.0, 1.0]),
        (lambda x: [0.9 * x[0], np.cos(x[1])], [1.0, 1.0], [0.0, 0.7390851]),
        (lambda x: 1e-20 * np.sqrt(x) + 2e-40, [1.0], [4e-40]),
        (lambda x: 0.99 * x[0] + 0.01 * (1 - math.sqrt(1 - x[0]) / 9), [-50.0], [80 / 81]),
    ],
)
def test_maps_that_overshoot_circle_vanish_or_raise(step, start, end):
    result = rayrbc.solve(Equation(FixedPoint(step, len(start))), start=start)
    assert result.converged
    np.testing.assert_allclose(result.x, end, rtol=1e-5, atol=1e-7 * max(end))


def test_a_map_that_jumps_stalls():
    result = rayrbc.solve(Equation(FixedPoint(lambda x: 1.0 * (x < 0.3), 1)))
    assert result.status == "stalled"
    assert "may jump" in result.notes[0]


@pytest.mark.parametrize("start", [[0.0], [0.5], [-3.0], [0.0, 0.0], [1.0, 2.0, 3.0]], ids=str)
def test_a_map_whose_steps_fade_into_rounding_stalls(start):
    problem = Equation(FixedPoint(lambda x: np.sqrt(x * x + 1), len(start)))
    result = rayrbc.solve(problem, start=start, tol=1e-10, max_iterations=1000)
    assert result.status == "stalled"
    assert "likely no solution" in result.notes[0]


def test_a_start_at_the_answer_needs_no_round():
    problem = Equation(FixedPoint(np.cos, 3))
    assert rayrbc.solve(problem, start=rayrbc.solve(problem, tol=1e-12)).iterations == 0


def test_resuming_on_other_shards_changes_no_iterate(tmp_path):
    step, start = MAPS["value iteration"](np.random.default_rng(0))
    problem = Equation(FixedPoint(None, start.size, block=lambda v, rows: step(v)[rows]))
    rayrbc.solve(problem, start=start + 1, max_iterations=17, checkpoint=tmp_path)
    resumed = rayrbc.solve(problem, engine=Engine("local", 3), checkpoint=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.x, rayrbc.solve(problem, start=start + 1).x)


@pytest.mark.parametrize("device", ["cpu", StrictDevice()], ids=["host", "device"])
def test_workers_with_or_without_a_server_take_the_same_steps(device):
    def rows_of_the_map(x, rows):
        return (x - x * x * x - 30 * (x - 1))[rows]

    problem = Equation(FixedPoint(None, 6, block=rows_of_the_map))
    alone, engine = rayrbc.solve(problem), Engine("simulated", 3, device=device)
    with through_the_driver():
        served = rayrbc.solve(problem, engine=engine)
    for result in (rayrbc.solve(problem, engine=engine), served):
        assert (result.status, result.iterations) == ("converged", alone.iterations)
        np.testing.assert_allclose(result.x**3 + 30 * result.x, 30, rtol=1e-7)


def test_a_budget_that_ends_in_a_turn_of_runaway_steps_keeps_the_best_point(monkeypatch):
    monkeypatch.setattr(fixed_point, "FIRST_TURN", 10)
    result = rayrbc.solve(Equation(FixedPoint(lambda x: 2 * abs(x) + 1, 1)), max_iterations=30)
    assert result.residual == pytest.approx(2 * abs(result.x[0]) + 1 - result.x[0]) == 1


class Listed(Operator):
    dimension = 2

    def __call__(self, x):
        return x[0] - 3, x[1] + x[0]


@pytest.mark.parametrize(
    ("operator", "zero"),
    [
        (Function(lambda x: [x[0] + x[1] - 3, 2 * x[1] - x[0]], 2), [2, 1]),
        (Function(lambda x: float(x[0]) ** 3 - 8, 1), [2]),
        (Function(lambda x: math.tanh(x - 2), ()), 2),
        (Function(None, 2, block=lambda x, rows: list(x[rows] - 1)), [1, 1]),
        (Listed(), [3, -3]),
    ],
)
def test_lists_and_scalars(operator, zero):
    x = rayrbc.solve(Equation(operator)).x
    np.testing.assert_allclose(x, np.array(zero, float), atol=1e-6, strict=True)


def test_x_of_any_shape():
    mixing, target = np.array([[0.5, 0.2], [-0.1, 0.4]]), np.arange(6.0).reshape(2, 3)
    expected = np.linalg.solve(np.eye(2) - mixing, target)
    for problem in (
        Equation(FixedPoint(lambda x: mixing @ x + target, (2, 3))),
        Equation(Function(lambda x: x - mixing @ x - target, 6), origin=np.ones((2, 3))),
    ):
        result = rayrbc.solve(problem)
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
        assert check_solution(problem, result)
    capped = Equation(Function(lambda x: x - target, (2, 3)), lambda x, _: x.clip(max=[9, 2, 1]))
    np.testing.assert_allclose(rayrbc.solve(capped).x, [[0, 1, 1], [3, 2, 1]], atol=1e-6)
    on_a_device = Engine("local", device=StrictDevice())
    halving = Equation(FixedPoint(lambda x: x.T / 2 + 1, (2, 2)))
    np.testing.assert_allclose(rayrbc.solve(halving, engine=on_a_device).x, np.full((2, 2), 2))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: None, "returned None"),
        (lambda x: 1.0, r"shape \(2,\), not \(\)"),
        (lambda x: x + 1j, "real numbers, not complex"),
        (lambda x: [x[0], x], "not an array of numbers"),
    ],
)
def test_what_is_no_vector_is_named(function, cause):
    for kind in (Function, FixedPoint):
        with pytest.raises(InputError, match=cause):
            rayrbc.solve(Equation(kind(function, 2)))
