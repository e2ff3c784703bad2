"""Simulated workers whose times are given or drawn."""

import heapq
from collections import namedtuple
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine, InputError, problems
from rayrbc.engines.delays import Delays
from tests.own.methods import SYSTEM
from tests.promises.cases import CASES

RHS, STEP, LATENCY, BANDWIDTH = np.arange(12.0), 0.1, 0.03, 1e3
PROBLEM = problems.affine(SYSTEM, -RHS, blocks=3)
HEAVY = {"law": "pareto", "mean": [1, 1, 3]}


class Delayed(rayrbc.BlockMethod):
    """`x_i ← x_i - step·[G x̂]_i`, where `x̂` is the point that the worker was sent."""

    def announce(self, problem, shared):
        return shared.x

    def update(self, block, own, x):
        return block.span, block.evaluate(x)

    def absorb(self, problem, shared, replies):
        for span, values in replies:
            shared.x[span] -= STEP * values


def solve(delays, mode="async", method=None, staleness=None, **options):
    network = {"latency": LATENCY, "bandwidth": BANDWIDTH}
    engine = Engine("simulated", 3, mode=mode, delays=delays, staleness=staleness, **network)
    options = {"sampling": "full", "tol": 0, "max_iterations": 60} | options
    return rayrbc.solve(PROBLEM, method or Delayed(), engine=engine, **options)


OUT, BACK = (LATENCY + 8 * numbers / BANDWIDTH for numbers in (12 + 1, 4))  # with the block's own


def events(time_of, count):
    """A plain event simulation, with a row for each reply."""
    x, now, rows = np.zeros(12), 0.0, []
    queue = [(OUT + time_of(worker, 0), worker, 0, 0, x.copy()) for worker in range(3)]
    heapq.heapify(queue)
    for k in range(count):
        ends, worker, number, sent_at, seen = heapq.heappop(queue)
        now, own = max(now, ends + BACK), slice(4 * worker, 4 * worker + 4)
        x[own] -= STEP * (SYSTEM @ seen - RHS)[own]
        rows.append((now, worker, k - sent_at, time_of(worker, number)))
        ends = now + OUT + time_of(worker, number + 1)
        heapq.heappush(queue, (ends, worker, number + 1, k + 1, x.copy()))
    return x, np.transpose(rows)


@pytest.mark.parametrize("delays", [[1, 2.3, 7.1], "exponential", HEAVY])
def test_async_is_the_delayed_recurrence_of_an_event_simulation(delays):
    result = solve(delays, staleness=1000, seed=4, record_every=1)
    x, rows = events(lambda worker, number: Delays.of(delays).seconds(4, worker, number), 60)
    assert_allclose(result.x, x, rtol=1e-12)
    for column, expected in zip(
        ("seconds", "worker", "staleness_max", "delay_max"), rows, strict=True
    ):
        assert_allclose(result.history[column][1:], expected, rtol=1e-12)


def test_a_synchronous_round_waits_for_its_slowest_worker():
    result, law = solve(HEAVY, "sync", seed=1), Delays.of(HEAVY)
    slowest = [max(law.seconds(1, worker, k) for worker in range(3)) for k in range(60)]
    assert result.seconds == pytest.approx(sum(slowest) + 60 * (OUT + BACK), rel=1e-12)
    local = rayrbc.solve(PROBLEM, Delayed(), sampling="full", tol=0, max_iterations=60)
    assert_array_equal(result.x, local.x)


def test_a_whole_vector_step_is_an_update_of_every_worker():
    engine = Engine("simulated", delays=[1, 5, 2], latency=0, bandwidth=1e300)
    result = rayrbc.solve(PROBLEM, "krylov", engine=engine)
    assert result.converged
    assert result.seconds == 5 * result.iterations
    far = rayrbc.solve(PROBLEM, "krylov", engine=replace(engine, latency=1))
    assert far.seconds >= 7 * result.iterations


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        ({"law": "exponential"}, scipy.stats.expon(scale=3)),
        ({"law": "pareto", "shape": 1.2}, scipy.stats.pareto(1.2, scale=0.5)),
        ({"law": "lognormal", "shape": 2}, scipy.stats.lognorm(2, scale=3 * np.exp(-2))),
    ],
)
def test_a_law_has_its_distribution_and_its_mean(given, reference):
    law = Delays.of(given | {"mean": [1, 3]})
    assert reference.mean() == pytest.approx(3)
    draws = [law.seconds(0, 1, number) for number in range(3000)]
    assert scipy.stats.kstest(draws, reference.cdf).pvalue > 0.01


@pytest.mark.parametrize("bound", [0, 1, 5])
def test_the_bound_on_staleness_makes_quick_workers_wait(bound):
    result = solve([1, 1, 50], staleness=bound, record_every=1)
    assert result.history["staleness_max"].max() == bound
    assert set(result.history["worker"][1:]) == {0, 1, 2}


def test_a_long_update_is_not_taken_for_a_stall():
    engine = Engine("simulated", mode="async", delays=[1, 1, 1500], staleness=10**6)
    options = {"sampling": "full", "engine": engine, "max_seconds": 1600}
    result = rayrbc.solve(problems.minimax(12, blocks=3), "rcfa", **options)
    assert result.status == "max_seconds"
    assert np.diff(result.history["step"]).min() >= 0


