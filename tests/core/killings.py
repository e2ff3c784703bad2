"""Seeded runs of every family and mode, in which something fails at a random moment."""

import io
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import rayrbc
from rayrbc import Engine
from rayrbc.app.main import main
from tests.clusters import running_cluster
from tests.core.processes import actors, eventually
from tests.hosts import running_hosts

ROOT = Path(__file__).parents[2]
PASSES = 40  # of a synchronous run
LAST_MOMENT = 4  # rows of the history, or checkpoints
FAULTS = "freeze", "partition", "silent host", "lost head", "poor link"


@dataclass(frozen=True)
class Run:
    problem: str
    keys: dict
    algorithm: str
    mode: str
    sampling: str = "nice"

    def solve(self, folder, engine, **options):
        problem = getattr(rayrbc.problems, self.problem)(**self._keys(folder))
        return rayrbc.solve(
            problem, self.algorithm, sampling=self.sampling, engine=engine, **self._stop, **options
        )

    def words(self, folder, workers=2):
        keys = {"problem": self.problem, "algorithm": self.algorithm, "sampling": self.sampling}
        keys |= {f"problem.{key}": value for key, value in self._keys(folder).items()}
        keys |= {f"stop.{key}": value for key, value in self._stop.items()}
        keys |= {"engine": "ray", "engine.workers": workers, "engine.mode": self.mode}
        keys |= {"checkpoint.every_seconds": 0, "tracking.enabled": "false"}
        return [f"{key}={value}" for key, value in keys.items()]

    def check(self, folder, status, x):
        if self.mode == "sync":
            expected = self.solve(folder, "local").x
            np.testing.assert_allclose(x, expected, rtol=0, atol=1e-9 * np.abs(expected).max())
        else:
            assert status == "converged"

    def check_output(self, folder, output):
        status = json.loads((output / "result.json").read_text())["status"]
        with np.load(output / "solution.npz") as solution:
            self.check(folder, status, solution["x"])

    @property
    def _stop(self):
        return {"tol": 0, "max_passes": PASSES} if self.mode == "sync" else {"tol": 1e-9}

    def _keys(self, folder):
        """Arrays go through files, as the command needs them to."""
        keys = dict(self.keys)
        for key, value in self.keys.items():
            if isinstance(value, np.ndarray):
                keys[key] = str(folder / f"{key}.npy")
                np.save(keys[key], value)
        return keys


MATRIX = np.random.default_rng(0).random((30, 60))
GAME = "minimax", {"dimension": 60, "blocks": 12}
CLIENTS = "federated_minimax", {"dimension": 10, "clients": 8}
COUNTS = "poisson", {"matrix": MATRIX.T**4, "counts": np.arange(60.0) % 7 + 5, "blocks": 10}
PROGRAM = "constrained", {"matrix": MATRIX, "rhs": MATRIX[:, :9].sum(1), "cost": 1.0, "lower": 0}
RUNS = [
    Run(*GAME, "arcog", "sync"),
    Run(*CLIENTS, "acfeddr", "sync"),
    Run(*COUNTS, "rbcd", "sync"),
    Run(*PROGRAM, "primal_dual", "sync"),
    Run("grid", {"case": "dlmp15"}, "ppdlmp", "sync", "uniform"),
    Run(*GAME, "rcfa", "sweeps"),
    Run(*COUNTS, "rbcd", "sweeps", "shuffle"),
    Run(*GAME, "rcfa", "async"),
    Run(*CLIENTS, "feddr", "async"),
    Run(*COUNTS, "rbcd", "async", "shuffle"),
    Run(*CLIENTS, "fedog", "sync"),
]


def trial(victim, seed, folder):
    """Raises `AssertionError` unless the run ends as it should, and leaves no process."""
    run, rng = RUNS[seed % len(RUNS)], np.random.default_rng(seed)
    moment, delay = int(rng.integers(LAST_MOMENT + 1)), rng.uniform(0, 0.01)
    if victim in ("Worker", "DriverHost"):
        result = _losing_an_actor(run, victim, moment, delay, rng, folder)
        run.check(folder, result.status, result.x)
        return
    words, output = [*run.words(folder), f"output={folder / 'run'}"], folder / "run"
    if victim == "node":
        with running_cluster(head_cpus=1, worker_cpus=(1,)) as cluster:
            with started(words, cluster.environment) as command:
                _wait_for_checkpoints(command, output, 1 + moment, delay)
                cluster.workers[0].kill()
                assert command.wait(200) == 0
            assert eventually(lambda: not actors("Worker", among=cluster.head.processes()))
    else:
        with started(words) as command:
            _wait_for_checkpoints(command, output, moment, delay if moment else 400 * delay)
            command.kill()
        has_begun = (output / "config.yaml").exists()
        again = [f"resume={output}", "tracking.enabled=false"] if has_begun else words
        with redirect_stdout(io.StringIO()):
            assert main(again) == 0
    run.check_output(folder, output)


