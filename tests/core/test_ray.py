"""The Ray engine on an embedded cluster."""

import ipaddress
import itertools
import os
import re
import site
import socket
import subprocess
import sys
import threading
import venv
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import ray
import scipy.special

import rayrbc
from rayrbc import ClusterError, Engine, InputError
from rayrbc.core.result import Watcher
from rayrbc.engines.packing import pack, unpack
from rayrbc.engines.ray import cluster, internals, spares
from rayrbc.operators import Affine, Function, Operator
from rayrbc.problems import Equation, affine, minimax
from rayrbc.problems.equations import systems
from rayrbc.samplings import Nice, Sampling
from tests.core.processes import actors, end_the_spares, eventually
from tests.own.methods import CASES
from tests.rootfinding.cases import game
from tests.support import StrictDevice

GAME = minimax(60, blocks=12)
SHORT = {"sampling": "nice", "tol": 0, "max_passes": 15}


def assert_same(result, expected):
    np.testing.assert_allclose(result.x, expected.x, rtol=0, atol=1e-10)


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_workers_agree_with_the_local_engine(workers):
    expected = rayrbc.solve(GAME, engine="local", **SHORT)
    result = rayrbc.solve(GAME, engine=Engine("ray", workers), **SHORT)
    assert result.engine.startswith(f"ray, {workers} worker")
    assert_same(result, expected)
    assert result.residual > 1e-6  # so that they agree on the path, not just on its end


@pytest.mark.parametrize(("method", "make"), CASES.values(), ids=CASES)
def test_a_users_method_takes_the_same_steps(method, make):
    options = SHORT | {"sampling": Nice(2)}
    expected = rayrbc.solve(make(), method, **options)  # first, or each worker would compile
    assert_same(rayrbc.solve(make(), method, engine=Engine("ray", 2), **options), expected)


def test_rounds_of_one_small_block_stay_in_one_actor():
    result = rayrbc.solve(GAME, engine="ray", max_passes=15)
    assert result.engine == "ray, in one actor"
    assert_same(result, rayrbc.solve(GAME, engine="local", max_passes=15))


def test_a_users_operator_proximal_map_and_sampling_run_unchanged():
    matrix, offset = game()

    class Cubic(Operator):
        dimension = 24

        def block(self, x, rows):
            return matrix[rows] @ x + offset[rows] + x[rows] ** 3

    class Neighbours(Sampling):
        def marginals(self, blocks):
            return np.full(blocks, 2 / blocks)

        def draw(self, rng, blocks):
            return (rng.integers(blocks) + np.arange(2)) % blocks

    problem = Equation(Cubic(), lambda x, step: np.maximum(x, 0), blocks=6)
    results = [
        rayrbc.solve(problem, sampling=Neighbours(), max_passes=10, engine=engine)
        for engine in (Engine(workers=2), "local")
    ]
    assert_same(*results)


def test_a_ufunc_is_an_operator_too():
    problem = Equation(Function(np.tanh, 6), blocks=3)
    options = SHORT | {"start": np.arange(6.0), "max_passes": 3}
    expected = rayrbc.solve(problem, **options)
    assert_same(rayrbc.solve(problem, engine=Engine("ray", 2), **options), expected)


@pytest.mark.parametrize("value", [np.tanh, scipy.special.expit, re.compile("a"), np])
def test_a_message_holds_whatever_ray_could_send(value):
    assert unpack(pack([value, np.ones(3)]))[0] == value


def test_a_file_is_sent_shard_by_shard_and_kept_on_a_device(monkeypatch, tmp_path):
    np.save(tmp_path / "G.npy", GAME.operator.matrix)
    expected = rayrbc.solve(affine(tmp_path / "G.npy", np.ones(60)), **SHORT)
    monkeypatch.setattr(systems, "LARGEST_READ_WHOLE", 10)
    engine = Engine("ray", 2, device=StrictDevice())
    assert_same(
        rayrbc.solve(affine(tmp_path / "G.npy", np.ones(60)), engine=engine, **SHORT), expected
    )


@pytest.mark.parametrize("mode", ["sweeps", "async"])
def test_other_modes_converge(mode):
    result = rayrbc.solve(
        GAME, "rcfa", sampling="nice", engine=Engine(workers=2, mode=mode, staleness=2)
    )
    assert result.converged
    assert np.linalg.norm(GAME.operator(result.x)) <= 1e-8 * np.linalg.norm(
        GAME.operator(GAME.origin)
    )
    if mode == "async":
        assert 1 <= result.history["staleness_max"].max() <= 2


