"""Noise never passes for a solution, in equations or in clients, and the ending names it."""

import zlib

import numpy as np
import pytest
import scipy.special

import rayrbc
from rayrbc.checks import check_solution
from rayrbc.operators import Affine, FixedPoint, Function
from rayrbc.problems import Equation, Federated
from rayrbc.prox import Box, Simplex
from tests.own.methods import Saga, Sega
from tests.rootfinding.maps import Counted


def noisy(size, kind="random"):
    """`x - 1`, with noise."""
    rng = np.random.default_rng(0)
    draw = {
        "random": lambda x: rng.standard_normal(x.size),
        "seeded by x": lambda x: np.random.default_rng(zlib.crc32(x.tobytes())).normal(size=x.size),
        "ripples": lambda x: np.sin(1e9 * x),
    }[kind]
    return lambda x: x - 1 + size * draw(x)


FORMS = {
    "function": lambda f, n: Equation(Function(f, n)),
    "box": lambda f, n: Equation(Function(f, n), Box(0, 9)),
    "map": lambda f, n: Equation(FixedPoint(lambda x: x - f(x) / 2, n)),
    "clients": lambda f, n: Federated([f, f], n),
}


def names_noise(result):
    return any("noise" in note.lower() for note in result.notes)


@pytest.mark.parametrize(
    ("form", "method"),
    [
        *[("clients", method) for method in (None, "fedavg", "fedog", "acfeddr", Saga())],
        *[("function", method) for method in (None, "rcfa", Sega())],
        ("box", None),
        ("map", None),
    ],
)
def test_noise_above_the_tolerance_is_named_and_never_converges(form, method):
    problem = FORMS[form](noisy(0.1), 10)
    result = rayrbc.solve(problem, method, start=np.full(10, 5.0), tol=1e-2, max_passes=40)
    assert not result.converged
    assert names_noise(result)
    assert np.abs(result.x - 1).max() < 1


@pytest.mark.parametrize(
    ("form", "method"), [("clients", "fedavg"), ("function", None), ("map", None)]
)
def test_a_noisy_run_stalls_early(form, method):
    result = rayrbc.solve(FORMS[form](noisy(0.1), 3), method, start=np.full(3, 5.0), tol=1e-2)
    assert result.status == "stalled"
    assert "Noise in the operator's values" in result.notes[0]
    assert result.passes < 5000


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["random", "seeded by x", "ripples"])
@pytest.mark.parametrize("size", [1e-10, 1e-6, 1e-3, 0.1, 10, 1e6])
def test_the_error_covers_the_distance_at_any_size_of_noise(form, kind, size):
    """In one dimension, the noise often cancels the residual."""
    problem = FORMS[form](noisy(size, kind), 1)
    for x in 1 + min(size, 1) * np.linspace(0.3, 4, 20):
        assert check_solution(problem, [x]).error > (x - 1) / x / 20


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("size", "tol"), [(1e-13, 1e-8), (1e-6, 1e-3), (1e-3, 0.1)])
def test_noise_below_the_tolerance_does_no_harm(form, size, tol):
    result = rayrbc.solve(FORMS[form](noisy(size), 10), start=np.full(10, 5.0), tol=tol)
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=3 * tol)


def by_bisection(x):
    """The cube root of `x`, from an inner solver with two digits, less 1."""
    low, high = 0 * x, 0 * x + 3
    for _ in range(8):
        middle = (low + high) / 2
        low, high = np.where(middle**3 < x, [middle, high], [low, middle])
    return low - 1


def by_simulation(x):
    """The share of 200 fixed draws that lie below `x`, less about a half."""
    return np.mean(np.random.default_rng(0).normal(1, 1, (200, 1)) < x, axis=0) - 0.5025


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("function", [by_bisection, by_simulation, lambda x: np.float16(x) - 1.3])
def test_a_stair_is_no_slope(form, function):
    problem = FORMS[form](lambda x: np.float64(1) * function(x), 1)
    for x in np.linspace(0.8, 1.5, 60):
        residual = abs(float(function(np.array([x]))[0]))
        assert check_solution(problem, [x]).error >= residual / 5  # no slope is above 1


