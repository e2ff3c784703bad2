import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from rayrbc import InputError, prox
from rayrbc.checks import check_prox
from tests.support import StrictDevice

WEIGHTS = np.array([0.5, 0.0, 2.0, 1.0, 0.1])


def nothing(u):
    return 0.0


def at_least_zero(function):
    return {"type": "ineq", "fun": function}


# Each map beside its function and its constraints, written out independently.
CASES = {
    "zero": (prox.Zero(), nothing, []),
    "l1": (prox.L1(WEIGHTS), lambda u: WEIGHTS @ abs(u), []),
    "l2": (prox.SquaredL2(3.0), lambda u: 1.5 * u @ u, []),
    "elastic": (prox.ElasticNet(0.3, 2.0), lambda u: 0.3 * abs(u).sum() + u @ u, []),
    "group": (
        prox.GroupL2([2, 3], 0.7),
        lambda u: 0.7 * (np.linalg.norm(u[:2]) + np.linalg.norm(u[2:])),
        [],
    ),
    "box": (
        prox.Box(-WEIGHTS, 0.4),
        nothing,
        [at_least_zero(lambda u: u + WEIGHTS), at_least_zero(lambda u: 0.4 - u)],
    ),
    "non-negative": (prox.NonNegative(), nothing, [at_least_zero(lambda u: u)]),
    "simplex": (
        prox.Simplex(2.0),
        nothing,
        [at_least_zero(lambda u: u), {"type": "eq", "fun": lambda u: u.sum() - 2}],
    ),
    "ball": (
        prox.Ball(1.5, WEIGHTS),
        nothing,
        [at_least_zero(lambda u: 2.25 - (u - WEIGHTS) @ (u - WEIGHTS))],
    ),
    "half-space": (
        prox.HalfSpace(WEIGHTS, -1),
        nothing,
        [at_least_zero(lambda u: -1 - WEIGHTS @ u)],
    ),
    "cone": (
        prox.SecondOrderCone(),
        nothing,
        [at_least_zero(lambda u: u[0] - np.linalg.norm(u[1:]))],
    ),
    "product": (
        prox.Product([(prox.L1(0.5), 2), (prox.Ball(), 3)]),
        lambda u: 0.5 * abs(u[:2]).sum(),
        [at_least_zero(lambda u: 1 - u[2:] @ u[2:])],
    ),
}


def violation(constraint, u):
    values = constraint["fun"](u)
    return np.max(np.abs(values) if constraint["type"] == "eq" else -values)


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 1000), step=st.floats(0.05, 5))
def test_is_feasible_and_no_worse_than_a_general_solver(name, seed, step):
    mapping, function, constraints = CASES[name]
    x = np.random.default_rng(seed).normal(size=5) * 2

    def cost(u):
        return step * function(u) + (u - x) @ (u - x) / 2

    ours = mapping(x, step)
    peer = minimize(cost, x, constraints=constraints, method="SLSQP").x
    assert all(violation(constraint, ours) < 1e-12 for constraint in constraints)
    assert cost(ours) <= cost(peer) + 1e-4
    assert mapping.value(ours) == pytest.approx(function(ours))


@pytest.mark.parametrize("name", CASES)
def test_is_a_resolvent_and_runs_on_a_device(name):
    mapping, device = CASES[name][0], StrictDevice()
    check_prox(mapping, 5)
    x = np.random.default_rng(0).normal(size=5) * 2
    np.testing.assert_allclose(device.get(mapping(device.put(x), 0.3)), mapping(x, 0.3))


def test_restricts_only_where_coordinates_are_independent():
    product = prox.Product([(prox.L1(WEIGHTS), 5), (prox.Simplex(), 3)])
    x = np.linspace(-2, 2, 8)
    np.testing.assert_allclose(product.restrict(slice(2, 8), 8)(x[2:], 0.5), product(x, 0.5)[2:])
    assert product.restrict(slice(2, 6), 8) is None


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: prox.L1(-1.0), "l1 must be"),
        (lambda: prox.Box(2, 1), "between lower and upper"),
        (lambda: prox.Box(np.zeros(2), np.ones(3)), "lengths"),
        (lambda: prox.Product([(prox.L1(WEIGHTS), 4)]), "for 5 coordinates, but gets 4"),
    ],
)
def test_bad_parameters_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
