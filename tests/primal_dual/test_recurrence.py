"""The method against plain statements of the paper's algorithms, iterate by iterate."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from rayrbc import Engine
from rayrbc.core.blocks import Partition
from rayrbc.forms.constrained import coupling
from rayrbc.linalg.norms import STEP_MARGIN
from rayrbc.methods import PDHG, AcceleratedPrimalDual, PrimalDual
from rayrbc.problems import constrained
from rayrbc.samplings import Full, Importance, Independent, Nice, Sets, Shuffle, Uniform
from rayrbc.samplings.stream import Sampler
from tests.support import StrictDevice, drawn_rounds, iterates

RNG = np.random.default_rng(0)
A = RNG.standard_normal((5, 9)) * (RNG.random((5, 9)) < 0.6)
COST = RNG.standard_normal(9)
TALL = np.vstack([A, A[0] + A[1]])
SYSTEMS = {"consistent": (A, A @ RNG.random(9)), "inconsistent": (TALL, RNG.random(6))}
PARTITION = Partition(9, [2, 3, 1, 3])
SAMPLINGS = [
    Uniform(),
    Shuffle(),
    Importance([1, 2, 3, 4]),
    Nice(2),
    Independent([0.2, 0.5, 0.4, 0.7]),
    Full(),
    Sets([[0, 1], [0, 2, 3], [1]], [0.5, 0.3, 0.2]),
]
PLAIN = {"dual_step": 0.2, "scale": False, "restart": False}
COUNT = 50
ENGINES = {
    "compiled": Engine("local"),
    "shards": Engine("local", workers=2),
    "peers": Engine("simulated", workers=3),
    "arrays": Engine("local", device=StrictDevice()),
}


def name(sampling):
    return type(sampling).__name__


def blocks_of(matrix):
    return coupling.ScaledBlocks(matrix, range(4), PARTITION.bounds, np.ones(9))


def bounds_for(matrix, sampling):
    blocks, rows = blocks_of(matrix), np.ones(matrix.shape[0])
    sampler = Sampler(sampling, 4, 0)
    return coupling.diagonal_bound(blocks, blocks.squared_norms(rows), rows, sampler)


def algorithm_1(matrix, rhs, sampling, schedule, metric):
    """The iterates `x` and `w`, for `c·x + ‖x‖²/4` on the box [-1, 1]."""
    marginals = np.repeat(sampling.marginals(4), PARTITION.sizes)
    x = w = np.zeros(9)
    total, xs, ws = schedule[0] / marginals.min(), [x], [w]
    for k, blocks in enumerate(drawn_rounds(sampling, 4, COUNT)):
        z = w + schedule[k] / total * (x - w)
        gradient, q = COST + total * matrix.T @ (matrix @ z - rhs), metric(k)
        target = np.clip((q * x - gradient) / (q + 0.5), -1, 1)
        move = np.isin(np.repeat(range(4), PARTITION.sizes), blocks) * (target - x)
        x, w = x + move, z + schedule[k] / total * move / marginals
        total += schedule[k + 1]
        xs.append(x)
        ws.append(w)
    return np.array(xs), np.array(ws)


def boxed(matrix, rhs):
    return constrained(matrix, rhs, COST, 0.5, -1, 1, blocks=PARTITION.sizes.tolist())


@pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("sampling", SAMPLINGS, ids=name)
def test_algorithm_2_equals_algorithm_1(sampling, system, engine):
    matrix, rhs = SYSTEMS[system]
    bounds = bounds_for(matrix, sampling)
    expected = algorithm_1(matrix, rhs, sampling, [0.2] * (COUNT + 1), lambda k: 0.2 * bounds)
    options = {"sampling": sampling, "engine": engine}
    for key, plain in zip(("x", "x_average"), expected, strict=True):
        found = iterates(boxed(matrix, rhs), PrimalDual(**PLAIN), COUNT, key, **options)
        np.testing.assert_allclose(found, plain, atol=1e-11)


@pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
def test_accelerated_steps_follow_appendix_b(engine):
    matrix, rhs = SYSTEMS["consistent"]
    bounds, marginal = bounds_for(matrix, Uniform()), 0.25
    alpha, kappa = marginal * 0.5 / bounds.max(), 1 / marginal
    taus = [alpha / (0.2 + alpha * kappa)]
    for _ in range(COUNT):
        tau, excess = taus[-1], kappa - 1 / marginal
        taus.append(
            max(np.roots([1 - kappa * tau**2 - tau * excess, tau**2 * (excess + 1), -(tau**2)]))
        )
    schedule = alpha / np.array(taus) - alpha * kappa
    assert np.all(np.diff(schedule) > 0)
    expected = algorithm_1(matrix, rhs, Uniform(), schedule, lambda k: alpha / taus[k] * bounds)
    method = AcceleratedPrimalDual(**PLAIN)
    for key, plain in zip(("x", "x_average"), expected, strict=True):
        found = iterates(boxed(matrix, rhs), method, COUNT, key, sampling=Uniform(), engine=engine)
        np.testing.assert_allclose(found, plain, atol=1e-11)


@pytest.mark.parametrize("method", [PrimalDual, AcceleratedPrimalDual])
def test_named_on_two_workers_it_is_algorithm_2_until_the_first_review(method):
    """The automatic steps are read off the first round. Only their common factors may change."""
    matrix, rhs = SYSTEMS["consistent"]
    problem, engine = constrained(matrix, rhs, COST, 0.5), Engine("simulated", 2)
    xs, ys = (iterates(problem, method.name, 10, key, engine=engine) for key in "xy")
    moves, residuals = np.diff(xs, axis=0), xs[1:] @ matrix.T - rhs
    metrics = -(COST + 0.5 * xs[1:] + ys[:-1] @ matrix) / moves
    steps = [ys[0] / -rhs]  # y⁰ = σ·(Ax⁰ - b)
    for change, move, residual in zip(np.diff(ys, axis=0), moves, residuals, strict=True):
        steps.append((change - steps[-1] * (matrix @ move)) / residual)
    for growth in np.divide(steps, steps[0]), metrics / metrics[0]:
        np.testing.assert_allclose(growth / growth[:, :1], 1, rtol=1e-6)
        assert np.allclose(growth, 1) if method is PrimalDual else (np.diff(growth[:, 0]) > 0).all()


def test_one_block_is_chambolle_pock():
    matrix, rhs = SYSTEMS["consistent"]
    primal_step = 1 / (0.2 * STEP_MARGIN * np.linalg.norm(matrix, 2) ** 2)
    xs, ys = [np.zeros(9)], [-0.2 * rhs]
    for _ in range(COUNT):
        xs.append(np.clip(xs[-1] - primal_step * (COST + matrix.T @ ys[-1]), -1, 1))
        ys.append(ys[-1] + 0.2 * (matrix @ (2 * xs[-1] - xs[-2]) - rhs))
    problem = constrained(matrix, rhs, COST, lower=-1, upper=1, blocks=1)
    for key, plain in (("x", xs), ("y", ys)):
        found = iterates(problem, PrimalDual(**PLAIN), COUNT, key)
        np.testing.assert_allclose(found, plain, atol=1e-12)


@pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
def test_pdhg_between_restarts_is_halperns_scheme_with_reflection(engine):
    """For `|A_i·x - b_i| ≤ 0.1`, where the dual step is a proximal one."""
    rng, step = np.random.default_rng(1), 0.2
    matrix, rhs = rng.standard_normal((5, 9)), rng.standard_normal(5)
    length = 1 / (step * STEP_MARGIN * np.linalg.norm(matrix, 2) ** 2)
    x, y, xs, ys = np.zeros(9), np.zeros(5), [], []
    for k in range(19):
        xs.append(np.clip((x - length * (COST + matrix.T @ y)) / (1 + 0.5 * length), -1, 1))
        free = y + step * (matrix @ (2 * xs[-1] - x) - rhs)
        ys.append(free - np.clip(free, -0.1 * step, 0.1 * step))
        x, y = (
            (k + 1) / (k + 2) * (1.97 * new[-1] - 0.97 * old) for new, old in ((xs, x), (ys, y))
        )
    problem = constrained(matrix, None, COST, 0.5, -1, 1, row_lower=rhs - 0.1, row_upper=rhs + 0.1)
    for key, plain in (("x", xs), ("y", ys)):
        found = iterates(problem, PDHG(dual_step=step, scale=False), 19, key, engine=engine)
        np.testing.assert_allclose(found[1:], plain, atol=1e-10)


def outcomes(sampling):
    """Each set of blocks that the sampling can draw, with its probability."""
    marginals = sampling.marginals(4)
    if isinstance(sampling, Sets):
        return zip(sampling.sets, sampling.probabilities, strict=True)
    if isinstance(sampling, Nice):
        return [(pair, 1 / 6) for pair in itertools.combinations(range(4), 2)]
    if sampling.largest(4) == 1:
        return [([block], marginals[block]) for block in range(4)]
    coins = map(np.array, itertools.product([0, 1], repeat=4))
    return [(np.flatnonzero(on), np.where(on, marginals, 1 - marginals).prod()) for on in coins]


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csc_array])
@pytest.mark.parametrize("sampling", SAMPLINGS, ids=name)
def test_metrics_bound_the_expected_coupling(sampling, layout):
    owners = np.repeat(range(4), PARTITION.sizes)
    expected, marginals = np.zeros((9, 9)), sampling.marginals(4)
    for blocks, probability in outcomes(sampling):
        active = A * np.isin(owners, blocks) / marginals[owners]
        expected += probability * active.T @ active
    scalar = np.diag(bounds_for(layout(A), sampling))
    crowding = np.ones(5) * coupling.crowding(blocks_of(layout(A)), Sampler(sampling, 4, 0))
    columns = [layout(A)[:, PARTITION[i]] for i in range(4)]
    full = map(coupling.matrix_bound, columns, [crowding] * 4, marginals)
    assert np.linalg.eigvalsh(scipy.linalg.block_diag(*full) - expected)[0] > -1e-10
    assert 0.6 < scipy.linalg.eigvalsh(expected, scalar)[-1] < 1  # safe, and not wasteful
