"""Runs on three hosts, whose processes freeze and whose network fails."""

import ctypes
import logging
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

import numpy as np
import psutil
import pytest
import ray

import rayrbc
from rayrbc import ClusterError, Engine
from rayrbc.engines.ray import link, spares
from rayrbc.engines.ray.pool import Pool
from rayrbc.engines.ray.session import RaySession
from rayrbc.engines.settings import Cores
from rayrbc.operators import Affine
from rayrbc.problems import Equation, minimax
from tests.core.killings import started_on, trial_on_hosts
from tests.core.processes import actors, eventually
from tests.hosts import address_of, running_hosts

SILENT_SECONDS = 3
GAME = minimax(60, blocks=12)
SHORT = {"sampling": "nice", "tol": 0, "max_iterations": 40, "record_every": 5}
TIMEOUT = 200


def solve(folder, pauses=(), problem=GAME, silent=SILENT_SECONDS, engine=None, **options):
    """On a host. At each of these rounds, it waits until the test has removed `paused`."""
    link.SILENT_SECONDS, spares.IDLE_SECONDS, pauses = silent, 600, list(pauses)

    def pause(progress):
        if pauses and progress.record["iterations"] >= pauses[0]:
            pauses.pop(0)
            (folder / "paused").touch()
            eventually(lambda: not (folder / "paused").exists(), TIMEOUT)

    log = logging.getLogger("rayrbc")
    log.handlers = [logging.FileHandler(folder / "said")]
    options = SHORT | {"checkpoint_every": 0, "callback": pause} | options
    return rayrbc.solve(problem, engine=engine or Engine(workers=3), **options)


@pytest.fixture(scope="module")
def program(hosts):
    with hosts[0].program() as running:
        yield running


@pytest.fixture
def run(hosts, program, tmp_path):
    """Calls each fault at its round, and returns the result."""

    def disturbed(faults, **options):
        result = program.submit(solve, tmp_path, list(faults), **options)
        for fault in faults.values():
            eventually(lambda: (tmp_path / "paused").exists() or result.done(), TIMEOUT)
            if not result.done():
                fault()
                (tmp_path / "paused").unlink()
        return result.result(TIMEOUT)

    yield disturbed
    hosts.router.heal()


@pytest.fixture
def said(tmp_path):
    return (tmp_path / "said").read_text


def assert_undisturbed(result):
    expected = rayrbc.solve(GAME, **SHORT | {"max_iterations": result.iterations})
    np.testing.assert_allclose(result.x, expected.x, rtol=0, atol=1e-10)
    assert result.residual == pytest.approx(expected.residual)
    assert result.history["iterations"][-1] == result.iterations


def worker_on(host):
    [worker] = actors("Worker.serve", among=host.processes())
    return worker


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_a_frozen_worker_is_named_replaced_and_ended(hosts, run, said):
    frozen = []

    def freeze():
        frozen.append(worker_on(hosts[1]))
        frozen[0].suspend()

    result = run({10: freeze})
    assert (result.status, result.engine) == ("max_iterations", "ray, 3 workers")
    assert "on host1 (10.77.0.11): no answer" in said()
    assert_undisturbed(result)
    assert eventually(lambda: has_ended(frozen[0]))


@pytest.mark.slow
def test_hosts_that_lose_each_other_go_on_through_the_commands(hosts, run, said):
    result = run({10: lambda: hosts.router.partition(1, 2)})
    assert (result.status, result.engine) == ("max_iterations", "ray, 3 workers")
    assert "cannot reach host" in said()
    assert_undisturbed(result)


@pytest.mark.slow
def test_a_silent_host_is_left_out_and_used_again_when_it_is_back(hosts, run, said):
    def heal():
        assert "Waiting for host2 (10.77.0.12)" in said()
        hosts.router.heal()
        time.sleep(SILENT_SECONDS * 4)

    result = run({10: lambda: hosts.router.silence(2), 15: heal})
    assert "went on with 3 workers" in result.notes[1]
    assert_undisturbed(result)


