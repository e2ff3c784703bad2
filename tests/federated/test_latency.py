"""Asynchronous runs whose updates travel with the questions of their reviews."""

import itertools
from types import SimpleNamespace

import pytest

import rayrbc
from rayrbc import Engine
from rayrbc.engines import remote
from rayrbc.engines.plan import Plan
from rayrbc.engines.simulated import SimulatedServer
from rayrbc.problems import federated_minimax
from rayrbc.run import loop

PROBLEM = federated_minimax(6, clients=6)
FAR = Engine("simulated", 3, mode="async", latency=1000)


@pytest.fixture(autouse=True)
def long_stretches(monkeypatch):
    monkeypatch.setattr(loop, "LONGEST_STRETCH", 1e9)


def test_a_run_resumes_where_a_review_is_due_at_once(tmp_path):
    options = {"engine": FAR, "checkpoint": tmp_path, "checkpoint_every": 1e9}
    assert not rayrbc.solve(PROBLEM, max_passes=3, **options).converged
    assert rayrbc.solve(PROBLEM, resume=True, **options).converged


def test_a_far_worker_is_not_taken_for_a_slow_one(monkeypatch):
    def post(server, worker, frames, post=SimulatedServer._post):
        server.latency = 1000 if worker else 550
        post(server, worker, frames)

    ratios, ticks = [], itertools.count()  # so that every answer takes a second to compute
    monkeypatch.setattr(remote, "time", SimpleNamespace(perf_counter=ticks.__next__))
    monkeypatch.setattr(SimulatedServer, "_post", post)
    monkeypatch.setattr(Plan, "rebalance", lambda _, own: ratios.append(max(own) / min(own)))
    assert rayrbc.solve(PROBLEM, engine=FAR, checkpoint_every=1e9).converged
    assert max(ratios) < Plan.tolerated