def trial_on_hosts(fault, seed, folder):
    """Like `trial`, on three hosts. Returns the longest time for which the command said nothing."""
    run, rng = RUNS[seed % len(RUNS)], np.random.default_rng(seed)
    moment, delay = 1 + int(rng.integers(LAST_MOMENT)), rng.uniform(0, 0.01)
    output, has_a_head = folder / "run", fault != "lost head"
    words = [*run.words(folder, workers=3), f"output={output}"]
    with running_hosts() as hosts:
        command = started_on(hosts[0 if has_a_head else 1], words)
        _wait_for_checkpoints(command, output, moment, delay)
        _inflict(fault, hosts, rng)
        times, said = [time.monotonic()], ""
        watchdog = threading.Timer(600, command.kill)
        watchdog.start()
        for line in command.stdout:
            times, said = [*times, time.monotonic()], said + line
        watchdog.cancel()
        times.append(time.monotonic())
        assert command.wait() == (0 if has_a_head else 1), said
        assert has_a_head or ("Lost the cluster" in said and f"resume={output}" in said), said
        hosts.router.heal()
        assert eventually(lambda: not any(_actors_on(host) for host in hosts), 120), said
    if not has_a_head:
        with running_hosts() as hosts:
            command = started_on(hosts[0], [f"resume={output}"])
            said = command.communicate(timeout=600)[0]
            assert command.returncode == 0, said
    run.check_output(folder, output)
    return max(later - earlier for earlier, later in itertools.pairwise(times))


def started_on(host, words):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return host.start([sys.executable, "-m", "rayrbc", *words], **pipes)


def _inflict(fault, hosts, rng):
    if fault == "freeze":
        living = [actor for host in hosts for actor in _actors_on(host)]
        living[rng.integers(len(living))].suspend()
    elif fault == "partition":
        hosts.router.partition(*map(int, rng.choice(3, 2, replace=False)))
    elif fault == "silent host":
        hosts.router.silence(int(rng.integers(1, 3)))
    elif fault == "lost head":
        hosts.router.silence(0)
        hosts[0].kill()
    else:
        hosts.router.degrade(int(rng.integers(3)), rng.uniform(0, 0.005), rng.uniform(0, 0.02))


def _actors_on(host):
    among = sorted(host.processes(), key=lambda process: process.pid)
    return actors("Worker", among) + actors("DriverHost", among)


def _losing_an_actor(run, kind, moment, delay, rng, folder):
    """At moment 0 the run is still being set up."""

    def kill():
        assert eventually(lambda: actors(kind))
        time.sleep(delay)
        # Spare actors are no victims, but a driver in a run looks like one.
        living = actors(f"{kind}.serve") or actors(kind)
        for victim in living if kind == "DriverHost" else [living[rng.integers(len(living))]]:
            victim.kill()

    def callback(progress):
        reviews.append(progress)
        if len(reviews) == moment:
            killer.start()
        elif len(reviews) == moment + 1:
            killer.join()

    killer, reviews = threading.Thread(target=kill), []
    if not moment:
        killer.start()
    every = float(rng.choice([0, 0.02, 60]))
    engine = Engine("ray", 2, mode=run.mode)
    result = run.solve(folder, engine, callback=callback, checkpoint_every=every, record_every=7)
    assert not moment or any("A process was lost" in note for note in result.notes)
    return result


def seconds_to_end_a_group(program, folder):
    """From a SIGTERM to all of a run's processes. `program` takes the run's folder.

    A program that goes on after its run marks the run's end with a file `ended`.
    """
    with started([], program=[*program, f"output={folder}"]) as command:
        _wait_for_checkpoints(command, folder, 2, 0.0)
        began = time.time()
        os.killpg(command.pid, signal.SIGTERM)
        command.wait(100)
    marked = folder / "ended"
    return (marked.stat().st_mtime if marked.exists() else time.time()) - began


@contextmanager
def started(words, environment=None, program=("-m", "rayrbc")):
    """The command in a session of its own, of which no process may outlast it."""
    options = {"cwd": ROOT, "env": environment, "stdout": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, *program, *words], start_new_session=True, **options
    ) as command:
        try:
            yield command
            command.wait()
            assert eventually(lambda: not _of_session(command.pid), 90), _of_session(command.pid)
        finally:
            for process in _of_session(command.pid):
                with suppress(psutil.Error):
                    process.kill()


def _of_session(leader):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if os.getsid(process.pid) == leader and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def _wait_for_checkpoints(command, folder, count, delay):
    seen, deadline = set(), time.monotonic() + 200
    while len(seen) < count and command.poll() is None:
        assert time.monotonic() < deadline, "The run hangs."
        seen |= set(folder.glob("checkpoint-[0-9]*.npz"))
        time.sleep(0.005)
    time.sleep(delay)
    assert command.poll() is None, "The run ended before anything was killed."
