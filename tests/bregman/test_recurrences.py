"""Each method against a plain statement of its recurrence, iterate by iterate."""

from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rayrbc import Engine
from rayrbc.methods import ABPG, ARBCD, BPG, RBCD
from rayrbc.problems import Composite, LeastSquares
from rayrbc.prox import GroupL2
from rayrbc.samplings import Full, Independent, Nice, Shuffle, Uniform
from tests.bregman.cases import arrays, make, plain
from tests.support import drawn_rounds, iterates

L1 = 0.05


def papers_model(kind):
    """The problem, the gradient, the constants, and the kernel's step."""
    matrix, b = arrays(kind)
    slopes = {
        "lasso": lambda z: (z - b) / len(b),
        "forward": lambda z: 1 - b / z,
        "reverse": lambda z: np.log(z / b),
    }[kind]
    constants = {
        "lasso": (matrix**2).mean(axis=0),
        "forward": np.full(matrix.shape[1], b.sum()),
        "reverse": matrix.sum(axis=0),
    }[kind]
    step = {
        "lasso": lambda x, g, c: np.sign(x - g / c) * np.maximum(np.abs(x - g / c) - L1 / c, 0),
        "forward": lambda x, g, c: 1 / (1 / x + (g + L1) / c),
        "reverse": lambda x, g, c: x * np.exp(-(g + L1) / c),
    }[kind]
    return make(kind, matrix, b, l1=L1), lambda x: matrix.T @ slopes(matrix @ x), constants, step


@pytest.mark.parametrize(
    ("kind", "method", "sampling"),
    [(kind, RBCD, Uniform()) for kind in ("lasso", "forward", "reverse")]
    + [("forward", BPG, Full()), ("reverse", BPG, Full()), ("reverse", RBCD, Nice(3))],
)
def test_algorithm_1(kind, method, sampling):
    problem, gradient, constants, step = papers_model(kind)
    seen = iterates(problem, method(constants="paper"), 40, sampling=sampling)
    x, symmetry = seen[0].copy(), float(kind == "lasso")
    for blocks, found in zip(drawn_rounds(sampling, 12, 40), seen[1:], strict=True):
        x[blocks] = step(x, gradient(x), 2 * constants / (1 + symmetry))[blocks]
        assert_allclose(found, x, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    ("kind", "method", "sampling", "exponent", "first_weight"),
    [
        ("lasso", ARBCD, Uniform(), 2.0, None),
        ("lasso", ARBCD, Uniform(), 2.0, 1.0),
        ("forward", ARBCD, Uniform(), 1.5, None),
        ("reverse", ARBCD, Independent(np.linspace(0.2, 0.6, 12)), 2.0, None),
        ("forward", ABPG, Full(), 2.0, None),
    ],
)
def test_lazy_arbcd_equals_algorithm_2(kind, method, sampling, exponent, first_weight):
    problem, gradient, constants, step = papers_model(kind)
    lazy = method(constants="paper", exponent=exponent, first_weight=first_weight, restart=False)
    seen, chances = iterates(problem, lazy, 300, sampling=sampling), sampling.marginals(12)
    x, z = seen[0].copy(), seen[0].copy()
    for k, blocks in enumerate(drawn_rounds(sampling, 12, 300)):
        weight = exponent / (k + exponent / (first_weight or chances.min()))
        y, new = (1 - weight) * x + weight * z, z.copy()
        new[blocks] = step(z, gradient(y), (weight / chances) ** (exponent - 1) * constants)[blocks]
        x, z = y + weight / chances * (new - z), new
        assert_allclose(seen[k + 1], x, rtol=1e-9, atol=1e-11)


def test_named_on_two_workers_rbcd_takes_the_blocks_of_one_after_those_of_the_other():
    problem, gradient, constants, step = papers_model("lasso")
    engine = Engine("simulated", 2)

    def expected(has_a_working_set):
        points = [problem.origin]
        for sweep in range(5):
            points.append(x := points[-1].copy())
            orders = [
                first + Shuffle().draw_many(np.random.default_rng([0, sweep, first]), 6, 6).blocks
                for first in (0, 6)
            ]
            if has_a_working_set and sweep:  # two shuffled turns each
                rng, halves = np.random.default_rng([0, sweep, 2]), (slice(3), slice(3, 6))
                orders = [orders[at][half] for half in halves for at in rng.permutation(2)]
            for j in np.concatenate(orders):
                x[j] = step(x, gradient(x), constants)[j]
        return points

    assert_allclose(iterates(problem, plain(), 5, engine=engine), expected(False), atol=1e-13)
    # The additions begin at the first review, and a working set at the start has all 12 blocks.
    with mock.patch.object(RBCD, "review", return_value=None):
        assert_allclose(iterates(problem, RBCD(), 5, engine=engine), expected(True), atol=1e-13)


def test_named_on_two_workers_arbcd_is_algorithm_2():
    problem, gradient, constants, step = papers_model("forward")
    method, chance = ARBCD(constants="paper", restart=False), Nice().marginals(12)[0]
    seen = iterates(problem, method, 30, engine=Engine("simulated", 2))
    x, z = seen[0].copy(), seen[0].copy()
    for k, blocks in enumerate(drawn_rounds(Nice(), 12, 30)):
        weight = 2 / (k + 2 / chance)
        y, new = (1 - weight) * x + weight * z, z.copy()
        new[blocks] = step(z, gradient(y), weight / chance * constants)[blocks]
        x, z = y + weight / chance * (new - z), new
        assert_allclose(seen[k + 1], x, rtol=1e-9, atol=1e-11)


def test_local_poisson_step_minimises_the_shifted_burg_majoriser():
    matrix, counts = arrays("forward")
    seen = iterates(make("forward", matrix, counts), plain(), 60, sampling=Uniform())
    x = seen[0].copy()
    for [j], found in zip(drawn_rounds(Uniform(), 12, 60), seen[1:], strict=True):
        shares = matrix[counts > 0, j] / (matrix @ x)[counts > 0]
        slope = matrix[:, j].sum() - counts[counts > 0] @ shares
        pole = max(x[j], 1 / np.linalg.norm(shares))
        x[j] = max(0, x[j] - slope / (counts[counts > 0] @ shares**2 + max(slope, 0) / pole))
        assert_allclose(found, x, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(("whole", "by_block"), [(BPG, RBCD), (ABPG, ARBCD)])
@pytest.mark.parametrize("kind", ["lasso", "forward"])
def test_gradient_methods_are_the_one_block_cases(kind, whole, by_block):
    matrix, targets = arrays(kind)
    expected = iterates(make(kind, matrix, targets, l1=L1, blocks=1), by_block(), 6)
    assert_allclose(iterates(make(kind, matrix, targets, l1=L1), whole(), 6), expected, atol=1e-9)


def test_bpg_takes_each_groups_own_proximal_step():
    matrix, targets = arrays("lasso")
    problem = Composite(matrix, LeastSquares(targets), GroupL2([4, 4, 4], L1))
    seen = iterates(problem, BPG(constants=5.0), 10)
    for x, found in pairwise(seen):
        groups = (x - matrix.T @ (matrix @ x - targets) / len(targets) / 5).reshape(3, 4)
        kept = np.maximum(1 - L1 / 5 / np.linalg.norm(groups, axis=1, keepdims=True), 0)
        assert_allclose(found, (kept * groups).ravel(), atol=1e-13)
