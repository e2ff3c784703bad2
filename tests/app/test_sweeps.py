"""Sweeps, in this process and on an embedded Ray."""

import itertools
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import rayrbc
from rayrbc.app.catalog import Catalog
from rayrbc.app.composer import Composer
from rayrbc.app.exits import TrackingError
from rayrbc.app.folder import CONDITIONS
from rayrbc.app.sweep import Sweep
from rayrbc.app.sweep_plan import multirun
from tests.app.helpers import GAME, assert_equal_to_lone_runs, solution

SERIAL = ("-m", "sweep.parallel=1")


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
    dated = Path("é.csv").stat()
    Path("é.csv").write_text("-8\n-8\n")
    os.utime("é.csv", ns=(dated.st_atime_ns, dated.st_mtime_ns))  # as archives with one date give
    assert "1 finished earlier" in untracked(*SERIAL, *words).out
    found = sorted(solution(folder)[0] for folder in Path("multirun/rayrbc").iterdir())
    np.testing.assert_allclose(found, [-2, -1, 3, 4], rtol=1e-6)


@pytest.mark.parametrize(
    "word", ["algorithm=rcog,rcgo", "engine.mode=sync,snyc", "seed=range(0)", "seed=range(0,5,0)"]
)
def test_a_mistake_in_any_run_stops_the_sweep_before_it_starts(untracked, word):
    assert untracked("-m", *GAME, word).code == 2
    assert not Path("multirun").exists()


@pytest.mark.parametrize(
    "words",
    [
        ("-m", *GAME, "seed=range(1000000000)"),
        ("-m", *GAME, "seed=shuffle(range(1000000000))"),
        ("-m", *GAME, "stop.tol=range(0,1,1e-300)"),
        ("-m", *GAME, "stop.tol=range(0,inf)"),
        ("-m", *GAME, "seed=range(1000)", "problem.seed=range(1000)", "record_every=range(1,999)"),
        (*GAME, "seed=range(1000000000)"),
        ("experiment=rcog_figure1", "experiment.seeds=1000000000"),
        ("experiment=rcog_figure1", "experiment.seeds=50000"),
    ],
)
def test_a_sweep_of_too_many_runs_is_refused_before_it_is_listed(untracked, words):
    code, _, err = untracked(*words)
    assert (code, "above the limit of 50,000" in err) == (2, True)


def test_a_mode_that_is_left_open_is_not_sync(untracked):
    words = (*SERIAL, *GAME, "stop.max_passes=1")
    assert "2 runs." in untracked(*words, "engine.mode=null,sync").out
    assert "2 finished earlier" in untracked(*words, "engine.mode=sync,null").out
    assert "finished earlier" not in untracked(*words, "seed=1").out
    assert "finished earlier" not in untracked(*words, "seed=1", "engine.mode=sync").out
    assert len(list(Path("multirun/rayrbc").iterdir())) == 4


OWN_FILES = {
    "conf/algorithm/mine.yaml": "_target_: lab.method.make",
    "lab/__init__.py": "",
    "lab/method.py": """
import importlib, pathlib, rayrbc
from . import near
AT_IMPORT = float(pathlib.Path("at_import.txt").read_text())
def make():
    from lab_far import FAR
    with open("calls.log", "a+") as log:
        log.write("called")
    pathlib.Path("calls.log").read_text()
    later = float(pathlib.Path("later.txt").read_text())
    by_name = importlib.import_module("lab_" + "by_name").BY_NAME
    return rayrbc.methods.RCFA(step=1e-3 * near.NEAR * FAR * AT_IMPORT * later * by_name * 1)
""",
    "lab/near.py": "NEAR = 1",
    "lab_far.py": "FAR = 1",
    "lab_by_name.py": "BY_NAME = 1",
    "at_import.txt": "1",
    "later.txt": "1",
    "lab/unused.py": "UNUSED = 1",
}


@pytest.fixture
def own_sweep(untracked, monkeypatch):
    """Sweeps a user's method beside a built-in one, as a new process would, and gives the runs."""
    for name, text in OWN_FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # whose dates are whole seconds

    def sweep():
        words = ("-cd", "conf", "algorithm=mine,rcog", "stop.max_iterations=1", "sampling=full")
        assert untracked(*SERIAL, *GAME, *words).code == 0
        for name in [name for name in sys.modules if re.match(r"lab\b|lab_", name)]:
            del sys.modules[name]
        return {file: file.stat().st_mtime_ns for file in Path().rglob("solution.npz")}

    return sweep


