"""Sweeps, in this process and on Ray."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml

import rayrbc
from tests.app.helpers import GAME, record, solution, start, wait_until, write_own_problem
from tests.clusters import running_cluster

SERIAL = ("-m", "sweep.parallel=1")


def finish(*words, **options):
    with start(*words, **options) as process:
        try:
            out = process.communicate(timeout=240)[0]
        finally:
            process.terminate()
    return process.returncode, out


def assert_equal_to_lone_runs(folders):
    game = rayrbc.problems.minimax(dimension=40, blocks=8)
    for folder in folders:
        config = yaml.safe_load((folder / "config.yaml").read_text())
        alone = rayrbc.solve(
            game, config["algorithm"]["_name_"], seed=config["seed"], **config["stop"]
        )
        np.testing.assert_allclose(solution(folder), alone.x, rtol=0, atol=1e-10)
        assert record(folder)["iterations"] == alone.iterations


def test_a_sweep_on_ray_equals_the_runs_made_alone(tracked, store, experiment):
    words = ("algorithm=rcog,arcog", "seed=range(2)", "stop.max_passes=20")
    code, out, _ = tracked("-m", *GAME, *words)
    assert code == 0, out
    folders = list(Path("multirun", experiment).iterdir())
    assert len(folders) == 4
    assert_equal_to_lone_runs(folders)
    runs = store.runs(experiment)
    [parent] = [run for run in runs if not run.data.params]
    assert [run.info.status for run in runs] == ["FINISHED"] * 5
    children = [run for run in runs if run is not parent]
    assert {run.data.tags["mlflow.parentRunId"] for run in children} == {parent.info.run_id}
    assert "arcog seed=1" in {run.info.run_name for run in children}
    assert all({"residual", "passes", "seconds"} <= run.data.metrics.keys() for run in children)


@pytest.fixture(scope="module")
def cluster():
    """No CPU on the command's own node, so that all files have to travel."""
    late = [{"num_cpus": 1, "num_gpus": 1}] * 2  # Ray takes our word for a GPU
    with running_cluster(head_cpus=0, worker_cpus=(2,), late_nodes=late) as running:
        yield running


def test_runs_with_workers_and_without_share_a_cluster(cluster, tmp_path):
    words = ("seed=0,1", "engine.workers=1,2", "stop.max_passes=3", "tracking.enabled=false")
    words += ("sampling=uniform",)  # or two workers would choose another
    code, out = finish("-m", *GAME, *words, "output=out", cwd=tmp_path, env=cluster.environment)
    assert code == 0, out
    folders = list((tmp_path / "out").iterdir())
    engines = sorted(record(folder)["engine"] for folder in folders)
    assert engines == ["local, in a Ray task"] * 2 + ["ray, 2 workers"] * 2
    assert all(any(folder.glob("checkpoint-*")) for folder in folders)
    assert_equal_to_lone_runs(folders)


def test_a_run_that_raises_or_dies_on_ray_stops_no_other(cluster, tmp_path):
    own = write_own_problem(tmp_path, "own_on_ray")
    words = ("problem.fails=true,false", "problem.dies=true,false", "engine.restarts=0")
    code, out = finish(
        "-m",
        *own,
        "algorithm=rcfa",
        *words,
        "tracking.enabled=false",
        cwd=tmp_path,
        env=cluster.environment,
    )
    assert code == 1
    assert out.count("failed, ZeroDivisionError: deep in my operator") == 2
    assert out.count("process was lost") == 1
    [finished] = tmp_path.glob("multirun/*/*/result.json")
    assert record(finished.parent)["status"] == "converged"


ON_GPUS = """
import os, sys
from rayrbc import ClusterError, Engine, Result
from rayrbc.engines.ray.pool import Pool

def whereabouts(*given, **options):
    where = f"{os.getpid()}:{os.environ['CUDA_VISIBLE_DEVICES']}"
    return Result("converged", {}, 0, 0, 0, 0, 0, 0, "", {}, {}, [where])

def run(seconds):
    engine = Engine(device="cuda", wait_seconds=seconds)
    return pool.solve(None, None, engine=engine, callback=None, checkpoint=".").notes[0]

with Pool(None, whereabouts) as pool:
    try:
        run(0.1)
    except ClusterError as error:
        print(error, flush=True)
    print(run(100), run(100))
"""


