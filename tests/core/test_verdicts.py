"""No run ends on a method's word alone. The method here halves `x`, and claims what it is told."""

from dataclasses import dataclass

import numpy as np
import pytest

import rayrbc
from rayrbc.app.exits import status_code
from rayrbc.checks import check_solution
from rayrbc.protocol import Coordinator, Judgement, Measurement, Method, Problem, Shard, Solution


@dataclass
class NearZero(Problem):
    proof: str | None = None

    blocks = 1

    def judge(self, arrays):
        x = float(arrays["x"][0])
        return Judgement(x, {"distance": x}, self.proof)


class Idle(Shard):
    def update(self, message, blocks):
        return None


class Claimant(Coordinator):
    def __init__(self, problem, claim, setup):
        super().__init__(setup)
        self.problem, self.claim, self.x = problem, claim, 1.0

    def announce(self, worker, blocks):
        return None

    def absorb(self, replies):
        self.x /= 2

    def measure(self):
        return self.claim(self.x)

    def solution(self):
        return Solution({"x": np.array([self.x])})

    def judge(self, arrays):
        return self.problem.judge(arrays)


@dataclass
class Halving(Method):
    claim: object

    name, solves = "halving", NearZero

    def split(self, problem, setup):
        return Claimant(problem, self.claim, setup), [Idle()]


@pytest.mark.parametrize("base", [Problem, Coordinator])
def test_no_class_has_a_default_verdict(base):
    others = dict.fromkeys(base.__abstractmethods__ - {"judge"})
    with pytest.raises(TypeError, match="judge"):
        type("Unjudged", (base,), others)()


def test_a_run_goes_on_until_the_judge_agrees():
    result = rayrbc.solve(NearZero(), Halving(lambda x: Measurement(x**4)), tol=1e-3)
    assert (result.status, result.iterations) == ("converged", 10)
    assert result.residual == result.summary["distance"] == 2.0**-10
    assert np.all(result.history["residual"][:-1] > 1e-3)


@pytest.mark.parametrize("claim", ["infeasible", "unbounded"])
def test_a_claim_that_there_is_no_solution_needs_its_proof(claim):
    method = Halving(lambda x: Measurement(x, verdict=claim, advice="Look at row 1."))
    assert rayrbc.solve(NearZero(), method).converged
    proven = rayrbc.solve(NearZero(proof=claim), method)
    assert (proven.status, proven.notes) == (claim, ["Look at row 1."])


@pytest.mark.parametrize("floor", [1e-5, np.nan])
def test_a_judge_that_is_never_satisfied_stalls_the_run(floor):
    class Unsatisfied(NearZero):
        def judge(self, arrays):
            return Judgement(floor)

    result = rayrbc.solve(Unsatisfied(), Halving(Measurement))
    assert result.status == "stalled"
    assert result.iterations < 200
    assert result.residual >= 1e-5
    assert "raise stop.tol" in result.notes[0]
    assert status_code(result.status) == 0


def test_a_stalled_run_returns_its_best_point_unless_it_is_to_spend_its_budget():
    def claim(x):
        return Measurement(abs(x - 0.26), verdict="stalled" if x < 0.1 else None, advice="Why.")

    class NearAQuarter(NearZero):
        def judge(self, arrays):
            return super().judge({"x": abs(arrays["x"] - 0.26)})

    assert rayrbc.solve(NearZero(), Halving(claim)).x[0] == 0.0625  # the judge prefers the last
    result = rayrbc.solve(NearAQuarter(), Halving(claim))
    assert (result.status, result.x[0], result.summary["distance"]) == (
        "stalled",
        0.25,
        0.26 - 0.25,
    )
    assert result.notes[0].endswith("Why.")
    assert rayrbc.solve(NearZero(), Halving(claim), tol=0, max_passes=9).status == "max_passes"


def test_the_judge_is_offered_for_any_answer():
    assert check_solution(NearZero(), [1e-9])
    verdict = check_solution(NearZero(), {"x": [1e-3]})
    assert (bool(verdict), verdict.error, verdict.figures) == (False, 1e-3, {"distance": 1e-3})
    assert check_solution(NearZero(), [1e-3], tol=1e-2).solved
    with pytest.raises(rayrbc.InputError, match="named 'x'"):
        check_solution(NearZero(), {"y": [0.0]})


def test_a_slow_run_is_not_stalled_however_often_it_is_measured():
    class Slow(Claimant):
        def absorb(self, replies):
            self.x *= 0.9995

        def rounds_until_review(self, iteration):
            return 2

    class Creeping(Halving):
        def split(self, problem, setup):
            return Slow(problem, self.claim, setup), [Idle()]

    method = Creeping(lambda x: Measurement(x / 3))
    assert rayrbc.solve(NearZero(), method, tol=0.2, record_every=1).converged


def test_the_judge_chooses_between_the_best_point_and_the_last():
    class Floored(NearZero):
        def judge(self, arrays):
            return Judgement(1e-3 + float(arrays["x"][0]))

    result = rayrbc.solve(Floored(), Halving(lambda x: Measurement(0.0 if x == 0.5 else 1e-9)))
    assert result.status == "stalled"
    assert result.x[0] < 1e-3