def test_blocks_move_away_from_a_slow_worker(tmp_path):
    class SlowAtFirst(Affine):
        def block(self, x, rows):
            if self.held.start == 0:
                threading.Event().wait(0.003 * (rows.stop - rows.start))
            return super().block(x, rows)

        def restrict(self, rows):
            (tmp_path / f"{rows.start}-{rows.stop}").touch()
            return super().restrict(rows)

    problem = Equation(SlowAtFirst(*game()), blocks=24)
    problem.formulation(rescale=True).calibration(rescale=True)
    engine = Engine("ray", 2, mode="async")
    result = rayrbc.solve(problem, "rcfa", sampling="full", engine=engine, tol=1e-12)
    assert result.converged
    assert min(int(file.name[2:]) for file in tmp_path.glob("0-*")) < 8


def test_a_lost_worker_and_a_lost_driver_cost_no_accuracy():
    victims, workers = ["Worker.serve", "DriverHost"], []

    def kill(progress):
        workers.append({worker.pid for worker in actors("Worker.serve")})
        if victims and progress.record["passes"] >= 12 - 3 * len(victims):
            living = actors(victims.pop())
            for victim in living if victims else living[:1]:  # the driver looks like a spare one
                victim.kill()

    result = rayrbc.solve(GAME, engine=Engine("ray", 2), callback=kill, checkpoint_every=0, **SHORT)
    assert not victims
    assert len(set.union(*workers)) == 3  # those that survived went on
    assert "A process was lost" in result.notes[0]
    assert_same(result, rayrbc.solve(GAME, **SHORT))
    assert np.all(np.diff(result.history["iterations"]) > 0)


class Failing(Affine):
    """Works in the test's process, and fails in any other."""

    def __init__(self, fail):
        super().__init__(np.eye(4), np.ones(4))
        self.fail, self.home = fail, os.getpid()

    def block(self, x, rows):
        return super().block(x, rows) if os.getpid() == self.home else self.fail()


def test_recovery_is_bounded():
    with pytest.raises(ClusterError, match="losing a process 2 times"):
        rayrbc.solve(Equation(Failing(lambda: os._exit(1))), engine=Engine("ray", 1, restarts=1))


def test_a_users_exception_arrives_with_its_traceback_and_is_not_retried(tmp_path):
    def my_faulty_code():
        with (tmp_path / "calls").open("a") as calls:
            calls.write("x")
        return 1 / 0

    with pytest.raises(ZeroDivisionError, match="in my_faulty_code"):
        rayrbc.solve(Equation(Failing(my_faulty_code)), engine=Engine("ray", 1))
    assert (tmp_path / "calls").read_text() == "x"


def test_a_problem_that_cannot_be_sent_is_named():
    with pytest.raises(InputError, match="cannot be sent to Ray's workers"):
        rayrbc.solve(Equation(Failing(threading.Lock())), engine=Engine("ray", 1))


def test_too_many_workers_fail_with_the_numbers():
    with pytest.raises(
        ClusterError, match=r"needs 5000 CPUs and 0 GPUs, and the cluster has \d+ CPUs"
    ):
        rayrbc.solve(minimax(10_000, blocks=5000), engine=Engine("ray", 5000))


def test_runs_leave_no_actor_or_reservation_and_ray_stays_on_loopback(monkeypatch):
    addresses = set()

    def note_sockets(progress):
        end_the_spares()
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                for link in process.net_connections("inet"):
                    addresses.update(end.ip for end in (link.laddr, link.raddr) if end)

    monkeypatch.setattr(spares, "IDLE_SECONDS", 0.5)
    rayrbc.solve(GAME, engine=Engine(workers=2), max_iterations=0, callback=note_sockets)
    assert addresses
    for address in map(ipaddress.ip_address, addresses):
        assert (getattr(address, "ipv4_mapped", None) or address).is_loopback
    assert eventually(lambda: not actors("Worker") and not actors("DriverHost"))
    assert eventually(
        lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"]
    )


