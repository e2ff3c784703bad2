"""A method of the user's own and a built-in one can share an axis."""

from dataclasses import dataclass

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine, InputError, methods, operators, problems, prox
from tests.own.methods import CASES, FEATURES, SYSTEM, TARGETS
from tests.promises import cases
from tests.support import through_the_driver


@dataclass(frozen=True)
class ForwardCopy(rayrbc.BlockMethod):
    step: float

    def update(self, block, own, shared):
        return block.span, block.evaluate(shared.x), block.probability

    def absorb(self, problem, shared, replies):
        for span, values, chance in replies:
            forward, length = shared.x.copy(), problem.cocoercivity
            forward[span] -= length * values
            shared.x[span] -= (
                self.step / chance * (shared.x - problem.prox(forward, length))[span] / length
            )


class AveragingCopy(rayrbc.BlockMethod):
    solves = problems.Federated

    def announce(self, problem, shared):
        return shared.x

    def update(self, block, own, x):
        local = x - 0.05 * block.evaluate(x)
        return block.weight * (local - 0.05 * block.evaluate(local))

    def absorb(self, problem, shared, replies):
        shared.x = sum(replies)


def assert_same_columns(own, built_in, but=()):
    assert list(own.history) == list(built_in.history)
    for name in own.history.keys() - {"seconds", *but}:
        np.testing.assert_allclose(own.history[name], built_in.history[name], 1e-9, err_msg=name)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: problems.minimax(24, blocks=6),
        lambda: problems.affine(SYSTEM * np.arange(1, 13)[:, None] / 9, np.ones(12), blocks=4),
        lambda: problems.Equation(operators.Affine(SYSTEM, -np.ones(12)), prox.L1(0.5), blocks=4),
    ],
)
def test_a_copy_of_rcfa_has_its_history(problem):
    options = {"sampling": "uniform", "tol": 0, "max_passes": 12}
    both = ForwardCopy(0.1), methods.RCFA(step=0.1)
    assert_same_columns(*(rayrbc.solve(problem(), method, **options) for method in both))


def test_a_copy_of_fedavg_has_its_history_with_test_scores_and_traffic():
    samples = cases.FEATURES, cases.LABELS
    problem = problems.federated_logistic(samples, clients=3, l2=0.1, test=samples)
    both = AveragingCopy(), methods.FedAvg(step=0.05, local_steps=2)
    own, built_in = (rayrbc.solve(problem, m, sampling="full", tol=0, max_passes=6) for m in both)
    assert {"test_accuracy", "bytes_sent"} <= own.history.keys()
    assert (np.diff(own.history["bytes_sent"]) > 0).all()
    assert (np.diff(own.history["seconds"]) > 0).all()
    assert_same_columns(own, built_in, but=["bytes_sent"])  # FedAvg also sends its step


@pytest.mark.parametrize(
    ("form", "name"),
    [
        *(("equation", name) for name in ("rcog", "forward", "krylov")),
        ("federated", "fedavg"),
        *(("composite", name) for name in ("arbcd", "newton")),
        *(("constrained", name) for name in ("primal_dual", "pdhg")),
    ],
)
def test_one_point_is_measured_alike(form, name):
    method, make = CASES[form]
    start = rayrbc.solve(problem := make(), method, max_passes=3)
    found = (rayrbc.solve(problem, one, start=start, max_passes=0) for one in (method, name))
    assert_same_columns(*found, but=["step", "rounds", "client_requests", "bytes_sent"])


def test_newton_steps_are_not_free():
    """By passes, rbcd would seem to solve a lasso at a single reading of the data."""
    history = rayrbc.solve(problems.lasso((FEATURES, TARGETS), l1=0.1), "rbcd").history
    assert history["passes"][-1] <= 2
    assert history["work"][-1] >= history["passes"][-1] + 2


@pytest.mark.parametrize("limits", [None, prox.Box(-1, 1)])
@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_a_game_that_stalls_in_float32_says_so(limits, returned):
    turn = np.float32(SYSTEM - SYSTEM.T + 0.1 * np.eye(12))

    def game(x):
        return (turn @ x.astype(np.float32) - np.float32(SYSTEM[0] / 3)).astype(returned)

    result = rayrbc.solve(problems.Equation(operators.Function(game, 12), limits), tol=1e-10)
    assert result.status == "stalled"
    assert "float32" in result.notes[0]
    assert "monotone" not in result.notes[0]


def halving(method):
    """The same method, whose answer is a half of what its state holds."""

    class Halving(type(method)):
        def report(self, problem, shared):
            return next((vars(shared)[key] / 2 for key in "xy" if key in vars(shared)), None)

        def report_block(self, block, own, shared):
            return own.x / 2

    return Halving(**vars(method))


@pytest.mark.parametrize("form", CASES)
def test_a_reported_point_is_the_one_measured_and_returned(form):
    method, make = CASES[form]
    problem = problems.lasso((FEATURES, TARGETS), l1=0.1) if form == "composite" else make()
    options = {"tol": 0, "max_passes": 5}
    plain = rayrbc.solve(problem, method, **options)
    with through_the_driver():
        halved = rayrbc.solve(problem, halving(method), engine=Engine("simulated", 2), **options)
    for key in {"x", "y"} & plain.solution.keys():
        np.testing.assert_allclose(halved.solution[key], plain.solution[key] / 2, atol=1e-12)
    there = rayrbc.solve(problem, method, start=halved, tol=0, max_passes=0)
    assert halved.residual == pytest.approx(there.residual)


@pytest.mark.parametrize(("form", "hook"), [("equation", "report"), ("composite", "report_block")])
def test_a_report_of_another_shape_is_refused(form, hook):
    method, make = CASES[form]
    wrong = type("Wrong", (type(method),), {hook: lambda *_: np.zeros(99)})
    with pytest.raises(
        InputError, match=rf"{hook} must return an array of shape .* not shape \(99,\)"
    ):
        rayrbc.solve(make(), wrong())