def test_after_an_edit_a_users_method_runs_again_and_the_old_run_is_kept(own_sweep):
    """Each edit doubles the step."""
    start = rayrbc.solve(rayrbc.problems.minimax(40, blocks=8), max_iterations=0).x
    before = own_sweep()
    [old] = [run for run in before if "mine" in str(run)]
    for file in list(OWN_FILES)[2:-1]:
        Path(file).write_text("2".join(OWN_FILES[file].rsplit("1", 1)))
        after = own_sweep()
        assert before.items() < after.items(), file
        [new] = after.keys() - before
        moves = [solution(run.parent) - start for run in (old, new)]
        np.testing.assert_allclose(moves[1], 2 * moves[0], rtol=1e-6, err_msg=file)
        before, old = after, new
    assert own_sweep() == before


def test_code_that_no_run_imports_or_that_was_only_saved_again_changes_nothing(own_sweep):
    before = own_sweep()
    Path("lab/unused.py").write_text("UNUSED = 2")
    Path("lab_far.py").touch()
    Path("later.txt").touch()
    assert own_sweep() == before


def folder_of(*words):
    plan = multirun(Composer(Catalog()), words)
    return plan.folder_for(plan.members[0]).path


def test_a_sweep_of_the_first_release_is_finished_until_its_code_is_edited(own_sweep):
    before = own_sweep()
    for noted in Path().rglob(CONDITIONS):
        noted.unlink()
    assert own_sweep() == before
    Path("lab/near.py").write_text("NEAR = 2")
    os.utime("lab/near.py", (0, 0))  # as when an older file is moved into its place
    after = own_sweep()
    assert (before.items() < after.items(), len(after)) == (True, 3)


def test_a_change_in_the_middle_of_a_large_file_deep_in_a_folder_is_noticed(untracked):
    (file := Path("data/year=1/part.bin")).parent.mkdir(parents=True)
    file.write_bytes(bytes(5 * 2**20))
    Path("lab_folder.py").write_text(
        "import rayrbc\ndef make(parts): return rayrbc.problems.minimax(4)"
    )
    words = ("problem._target_=lab_folder.make", f"problem.parts={Path('data').absolute()}")
    assert untracked(*SERIAL, *words, "stop.max_passes=1").code == 0
    assert folder_of(*words, "stop.max_passes=1").exists()
    dated = file.stat()
    file.write_bytes(bytes(2 * 2**20) + b"1" + bytes(3 * 2**20 - 1))
    os.utime(file, ns=(dated.st_atime_ns, dated.st_mtime_ns))
    assert not folder_of(*words, "stop.max_passes=1").exists()


def test_a_sweep_leaves_alone_what_another_has_put_into_its_folder_meanwhile(untracked, tracker):
    words = (*GAME, "stop.max_passes=1", "sweep.parallel=1", "tracking.enabled=false")
    plan = multirun(Composer(Catalog()), [*words, "engine.mode=sync"])
    assert untracked("-m", *words).code == 0
    [result] = Path().rglob("result.json")
    before = result.read_bytes()
    assert Sweep(Catalog(), plan, tracker).run() == 2
    assert result.read_bytes() == before


def test_runs_that_ended_while_the_store_was_away_are_logged_at_the_end(
    tracked, store, experiment, tracker, monkeypatch
):
    def exchange(request, usual=tracker._exchange):
        if next(calls) < 3:  # the parent's start, and all of the first run
            raise TrackingError("no answer in time")
        return usual(request)

    calls = itertools.count()
    monkeypatch.setattr(tracker, "_exchange", exchange)
    monkeypatch.setattr("rayrbc.app.tracking.log.RunLog.add", lambda log, row: None)
    code, _, err = tracked(*SERIAL, *GAME, "seed=0,1")
    assert (code, err) == (0, "")
    assert [run.info.status for run in store.runs(experiment)] == ["FINISHED"] * 3