def test_an_embedded_cluster_ends_with_its_program_and_leaves_the_home_alone(tmp_path):
    """This Python has no packages but those on `PYTHONPATH`, as with the modules of HPC systems."""
    venv.create(tmp_path / "bare", symlinks=True)
    (home := tmp_path / "home").mkdir()
    packages = os.pathsep.join([str(Path(rayrbc.__file__).parents[1]), *site.getsitepackages()])
    program = (
        "import psutil, rayrbc; rayrbc.solve(rayrbc.problems.minimax(4), engine='ray', "
        "callback=lambda _: print(*(p.pid for p in psutil.Process().children(True))) or True)"
    )
    environment = os.environ | {"HOME": str(home), "PYTHONPATH": packages}
    pids = subprocess.check_output(
        [tmp_path / "bare/bin/python", "-c", program], env=environment
    ).split()
    assert len(pids) > 3

    def alive(pid):
        return psutil.pid_exists(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    assert eventually(lambda: not any(alive(int(pid)) for pid in pids))
    assert not list(home.iterdir())


TWO_SOLVES = """
import concurrent.futures, ray, rayrbc
def solve():
    return rayrbc.solve(rayrbc.problems.minimax(4), engine="ray", max_iterations=0).status
with concurrent.futures.ThreadPoolExecutor(2) as pool:
    print(*pool.map(lambda _: solve(), range(2)))
print(solve(), dict(ray.get_runtime_context().runtime_env))
"""


def test_ray_starts_in_threads_that_end_with_a_long_tmpdir_and_under_uv_run(tmp_path):
    """Ray knows `uv run` by the command line of an ancestor, here a shell under that name."""
    (scratch := tmp_path / ("slurm-job-" * 12)).mkdir()
    with (tmp_path / "data.bin").open("wb") as large:
        large.truncate(600 * 2**20)
    (tmp_path / "solves.py").write_text(TWO_SOLVES)
    (tmp_path / "run").write_text(f"'{sys.executable}' solves.py; exit $?")
    environment = os.environ | {"TMPDIR": str(scratch)}
    printed = subprocess.check_output(
        ["uv", "run", "python", "solves.py"], executable="/bin/sh", cwd=tmp_path, env=environment
    )
    assert printed.split() == [b"max_iterations"] * 3 + [b"{}"]
    assert list(scratch.glob("ray/session_*/logs"))


def test_an_address_is_refused_while_the_embedded_ray_is_in_use(monkeypatch):
    cluster.connect()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ClusterError, match=f"{address}.*already uses an embedded Ray"):
            rayrbc.solve(GAME, engine=Engine(address=address))
        monkeypatch.setenv("RAY_ADDRESS", address)
        with pytest.raises(ClusterError, match="already uses an embedded Ray"):
            rayrbc.solve(GAME)
    cluster.connect("local")


def test_a_second_run_takes_over_the_actors_unless_they_have_died():
    def workers_of_a_run():
        pids = set()

        def look(progress):
            end_the_spares()
            pids.update(worker.pid for worker in actors("Worker.serve"))

        assert not rayrbc.solve(GAME, engine=Engine("ray", 2), callback=look, **SHORT).notes
        return pids

    first = workers_of_a_run()
    assert len(first) == 2
    assert workers_of_a_run() == first
    psutil.Process(min(first)).kill()
    assert workers_of_a_run() & first == {max(first)}


def test_the_driver_runs_on_without_changing_the_history_and_says_where_the_time_went():
    options = {"sampling": "nice", "engine": Engine("ray", 2)}
    unwatched = rayrbc.solve(GAME, **options)
    watched = rayrbc.solve(GAME, callback=lambda progress: None, **options)
    for column in ("iterations", "residual"):
        np.testing.assert_array_equal(unwatched.history[column], watched.history[column])
    assert np.all(np.diff(unwatched.history["seconds"]) > 0)
    *shares, sent = unwatched.usage.values()
    assert min(shares) > 0
    assert sum(shares) == pytest.approx(1)
    assert 8 * 15 < sent < 20_000  # at least the three blocks that move


@pytest.mark.parametrize(
    "path", [*internals.LEFT_OUT, internals.BINDS_BEYOND_LOOPBACK, internals.UPLOADS_UNDER_UV]
)
def test_ray_still_has_the_internals_that_are_used(path):
    owner, name = internals.owner_and_name(path)
    before = getattr(owner, name)
    with internals.lean_start():
        assert getattr(owner, name) is internals.LEFT_OUT.get(path, before)
    assert getattr(owner, name) is before


def test_an_embedded_cluster_has_no_dashboard_and_no_autoscaler():
    cluster.connect()
    scripts = {Path(word).name for p in psutil.Process().children() for word in p.cmdline()}
    assert "raylet" in scripts
    assert not scripts & {"dashboard.py", "monitor.py"}


def test_a_watcher_whose_rows_come_late_can_still_end_the_run():
    rows = itertools.count()
    once = Watcher(lambda progress: next(rows) == 3)
    options = {"sampling": "nice", "tol": 0, "max_seconds": 30, "callback": once}
    assert rayrbc.solve(GAME, engine=Engine("ray", 2), **options).status == "interrupted"