@pytest.mark.parametrize(
    "status", ["max_seconds", pytest.param("interrupted", marks=pytest.mark.slow)]
)
def test_a_run_ends_on_time_during_a_fault_with_its_last_checkpoint(hosts, program, run, status):
    """The worker is named after 2.4 s, and would be given up, with another note, after 8."""
    frozen = []

    def freeze():
        frozen.append(worker_on(hosts[2]))
        frozen[0].suspend()
        if status == "interrupted":
            hosts[0].send(program.process, signal.SIGINT)

    budget = {"max_seconds": 3} if status == "max_seconds" else {}
    result = run({10: freeze}, silent=8, **budget)
    assert (result.status, 0 < result.iterations <= 10) == (status, True)
    assert ["last checkpoint, without" in note for note in result.notes] == [True]
    assert_undisturbed(result)
    assert eventually(lambda: has_ended(frozen[0]))


class Slow(Affine):
    """Its first update on a worker holds Python's lock for long."""

    def __init__(self, seconds):
        super().__init__(np.eye(6) + 0.1, np.ones(6))
        self.seconds, self.home = seconds, os.uname().nodename

    def block(self, x, rows):
        if self.seconds and os.uname().nodename != self.home:
            ctypes.PyDLL(None).sleep(self.seconds)
            self.seconds = 0
        return super().block(x, rows)


def slow_run(folder, seconds, **options):
    return solve(folder, problem=Equation(Slow(seconds), blocks=6), max_iterations=2, **options)


@pytest.mark.slow
def test_a_long_update_over_a_poor_link_is_not_taken_for_a_loss(hosts, program, run, tmp_path):
    hosts.router.degrade(1, delay=0.005, loss=0.01)
    result = program.submit(slow_run, tmp_path, SILENT_SECONDS + 1).result(TIMEOUT)
    assert (result.status, result.notes) == ("max_iterations", [])
    assert result.seconds + result.setup_seconds > SILENT_SECONDS + 1


class Freezes(Affine):
    """It stops the first worker that loads it, and leaves its host in `sign`."""

    def __init__(self, sign):
        super().__init__(np.eye(6) + 0.1, np.ones(6))
        self.sign = sign

    def load(self, device):
        if psutil.Process().cmdline()[0].startswith("ray::"):
            with suppress(FileExistsError):
                self.sign.symlink_to(os.uname().nodename)
                os.kill(os.getpid(), signal.SIGSTOP)
        return super().load(device)


def none_is_frozen(hosts):
    for process in (process for host in hosts for process in host.processes()):
        with suppress(psutil.NoSuchProcess):
            if process.status() == psutil.STATUS_STOPPED:
                return False
    return True


def run_of_a_sweep(folder, address=None, restarts=3):
    link.SILENT_SECONDS, problem = SILENT_SECONDS, Equation(Freezes(folder / "froze"), blocks=6)
    with Pool(address, rayrbc.solve) as pool:
        options = {"callback": None, "checkpoint": folder, "sampling": "full"}
        return pool.solve(problem, "rcfa", engine=Engine(restarts=restarts), **options)


@pytest.mark.slow
def test_a_frozen_run_of_a_sweep_is_ended_and_made_again(hosts, program, tmp_path):
    result = program.submit(run_of_a_sweep, tmp_path).result(TIMEOUT)
    assert (result.status, result.engine) == ("converged", "local, in a Ray task")
    assert (tmp_path / "froze").is_symlink()
    (again := tmp_path / "again").mkdir()
    with pytest.raises(ClusterError, match=r"lost: a run on host\d has not answered for 3 s"):
        program.submit(run_of_a_sweep, again, restarts=0).result(TIMEOUT)
    assert eventually(lambda: none_is_frozen(hosts))


@pytest.mark.slow
def test_through_rays_client_a_freeze_in_the_set_up_or_in_a_sweep_is_survived(hosts, run, tmp_path):
    """The client's host reaches only the head."""
    address, problem = f"ray://{address_of(0)}", Equation(Freezes(tmp_path / "froze"), blocks=6)
    for number in (1, 2):
        hosts.router.partition(3, number)
    with hosts[3].program() as client:
        engine = Engine(workers=3, address=address)
        running = client.submit(solve, tmp_path, problem=problem, engine=engine)
        result = running.result(2 * TIMEOUT)  # a client's processes start one after another
        host = (tmp_path / "froze").readlink()
        assert re.search(rf"on {host} \S+ has not answered", result.notes[0])
        np.testing.assert_allclose(result.x, rayrbc.solve(problem, **SHORT).x, rtol=0, atol=1e-10)
        (tmp_path / "froze").unlink()
        assert client.submit(run_of_a_sweep, tmp_path, address).result(TIMEOUT).converged
        assert (tmp_path / "froze").is_symlink()
    assert eventually(lambda: none_is_frozen(hosts))


