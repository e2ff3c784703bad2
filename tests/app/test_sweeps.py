"""Sweeps, in this process and on an embedded Ray."""

from pathlib import Path

import numpy as np
import pytest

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
