"""Asynchronous rounds on shards of unequal speed, by a clock that only their calls advance."""

import math

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine, problems
from rayrbc.engines import session
from rayrbc.engines.remote import RemoteCommunicator
from rayrbc.engines.team import LocalTeam, Slot
from rayrbc.linalg.sharded import Sharded
from rayrbc.run import loop
from rayrbc.samplings import Nice, Uniform
from tests.own.methods import CASES, FEATURES, TARGETS, Saga, Sega

SLOWNESS = 5


class UnevenTeam(LocalTeam):
    """The last shard is slow. An update takes a tick a block, and a question one for each owned."""

    latest = None

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.now, self.ends, self.worked = 0.0, {}, np.zeros(self.size)
        self.updates_beside_questions, self.questioned = 0, set()
        self.communicator = RemoteCommunicator(self, self.communicator.device)
        self.shards = Sharded(self.communicator, Slot(0))  # so that work on them is a question too
        UnevenTeam.latest = self

    def clock(self):
        return self.now

    def ask_each(self, action, arguments):
        for worker, given in arguments.items():
            self.send(worker, action, *given)
        return [self.receive(worker)[1] for worker in arguments]

    def tell_each(self, action, arguments):
        super().ask_each(action, arguments)

    def send(self, worker, action, *arguments):
        assert worker not in self.ends
        is_update = action.__name__ == "update"
        ticks = len(arguments[1] if is_update else self.hosts[worker].shard.owned)
        ticks += len(arguments[1][1][1]) if action.__name__ == "call_each" else 0
        ticks *= SLOWNESS if worker == self.size - 1 else 1
        self.updates_beside_questions += is_update and bool(self.questioned)
        self.questioned |= set() if is_update else {worker}
        self.ends[worker], self.worked[worker] = self.now + ticks, self.worked[worker] + ticks
        [self._open[worker]] = super().ask_each(action, {worker: arguments})

    def receive(self, worker=None):
        worker = min(self.ends, key=self.ends.get) if worker is None else worker
        self.now = max(self.now, self.ends.pop(worker))
        self.questioned.discard(worker)
        return super().receive(worker)


@pytest.fixture(autouse=True)
def uneven_workers(monkeypatch):
    monkeypatch.setattr(session, "LocalTeam", UnevenTeam)
    monkeypatch.setattr(session.LocalSession, "is_remote", True)
    monkeypatch.setattr(loop, "LONGEST_STRETCH", math.inf)


RUNS = {
    "rcfa": ("rcfa", lambda: problems.minimax(60, blocks=12)),
    "feddr": (
        "feddr",
        lambda: problems.federated_logistic((FEATURES, TARGETS > 3), clients=9, l2=1e-2),
    ),
    "feddr_secant": ("feddr_secant", lambda: RUNS["feddr"][1]()),
    **CASES,
}
every_run = pytest.mark.parametrize(("method", "make"), RUNS.values(), ids=RUNS)
ENGINE = Engine("local", 3, mode="async")


@every_run
def test_quick_workers_go_on_while_a_review_waits(method, make):
    result = rayrbc.solve(problem := make(), method, engine=ENGINE, sampling="uniform", tol=1e-6)
    assert result.converged
    assert rayrbc.checks.check_solution(problem, result, tol=1e-6)
    assert result.history["staleness_max"].max() <= 12
    assert UnevenTeam.latest.updates_beside_questions > 0


@every_run
@pytest.mark.parametrize("rounds", [37, 100])
def test_a_budget_is_kept_and_its_last_point_is_measured(method, make, rounds, tmp_path):
    options = {"engine": ENGINE, "sampling": "uniform", "tol": 0, "max_iterations": rounds}
    result = rayrbc.solve(make(), method, checkpoint=tmp_path, **options)
    assert result.iterations == result.passes * make().blocks == rounds
    again = rayrbc.solve(make(), method, checkpoint=tmp_path, resume=True, **options)
    np.testing.assert_array_equal(again.x, result.x)
    assert again.residual == pytest.approx(result.residual)


def test_a_method_may_ask_all_workers_while_it_absorbs():
    class Snapshots(Saga):
        def absorb(self, problem, shared, replies):
            shared.x = problem.prox(
                shared.x - shared.step * problem.evaluate(shared.x), shared.step
            )

    problem = CASES["federated"][1]()
    result = rayrbc.solve(problem, Snapshots(), engine=ENGINE, sampling=Nice(2))
    np.testing.assert_allclose(result.x, rayrbc.solve(problem, Saga()).x, atol=1e-3)


def test_a_method_may_ask_all_workers_while_it_announces():
    class LooksAhead(Sega):
        def announce(self, problem, shared):
            return shared.x - 0.1 * problem.evaluate(shared.x)

    problem = CASES["equation"][1]()
    assert rayrbc.solve(problem, LooksAhead(), engine=ENGINE, sampling="uniform").converged


@pytest.mark.parametrize("last_sound_round", [100, 130])
def test_the_best_point_is_the_one_that_was_measured(last_sound_round):
    class GoesAstray(Saga):
        def absorb(self, problem, shared, replies):
            super().absorb(problem, shared, replies)
            if problem.round > last_sound_round:
                shared.x = 30 * shared.x + 1

    problem = RUNS["feddr"][1]()
    result = rayrbc.solve(problem, GoesAstray(), engine=ENGINE, sampling="uniform")
    assert result.status == "diverged"
    there = rayrbc.solve(problem, Saga(), start=result, max_iterations=0)
    assert there.objective == pytest.approx(result.objective)


def test_workers_far_apart_in_the_stream_draw_each_batch_once():
    class Counted(Uniform):
        def draw_many(self, *arguments):
            batches.append(None)
            return super().draw_many(*arguments)

        def largest(self, blocks):
            return 2  # so that batches are short

    batches = []
    options = {"sampling": Counted(), "tol": 0, "max_iterations": 1000}
    rayrbc.solve(problems.minimax(60, blocks=12), "rcfa", engine=ENGINE, **options)
    assert 3 < len(batches) <= 3 * 1000 / 256 + 3


@pytest.mark.parametrize("staleness", [0, 1, 2])
def test_workers_take_turns_where_few_updates_may_be_open(staleness):
    engine = Engine("local", 8, mode="async", staleness=staleness)
    problem = problems.federated_minimax(6, clients=8)
    assert rayrbc.solve(problem, engine=engine, max_passes=40).converged