def length_of_a_far_answer(length):
    with closing(RaySession(Engine("ray"), Cores(True, 1, 1))) as session:
        far = ray.remote(lambda: bytes(length)).options(resources={f"node:{address_of(1)}": 0.1})
        return len(session._wait([far.remote()], 60)[0])


@pytest.mark.slow
def test_an_answer_that_takes_seconds_to_send_arrives(hosts, program, run):
    hosts.router.degrade(1, delay=0.1)
    assert program.submit(length_of_a_far_answer, 30_000_000).result(TIMEOUT) == 30_000_000


@pytest.mark.slow
def test_losses_with_progress_between_them_do_not_add_up(hosts, run):
    faults = dict.fromkeys((10, 20), lambda: worker_on(hosts[1]).kill())
    result = run(faults, engine=Engine(workers=3, restarts=1))
    assert result.status == "max_iterations"
    assert_undisturbed(result)


@pytest.mark.slow
def test_a_silent_host_is_refused_at_the_start(hosts, run):
    hosts.router.silence(1)
    with pytest.raises(ClusterError, match=r"no answer from host1 .* room for 2 of the 3"):
        run({})


@pytest.mark.slow
def test_behind_a_firewall_a_frozen_worker_is_noticed_too(hosts, run, said):
    for host in hosts:
        hosts.router.firewall(host.number)
    result = run({10: lambda: actors("Worker", among=hosts[1].processes())[0].suspend()})
    assert "cannot reach each other directly" in said()
    assert "on host1 (10.77.0.11) has not answered" in result.notes[0]
    assert_undisturbed(result)


@pytest.mark.slow
def test_a_lost_head_is_named_and_the_run_resumes_on_a_new_cluster(hosts, tmp_path):
    trial_on_hosts("lost head", 0, tmp_path)


def test_a_host_that_is_no_node_is_refused(hosts):
    program = "from rayrbc.engines.ray import cluster; cluster.connect()"
    refused = hosts[3].start([sys.executable, "-c", program], stderr=subprocess.PIPE, text=True)
    assert "host3 is not one of its nodes" in refused.communicate(timeout=TIMEOUT)[1]


@pytest.mark.slow
def test_a_run_whose_own_node_has_ended_says_so_and_how_to_resume(hosts, tmp_path):
    words = ["problem=minimax", "engine.workers=2", "stop.tol=0", "stop.max_passes=1e9"]
    words += ["checkpoint.every_seconds=0", "tracking.enabled=false", f"output={tmp_path}"]
    with running_hosts(cpus=(1, 1)) as own:
        command = started_on(own[1], words)
        assert eventually(lambda: any(tmp_path.glob("checkpoint-*")), TIMEOUT)
        [raylet] = [process for process in own[1].processes() if process.name() == "raylet"]
        raylet.kill()
        said = command.communicate(timeout=TIMEOUT)[0]
    assert (command.returncode, "the Ray node of this host has ended" in said) == (1, True), said
    assert f"resume={tmp_path}" in said


@pytest.mark.slow
def test_a_node_that_joins_is_used_and_one_that_lacks_a_package_is_refused(hosts, run):
    result = run({10: hosts[3].start_ray}, engine=Engine("ray"), max_iterations=20)
    assert result.engine == "ray, 4 workers"
    assert_undisturbed(result)
    hosts[3].kill()
    (hosts[3].folder / "zmq.py").write_text("raise ImportError('No module named zmq')")
    hosts[3].environment["PYTHONPATH"] = str(hosts.local)
    hosts[3].start_ray()
    with pytest.raises(ClusterError, match=r"host3 .* cannot run rayrbc: .* named zmq"):
        run({}, engine=Engine(workers=4))
    hosts[3].kill()