def test_a_run_on_a_gpu_waits_for_a_node_and_has_a_process_of_its_own(cluster, tmp_path):
    options = {"env": cluster.environment, "cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ON_GPUS], **options) as process:
        try:
            assert "Raise engine.wait_seconds" in process.stdout.readline()
            cluster.grow()
            places = re.findall(r"^(\d+):0 (\d+):0$", process.communicate(timeout=120)[0], re.M)
        finally:
            process.kill()
    assert len(set(*places)) == 2


def test_a_sweep_grows_with_its_cluster_and_an_interrupt_ends_its_runs(cluster, tmp_path):
    def begun():
        return len(list(tmp_path.glob("multirun/*/*/config.yaml")))

    words = ("seed=range(9)", "stop.tol=0", "stop.max_seconds=1000", "tracking.enabled=false")
    with start("-m", *GAME, *words, cwd=tmp_path, env=cluster.environment) as process:
        try:
            wait_until(lambda: begun() >= 4)
            time.sleep(1.5)
            before = begun()
            cluster.grow()
            wait_until(lambda: begun() == before + 2)
            process.send_signal(signal.SIGINT)
            out = process.communicate(timeout=120)[0]
        finally:
            process.kill()
    assert process.returncode == 130, out
    assert f"{before + 2} interrupted" in out


def test_a_rerun_skips_what_has_finished_and_retries_what_failed(tracked, store, experiment):
    words = (*SERIAL, *GAME, "problem.blocks=4,99", "output=out")
    assert tracked(*words, "seed=0").code == 1
    assert tracked(*words, "seed=0,1").code == 1
    written = {file: file.stat().st_mtime_ns for file in Path("out").glob("*/result.json")}
    code, out, _ = tracked(*words, "seed=range(3)")
    assert code == 1
    assert "6 runs, of which 2 finished earlier" in out
    assert "3 converged, 3 failed" in out
    assert all(file.stat().st_mtime_ns == time for file, time in written.items())
    children = [run for run in store.runs(experiment) if run.data.params]
    assert sorted(run.info.status for run in children) == ["FAILED"] * 3 + ["FINISHED"] * 3
    assert len({run.data.tags["mlflow.parentRunId"] for run in children}) == 1


def test_skipped_runs_are_added_to_a_store_that_lacks_them(untracked, tracked, store, experiment):
    untracked(*SERIAL, *GAME, "seed=0,1", "output=out")
    assert "2 finished earlier" in tracked(*SERIAL, *GAME, "seed=0,1", "output=out").out
    assert sum("residual" in run.data.metrics for run in store.runs(experiment)) == 2


def test_a_changed_input_file_is_run_again(untracked):
    words = ("problem=affine", "problem.matrix=G.csv", "problem.offset=é.csv,à b.csv")
    for name, text in (("G.csv", "2,0\n0,2\n"), ("é.csv", "2\n2\n"), ("à b.csv", "4\n4\n")):
        Path(name).write_text(text)
    assert untracked(*SERIAL, *words).code == 0
    Path("é.csv").write_text("-6\n-6\n")
    assert "1 finished earlier" in untracked(*SERIAL, *words).out
    found = sorted(solution(folder)[0] for folder in Path("multirun/rayrbc").iterdir())
    np.testing.assert_allclose(found, [-2, -1, 3], rtol=1e-6)


@pytest.mark.parametrize("word", ["algorithm=rcog,rcgo", "engine.mode=sync,snyc", "seed=range(0)"])
def test_a_mistake_in_any_run_stops_the_sweep_before_it_starts(untracked, word):
    assert untracked("-m", *GAME, word).code == 2
    assert not Path("multirun").exists()