@pytest.mark.parametrize("form", FORMS)
def test_a_rare_spike_is_no_slope(form):
    """As from a minibatch that seldom holds an outlier."""
    rng = np.random.default_rng(0)
    problem = FORMS[form](lambda x: x - 1 + 5.0 * (rng.random() < 0.05), 1)
    assert not any(check_solution(problem, [5.0], tol=1e-2) for _ in range(150))


@pytest.mark.parametrize(("form", "method"), [("function", None), ("clients", "fedog")])
def test_the_zero_of_one_of_two_samples_is_no_solution(form, method):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        problem = FORMS[form](lambda x, rng=rng: x - rng.choice([1.0, 3.0]), 2)
        result = rayrbc.solve(problem, method, start=np.full(2, 5.0), tol=1e-2, max_passes=60)
        assert not result.converged


@pytest.mark.parametrize("form", ["matrix", "function", "clients"])
def test_noise_in_a_proximal_map_counts(form):
    rng = np.random.default_rng(0)

    def problem(size):
        def clipped(x, step):  # like an inner solver, it has nothing to do for a short step
            return np.clip(x, 0, 1) + size * min(step, 1) * rng.normal(size=1)

        if form == "clients":
            return Federated([lambda x: x - 0.5], 1, prox=clipped)
        operator = Affine([[1.0]], [-0.5]) if form == "matrix" else Function(lambda x: x - 0.5, 1)
        return Equation(operator, clipped)

    assert not any(check_solution(problem(0.2), [0.6], tol=1e-2) for _ in range(200))
    assert check_solution(problem(1e-6), [0.5], tol=1e-2)


def test_a_lucky_draw_is_no_fixed_point():
    rng = np.random.default_rng(0)
    problem = Equation(FixedPoint(lambda p: rng.binomial(50, 0.3 + p.clip(0, 1) / 5) / 50, 1))
    result = rayrbc.solve(problem, start=[0.9], max_passes=300)
    assert not result.converged
    assert names_noise(result)


@pytest.mark.parametrize("constraint", [Box(0, 1), Simplex()])
def test_noise_does_not_hold_a_point_at_a_corner(constraint):
    for problem in (
        Equation(Function(noisy(30), 2), constraint),
        Federated([noisy(30)], 2, prox=constraint),
    ):
        assert not any(check_solution(problem, [0.0, 1.0], tol=1e-2) for _ in range(50))


def test_a_network_on_minibatches_is_not_converged():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 5))
    labels = np.eye(10)[np.argmax(features @ rng.normal(size=(5, 10)), axis=1)]

    def gradient(x):
        first, second, batch = x[:40].reshape(5, 8), x[40:].reshape(8, 10), rng.choice(400, 16)
        hidden = np.tanh(features[batch] @ first)
        slopes = (scipy.special.softmax(hidden @ second, axis=1) - labels[batch]) / 16
        back = slopes @ second.T * (1 - hidden**2)
        return np.r_[(features[batch].T @ back).ravel(), (hidden.T @ slopes).ravel()]

    problem, start = Federated([gradient] * 2, 120), rng.normal(size=120) / 3
    result = rayrbc.solve(problem, "fedavg", start=start, tol=1e-2, max_passes=20)
    assert not result.converged
    assert names_noise(result)


@pytest.mark.parametrize(("form", "most"), [("function", 12), ("map", 13), ("clients", 24)])
def test_a_smooth_function_pays_little_for_the_search(form, most):
    rng = np.random.default_rng(0)
    matrix, answer = rng.normal(size=(50, 50)) + 20 * np.eye(50), rng.normal(size=50)
    counted = Counted(lambda x: matrix @ np.tanh(x) - matrix @ np.tanh(answer))
    verdict = check_solution(FORMS[form](counted, 50), answer)
    assert (verdict.solved, verdict.notes) == (True, [])
    assert counted.calls <= most


def test_a_client_may_be_undefined_where_the_judge_probes():
    def client(x):
        if x[0] >= 1:
            raise ValueError("outside the domain")
        return x - 0.999

    assert check_solution(Federated([client], 1), [0.999])
