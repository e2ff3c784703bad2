"""Each method against a plain statement of its recurrence, iterate by iterate."""

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import Engine, prox
from rayrbc.methods import ARBC, ARCOG, OG, RCFA, RCOG, SBOE, Halpern
from rayrbc.operators import Affine, ForwardBackward, ForwardBackwardForward, Function
from rayrbc.problems import Equation
from rayrbc.samplings import Full, Importance, Independent, Nice, Sets, Shuffle, Uniform
from tests.rootfinding.cases import game
from tests.support import StrictDevice, drawn_rounds, iterates, needs_gpu

MATRIX, OFFSET = game()
SIZES = [1, 7, 4, 9, 3]


def G(x):
    return MATRIX @ x + OFFSET


def plain(coefficients, sampling, count, operator=G):
    block_of = np.repeat(np.arange(5), SIZES)
    chance = sampling.marginals(5)[block_of]
    x = before = np.zeros(24)
    path = [x]
    for k, blocks in enumerate(drawn_rounds(sampling, 5, count)):
        theta, a, b = coefficients(k)
        step = np.isin(block_of, blocks) * (a * operator(x) - b * operator(before)) / chance
        x, before = x + theta * (x - before) - step, x
        path.append(x)
    return np.array(path)


def arcog(k, omega=0.03, r=3):
    eta = omega * (k + r) / (k + r + 2)
    return k / (k + r + 2), eta, eta * k / (k + r)


def arbc(k, psi=0.03, omega=4):
    t, t_next = (k + 2 * omega + 1) / omega, (k + 2 * omega + 2) / omega
    return (t - 2) / t_next, psi * (t - 1) / t_next, psi * (t - 2) / t_next


METHODS = {
    "rcfa": (RCFA(step=0.03), lambda k: (0, 0.03, 0)),
    "rcog": (RCOG(step=0.1, optimism=0.8), lambda k: (0, 0.1, 0.08)),
    "sboe": (SBOE(step=0.02, extrapolation=3), lambda k: (0, 0.08, 0.06)),
    "arcog": (ARCOG(step=0.03, damping=3), arcog),
    "arbc": (ARBC(step=0.03, damping=4), arbc),
}
SAMPLINGS = [
    Uniform(),
    Importance([1, 2, 2, 3, 1]),
    Nice(2),
    Independent(0.3),
    Shuffle(),
    Full(),
    Sets([[0, 1], [1, 2, 3], [4]]),
]
FORMS = {
    "dense": (Affine(MATRIX, OFFSET), Engine("local")),
    "sparse": (Affine(scipy.sparse.csc_array(MATRIX), OFFSET), Engine("local")),
    "three shards": (Affine(MATRIX, OFFSET), Engine("local", 3)),
    "whole function": (Function(G, 24), Engine("local", 2)),
    "function by block": (
        Function(None, 24, block=lambda x, rows: MATRIX[rows] @ x + OFFSET[rows]),
        Engine("local", 2),
    ),
    "dense on a device": (Affine(MATRIX, OFFSET), Engine("local", 2, device=StrictDevice())),
    "sparse on a device": (
        Affine(scipy.sparse.csr_array(MATRIX), OFFSET),
        Engine("local", 2, device=StrictDevice()),
    ),
}


def assert_same(ours, expected):
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("sampling", SAMPLINGS, ids=lambda sampling: type(sampling).__name__)
@pytest.mark.parametrize("name", METHODS)
def test_every_method_under_every_sampling(name, sampling):
    method, coefficients = METHODS[name]
    problem = Equation(Affine(MATRIX, OFFSET), blocks=SIZES)
    for engine in (Engine("local"), Engine("local", 2)):
        ours = iterates(problem, method, 80, sampling=sampling, engine=engine)
        assert_same(ours, plain(coefficients, sampling, 80))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["rcog", "arcog"])
def test_every_form_of_the_operator(name, form):
    (method, coefficients), (operator, engine) = METHODS[name], FORMS[form]
    ours = iterates(Equation(operator, blocks=SIZES), method, 40, sampling=Nice(2), engine=engine)
    assert_same(ours, plain(coefficients, Nice(2), 40))


@pytest.mark.parametrize("name", METHODS)
def test_sparse_rows_that_exchange_only_their_halo(name, tmp_path):
    """The point is sharded on several workers and whole on one, and resumes either way."""
    (method, coefficients), band = METHODS[name], np.triu(np.tril(MATRIX, 2), -3)
    problem = Equation(Affine(scipy.sparse.csr_array(band), OFFSET), blocks=SIZES)
    expected = plain(coefficients, Full(), 28, lambda x: band @ x + OFFSET)
    options = {"sampling": Full(), "tol": 0, "checkpoint": tmp_path}
    engines = Engine("simulated", 3), Engine("local"), Engine("local", 2), Engine("local")
    for leg, engine in enumerate(engines, 1):
        options |= {"engine": engine, "max_iterations": 7 * leg, "resume": leg > 1}
        assert_same(rayrbc.solve(problem, method, **options).x, expected[7 * leg])


