"""Workers that sum among themselves, on Ray and on the simulated engine."""

import logging
import os
import time
from dataclasses import dataclass

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.core.saved import keys
from rayrbc.engines.choice import choose_cores
from rayrbc.engines.ray import cluster, resources, session
from rayrbc.linalg.sharded import total, whole
from rayrbc.protocol import Iteration, Judgement, Measurement, Shard, Solution, WholeVectorMethod
from tests.core.processes import actors
from tests.support import StrictDevice, through_the_driver

PROBLEM = rayrbc.problems.minimax(24, blocks=6)
ROUNDS = {"tol": 0, "max_iterations": 12}


@dataclass(frozen=True)
class Averaging(WholeVectorMethod):
    """Each entry moves halfway to the mean of all, and the workers sum `padding` zeros besides."""

    padding: int = 1
    seconds: float = 0.0  # that all workers together take for a round
    noise: float = 0.0
    name, solves = "averaging", rayrbc.problems.Equation

    def split(self, problem, setup):
        return Averages(self, setup), [Entries(self, len(own) / 6) for own in setup.owned]


class Entries(Shard):
    def __init__(self, method, share):
        self.method, self.share = method, share

    def sums(self, x):
        until = time.thread_time() + self.method.seconds * self.share
        while time.thread_time() < until:
            pass
        return self.device.xp.sum(x), self.device.put(np.zeros(self.method.padding))


class Averages(Iteration):
    saved, can_diverge = keys("x"), False

    def __init__(self, method, setup):
        super().__init__(setup)
        self.method = method

    def begin(self):
        bounds = [4 * own.start for own in self.setup.owned] + [24]
        self.x = self.team.communicator.split(np.arange(24.0), bounds)

    def step(self):
        self.x = (self.x + total(self.team.shards.sums(self.x))[0] / 24) / 2

    def measure(self):
        noise = self.method.noise * np.random.default_rng().random()
        return Measurement(float(self.x @ self.x) + noise, metrics={"process": os.getpid()})

    def solution(self):
        return Solution({"x": self.team.communicator.device.get(whole(self.x))})

    def judge(self, arrays):
        return Judgement(1.0)


def averaged(engine, method=None, **options):
    result = rayrbc.solve(PROBLEM, method or Averaging(), engine=engine, **ROUNDS, **options)
    np.testing.assert_allclose(result.x, 11.5 + (np.arange(24) - 11.5) / 2**12, rtol=1e-14)
    return result


def watched(engine, method=None):
    """The result, and whether a worker measured it."""
    workers = set()
    result = averaged(
        engine, method, callback=lambda _: workers.update(a.pid for a in actors("Worker.serve"))
    )
    return result, result.history["process"][-1] in workers


@pytest.mark.parametrize(("workers", "device"), [(1, "cpu"), (2, "cpu"), (3, StrictDevice())])
def test_the_workers_run_the_method_and_the_driver_only_orchestrates(workers, device):
    result, by_a_worker = watched(Engine("ray", workers, device=device))
    assert by_a_worker
    assert not result.notes


def test_bytes_are_those_of_all_workers_and_the_simulation_sends_the_same():
    real, simulated = (averaged(Engine(name, 2), Averaging(10**5)) for name in ("ray", "simulated"))
    assert real.usage["bytes_per_round"] == pytest.approx(2 * 8e5, rel=0.01)
    assert simulated.usage["bytes_per_round"] == pytest.approx(2 * 8e5, rel=0.01)


def test_copies_that_part_are_noticed_and_the_driver_takes_over():
    result, by_a_worker = watched(Engine("ray", 2, restarts=0), Averaging(noise=1e-9))
    assert not by_a_worker
    assert "came to different figures" in result.notes[0]


class Unalike(Averaging):
    """The first worker's padding is a plain zero."""

    def split(self, problem, setup):
        coordinator, shards = super().split(problem, setup)
        shards[0].method = Averaging(padding=())
        return coordinator, shards


@pytest.mark.parametrize("engine", [Engine("simulated", 4), Engine("ray", 2)], ids=lambda e: e.name)
def test_replies_of_different_shapes_are_summed_by_the_driver(engine):
    assert "different shapes" in averaged(engine, Unalike(padding=30_000)).notes[0]


def test_a_users_class_is_itself_on_every_worker():
    class Mark:
        pass

    class Marking(Entries):
        def mark(self):
            return Mark()

    class Checking(Averages):
        def step(self):
            assert all(type(mark) is Mark for mark in self.team.ask(Marking.mark))
            super().step()

    class Marked(Averaging):
        def split(self, problem, setup):
            return Checking(self, setup), [Marking(self, 0) for _ in setup.owned]

    averaged(Engine("ray", 2), Marked())


