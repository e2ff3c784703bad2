"""Runs that are killed, or lose a worker or a node, end where undisturbed ones do."""

import json
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine
from rayrbc.core.errors import ProcessLost
from rayrbc.engines.session import LocalSession
from tests.clusters import running_cluster
from tests.core.families import FAMILIES, ITERATIONS, halfway, run
from tests.core.killings import seconds_to_end_a_group, trial
from tests.core.processes import actors

PROGRAM = [sys.executable, "-m", "tests.core.families"]
RAYS_OWN_PATIENCE = 50  # seconds; a call to a Ray that has ended hangs for 60
ROOT = Path(__file__).parents[2]


def assert_undisturbed(family, x):
    np.testing.assert_allclose(x, run(family).x, rtol=0, atol=1e-10)


@pytest.mark.parametrize("family", FAMILIES)
def test_killed_then_resumed_on_other_workers_and_losing_one(family, tmp_path):
    killed = subprocess.run([*PROGRAM, "killed", family, tmp_path], cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL
    lose_a_worker = halfway(lambda: actors("Worker.serve")[0].kill())
    engine = Engine("ray", 2)
    result = run(family, engine=engine, checkpoint=tmp_path, resume=True, callback=lose_a_worker)
    assert any("A process was lost" in note for note in result.notes)
    assert_undisturbed(family, result.x)


@pytest.mark.parametrize(("victim", "seed"), [("Worker", 11), ("DriverHost", 7), ("command", 1)])
def test_a_kill_at_a_random_moment(victim, seed, tmp_path):
    trial(victim, seed, tmp_path)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_interrupt_during_a_loss_leaves_the_last_checkpoints_results(family, monkeypatch):
    def lose_all():
        signal.raise_signal(signal.SIGINT)
        monkeypatch.setattr(LocalSession, "call", mock.Mock(side_effect=ProcessLost))

    monkeypatch.setattr(LocalSession, "is_remote", True)
    result = run(family, callback=halfway(lose_all))
    monkeypatch.undo()
    assert (result.status, 0 < result.iterations < ITERATIONS) == ("interrupted", True)
    short = {"sampling": "nice", "tol": 0, "max_iterations": result.iterations}
    expected = rayrbc.solve(FAMILIES[family](), **short)
    np.testing.assert_allclose(result.x, expected.x, rtol=0, atol=1e-10)
    assert result.history["residual"][-1] == result.residual == pytest.approx(expected.residual)


def test_ray_starts_while_blas_builds_the_problem_and_a_signal_to_all_ends_it(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    game = "problem=minimax problem.dimension=1200 problem.samples=4 engine.workers=2"
    endless = "stop.tol=0 stop.max_passes=1e9 checkpoint.every_seconds=0 tracking.enabled=false"
    command = ["-m", "rayrbc", *game.split(), *endless.split()]
    assert seconds_to_end_a_group(command, tmp_path) < RAYS_OWN_PATIENCE


def on_cluster(environment, workers):
    command = [*PROGRAM, "paused", "rootfinding", str(workers)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, cwd=ROOT, env=environment, text=True, **pipes)


def outcome(program):
    lines = program.communicate("\n", timeout=200)[0].splitlines()
    return json.loads(next(line for line in lines if line.startswith("{")))


def test_a_three_node_cluster_loses_a_node_and_then_is_too_small():
    with running_cluster(head_cpus=1, worker_cpus=(1, 1)) as cluster:
        with on_cluster(cluster.environment, 3) as program:
            home = next(line for line in program.stdout if line.startswith("halfway")).split()[1]
            # Ray 2.52 puts a program on any of the nodes that share its address.
            victim = next(node for node in cluster.workers if not node.has_id(home))
            assert actors("Worker", among=victim.processes())
            victim.kill()
            survived = outcome(program)
        assert "A process was lost" in survived["notes"][0]
        assert_undisturbed("rootfinding", survived["x"])
        with on_cluster(cluster.environment, 3) as program:
            assert (
                "needs 3 CPUs and 0 GPUs, and the cluster has 2 CPUs" in outcome(program)["error"]
            )


def test_an_address_where_nothing_listens_is_named():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        with on_cluster({"RAY_ADDRESS": address}, 2) as program:
            assert f"Cannot join the Ray cluster at {address}" in outcome(program)["error"]