@needs_gpu
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_on_a_gpu(form):
    problem, (method, coefficients) = Equation(FORMS[form][0], blocks=SIZES), METHODS["arcog"]
    ours = iterates(problem, method, 40, sampling=Nice(2), engine=Engine("local", device="cuda"))
    assert_same(ours, plain(coefficients, Nice(2), 40))


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("kind", [ARCOG, ARBC, Halpern, RCFA, RCOG, OG, SBOE])
def test_a_named_method_on_two_workers_is_its_recurrence(kind, adaptive):
    """With no other setting, until the first review; with `adaptive=False`, throughout."""
    operator = Function(None, 24, block=lambda x, rows: G(x)[rows], lipschitz=2, cocoercivity=0.25)
    optimism = 0.5 * 0.5 / 2  # half of the co-coercivity is lacking, and all blocks are taken
    adapted = 0, 0.25 + 1.8 * optimism, optimism
    coefficients = {
        ARCOG: lambda k: arcog(k, 0.25, 10),
        ARBC: lambda k: arbc(k, 0.25, 10),
        Halpern: lambda k: (k / (k + 2), 0.475 * (k + 1) / (k + 2), 0.475 * k / (k + 2)),
        RCFA: lambda k: (0, 0.25, 0),
        RCOG: lambda k: adapted if adaptive else (0, 5 / 16, 5 / 16 * 0.8),
        OG: lambda k: adapted if adaptive else (0, 0.45, 0.225),
        SBOE: lambda k: adapted if adaptive else (0, 0.45, 0.225),
    }[kind]
    expected = plain(coefficients, Full(), 1 if adaptive else 30)
    options = {"engine": Engine("simulated", 2)}
    ours = iterates(Equation(operator), kind(adaptive=adaptive), len(expected) - 1, **options)
    assert_same(ours, expected)


@pytest.mark.parametrize("kind", [ARCOG, ARBC])
def test_the_momentum_of_a_matrix_on_two_workers_lasts_until_a_review_restarts_it(kind):
    problem, method = Equation(Affine(MATRIX, OFFSET)), kind(anderson=False)
    result = rayrbc.solve(problem, method, engine=Engine("simulated", 2), tol=0, max_iterations=2)
    step, schedule = result.history["step"][0], {ARCOG: arcog, ARBC: arbc}[kind]
    assert_same(result.x, plain(lambda k: schedule(k, step, 10), Full(), 2)[-1])


def test_a_users_method_with_the_same_iterates_has_the_same_residuals():
    class Mine(rayrbc.BlockMethod):
        def update(self, block, own, shared):
            return block.span, 0.03 * block.evaluate(shared.x) / block.probability

        def absorb(self, problem, shared, replies):
            for span, change in replies:
                shared.x[span] -= change

    problem = Equation(Affine(MATRIX, OFFSET), blocks=SIZES)
    mine, ours = (rayrbc.solve(problem, one, max_passes=30) for one in (Mine(), RCFA(step=0.03)))
    for column in ("iterations", "residual"):
        np.testing.assert_allclose(mine.history[column], ours.history[column])


def test_og_is_forward_reflected_backward():
    ours = iterates(Equation(Function(G, 24), blocks=SIZES), OG(step=0.4), 50)
    assert_same(ours, plain(lambda k: (0, 0.4, 0.2), Full(), 50))


def test_halpern_is_the_anchored_iteration():
    path = [np.zeros(24)]
    for k in range(60):
        path.append(path[0] / (k + 2) + (k + 1) / (k + 2) * (path[-1] - 0.5 * G(path[-1])))
    assert_same(iterates(Equation(Affine(MATRIX, OFFSET)), Halpern(step=0.5), 60), path)


def test_the_papers_fixed_steps_follow_from_the_constants():
    problem = Equation(Function(G, 24, lipschitz=2.0, cocoercivity=0.25), blocks=SIZES)
    eta, gamma = 4.2 * np.sqrt(0.2) / 16, 4 / 4.2
    remark_1 = plain(lambda k: (0, eta, eta * gamma), Uniform(), 40)
    assert_same(iterates(problem, RCOG(adaptive=False), 40), remark_1)
    theorem_2 = plain(lambda k: arcog(k, omega=0.05), Uniform(), 40)
    assert_same(iterates(problem, ARCOG(adaptive=False, damping=3), 40), theorem_2)


@pytest.mark.parametrize("damping", [3, 30])
def test_the_lazy_form_stays_with_the_plain_one(damping):
    rotation = game(coupling=5)[0] - 0.99 * np.eye(24)  # slow, so that errors have time to grow
    method, problem = (
        ARCOG(step=1e-5, damping=damping),
        Equation(Affine(rotation, OFFSET), blocks=SIZES),
    )
    ours = rayrbc.solve(problem, method, tol=0, max_iterations=20_000).x
    expected = plain(
        lambda k: arcog(k, 1e-5, damping), Uniform(), 20_000, lambda x: rotation @ x + OFFSET
    )
    assert_same(ours, expected[-1])


def shrink(x):
    return np.sign(x) * np.maximum(np.abs(x) - 0.3 * 0.5, 0)


@pytest.mark.parametrize("engine", [Engine("local"), Engine("local", 2, device=StrictDevice())])
def test_forward_backward_on_both_paths(engine):
    problem = Equation(ForwardBackward(Affine(MATRIX, OFFSET), prox.L1(0.5), 0.3), blocks=SIZES)
    path = plain(arcog, Nice(2), 40, lambda x: (x - shrink(x - 0.3 * G(x))) / 0.3)
    ours = iterates(problem, METHODS["arcog"][0], 40, sampling=Nice(2), engine=engine)
    assert_same(ours, [shrink(x - 0.3 * G(x)) for x in path])


@pytest.mark.parametrize("name", ["rcog", "arcog"])
def test_forward_backward_forward_with_values_kept_by_columns(name):
    def tseng(x):
        z = shrink(x - 0.3 * G(x))
        return x - z - 0.3 * (G(x) - G(z))

    method, coefficients = METHODS[name]
    residual = ForwardBackwardForward(Affine(MATRIX, OFFSET), prox.L1(0.5), 0.3)
    ours = iterates(Equation(residual, blocks=SIZES), method, 60)
    assert_same(ours, [shrink(x - 0.3 * G(x)) for x in plain(coefficients, Uniform(), 60, tseng)])