def test_a_lost_worker_costs_nothing_but_time():
    def kill(progress, victims=[0]):  # noqa: B006
        if victims and progress.record["iterations"] >= 6:
            actors("Worker.serve")[victims.pop()].kill()

    result = averaged(Engine("ray", 2), callback=kill, checkpoint_every=0)
    assert "A process was lost" in result.notes[0]


def test_with_tls_the_links_are_still_used(monkeypatch):
    cluster.connect()
    monkeypatch.setattr(session, "uses_tls", lambda: True)
    assert watched(Engine("ray", 2))[1]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_behind_a_firewall_rays_calls_serve(mode, monkeypatch):
    monkeypatch.setattr(session.RaySession, "_link", lambda *_: False)
    engine = Engine("ray", 2, mode=mode)
    assert rayrbc.solve(PROBLEM, "rcfa", sampling="nice", engine=engine).converged
    assert mode == "async" or not watched(engine)[1]


def test_workers_that_round_differently_sum_through_the_driver(monkeypatch, caplog):
    class Unlike(Entries):
        def load(self):
            import llvmlite.binding as processor

            known = processor.get_host_cpu_name

            def once():
                processor.get_host_cpu_name = known
                return str(os.getpid())

            processor.get_host_cpu_name = once

    class OnUnlikeHosts(Averaging):
        def split(self, problem, setup):
            return Averages(self, setup), [Unlike(self, 0) for _ in setup.owned]

    with caplog.at_level(logging.WARNING, "rayrbc"):
        assert not watched(Engine("ray", 2), OnUnlikeHosts())[1]
    assert "would round differently" in caplog.text


@pytest.mark.parametrize("device", ["cpu", StrictDevice()])
def test_a_checkpoint_moves_between_layouts(device, tmp_path):
    options = {"tol": 0, "checkpoint": tmp_path}
    rayrbc.solve(PROBLEM, Averaging(), engine=Engine("local", 1), max_iterations=3, **options)
    engine = Engine("ray", 2, device=device)
    rayrbc.solve(PROBLEM, Averaging(), engine=engine, max_iterations=5, resume=True, **options)
    with through_the_driver():
        engine = Engine("simulated", 2, device=device)
        rayrbc.solve(PROBLEM, Averaging(), engine=engine, max_iterations=7, resume=True, **options)
    averaged(Engine("simulated", 5, device=device), checkpoint=tmp_path, resume=True)


def test_the_simulated_clock_counts_latency_and_bandwidth():
    """These are so dear that the real time is lost beside them."""
    slow = averaged(Engine("simulated", 4, bandwidth=8e-3 * 10**4), Averaging(10**4))
    assert slow.seconds == pytest.approx(12 * 2 * 1000, rel=0.05)  # two steps for four workers
    with through_the_driver():
        far = averaged(Engine("simulated", 4, latency=1000.0))
    assert far.seconds == pytest.approx(12 * 2 * 2 * 1000, rel=0.01)  # a sum and a measure a round
    assert far.setup_seconds == pytest.approx(3 * 1000, rel=0.01)  # the shards, and a measure


def test_a_run_that_its_workers_slow_down_says_so():
    [note] = averaged(Engine("simulated", 2, latency=10.0)).notes
    assert "With engine=local, this run would take about 1% of the time" in note


@pytest.mark.parametrize(
    ("nodes", "work", "expected"),
    [([2, 16, 16], 1e9, (2, 16)), ([0, 8, 8, 16], 1e9, (4, 8)), ([2, 16, 16], 0, (34, 1))],
)
def test_on_a_cluster_a_worker_takes_a_node(nodes, work, expected, monkeypatch):
    monkeypatch.setattr(cluster, "connect", lambda address: None)
    monkeypatch.setattr(cluster, "would_be_embedded", lambda address: False)
    living = {at: {"Resources": {"CPU": cpus}} for at, cpus in enumerate(nodes)}
    monkeypatch.setattr(resources, "living_nodes", lambda: living)
    monkeypatch.setattr(PROBLEM, "work", work)
    cores = choose_cores(Engine("ray"), PROBLEM, one_block_a_round=False)
    assert (cores.workers, cores.threads) == expected


def test_simulated_workers_compute_side_by_side():
    began = time.perf_counter()
    result = averaged(Engine("simulated", 6, latency=0.0), Averaging(seconds=0.012))
    assert 12 * 0.002 <= result.seconds <= time.perf_counter() - began - 12 * 0.010


@pytest.mark.parametrize("setting", [{"latency": -1}, {"bandwidth": 0}, {"latency": "50us"}])
def test_a_network_that_cannot_be_is_refused(setting):
    with pytest.raises(InputError, match=f"engine.{next(iter(setting))}"):
        Engine("simulated", **setting)