def test_a_bound_that_nobody_named_is_noted_if_it_makes_workers_wait():
    [note] = solve([1, 1, 50]).notes
    assert "at most 12 replies" in note
    assert not solve([1, 1, 2]).notes
    assert not solve([1, 1, 50], staleness=12).notes


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_run_repeats_from_its_seed_however_it_is_watched(mode, tmp_path):
    first = solve(HEAVY, mode, "rcfa")
    watching = {"record_every": 7, "callback": lambda progress: None, "checkpoint_every": 0}
    again = solve(HEAVY, mode, "rcfa", checkpoint=tmp_path, **watching)
    assert_array_equal(again.x, first.x)
    assert again.seconds == first.seconds != solve(HEAVY, mode, "rcfa", seed=1).seconds


RESUMED = {
    "sync": ["arcog", "krylov", "acfeddr_anderson"],
    "async": [
        *("rcfa_async", "arcog", "acfeddr_plain", "acfeddr_arcog", "fedog", "rbcd_lasso"),
        *("arbcd", "primal_dual_accelerated", "own_federated", "own_composite", "own_constrained"),
    ],
}


@pytest.mark.parametrize(("mode", "name"), [(m, n) for m in RESUMED for n in RESUMED[m]])
def test_a_run_resumes_exactly_with_updates_in_flight(mode, name, tmp_path):
    case, engine = CASES[name], Engine("simulated", mode=mode, delays=HEAVY, bandwidth=BANDWIDTH)

    def run(**options):
        options |= {"sampling": case.sampling, "engine": engine, "tol": 0, "record_every": 1}
        return rayrbc.solve(case.problem(), case.method, **options)

    whole = run(max_seconds=30)
    run(max_seconds=9, checkpoint=tmp_path)
    resumed = run(max_seconds=30, checkpoint=tmp_path, resume=True)
    assert_array_equal(resumed.x, whole.x)
    for column in {"seconds", "delay_mean", "staleness_mean", "worker"} & set(whole.history):
        assert_array_equal(resumed.history[column], whole.history[column])


@pytest.mark.parametrize(
    "engine", [Engine("local", 2), Engine("simulated", 2, delays="exponential")]
)
def test_a_checkpoint_moves_to_other_workers(engine, tmp_path):
    first = solve(HEAVY, method="rcfa", max_iterations=10, checkpoint=tmp_path)
    options = {"sampling": "full", "checkpoint": tmp_path, "resume": True}
    result = rayrbc.solve(PROBLEM, "rcfa", engine=engine, **options)
    assert result.converged
    assert result.seconds > first.seconds
    assert_allclose(SYSTEM @ result.x, RHS, atol=1e-6)


def test_a_message_that_cannot_be_stored_is_named_on_resuming(tmp_path):
    Point = namedtuple("Point", "x")

    class Wraps(Delayed):
        def announce(self, problem, shared):
            return Point(shared.x)

        def update(self, block, own, point):
            return super().update(block, own, point.x)

    assert_array_equal(solve(HEAVY, method=Wraps(), checkpoint=tmp_path).x, solve(HEAVY).x)
    with pytest.raises(InputError, match=r"Point, which cannot be rebuilt"):
        solve(HEAVY, method=Wraps(), checkpoint=tmp_path, resume=True)


@pytest.mark.parametrize("delays", [None, HEAVY])
def test_a_method_without_theory_runs_only_in_a_simulation_and_says_so(delays, tmp_path):
    result = solve(delays, method="rcog", checkpoint=tmp_path)
    assert result.history["staleness_max"].max() > 0
    assert any("rcog has no theory" in note for note in result.notes)
    assert not any("theory" in note for note in solve(delays, method="rcfa").notes)
    with pytest.raises(InputError, match="engine=simulated lets you try it"):
        rayrbc.solve(PROBLEM, "rcog", sampling="full", checkpoint=tmp_path, resume=True)


@pytest.mark.parametrize(("name", "method"), [("krylov", "krylov"), ("fedog", "feddr_anderson")])
def test_a_method_that_needs_every_reply_is_refused(name, method):
    engine = Engine("simulated", mode="async", delays=[1, 2])
    with pytest.raises(InputError, match="needs every worker's reply"):
        rayrbc.solve(CASES[name].problem(), method, engine=engine)


def test_a_bound_on_staleness_is_not_mistaken_for_a_delay():
    engine = Engine("local", 2, mode="async", staleness=64)
    result = rayrbc.solve(PROBLEM, "rcfa", engine=engine)
    assert result.history["staleness_max"].max() == 1
    [note] = result.notes
    assert "only a bound" in note
    assert "engine.delays" in note
    late = replace(engine, name="simulated", delays=[1, 64.5], latency=0)
    result = rayrbc.solve(PROBLEM, "rcfa", engine=late, tol=0, max_iterations=200)
    assert result.history["staleness_max"].max() == 64
    [note] = rayrbc.solve(PROBLEM, "rcfa", engine=replace(engine, mode="sync")).notes
    assert "no effect" in note


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"name": "auto"}, "needs engine=simulated"),
        ({"mode": "sweeps"}, "sync or async"),
        ({"workers": 3}, "lists 2 times, but engine.workers is 3"),
        ({"delays": "exponential"}, "needs engine.workers"),
        ({"delays": "exponental"}, "Did you mean 'exponential'"),
        ({"delays": [1, 0]}, "finite positive number, not 0"),
        ({"delays": []}, "finite positive number"),
        ({"delays": {"rate": 2}}, "Unknown key of engine.delays 'rate'"),
        ({"delays": {"law": "pareto", "shape": 1}}, "above 1"),
        ({"delays": {"law": "exponential", "shape": 2}}, "takes none"),
        ({"delays": [1] * 4}, "only 3 on this problem"),
    ],
)
def test_bad_delays_are_refused(settings, cause):
    settings = {"name": "simulated", "delays": [1, 2]} | settings
    with pytest.raises(InputError, match=cause):
        rayrbc.solve(PROBLEM, "rcfa", engine=Engine(**settings))
