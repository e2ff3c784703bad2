"""A run's folder and an MLflow store of an earlier release open whole."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from rayrbc.app import catalog, first_release
from rayrbc.app.catalog import Catalog
from rayrbc.app.composer import Composer
from rayrbc.app.sweep_plan import multirun
from tests.app.helpers import Stored, record, solution
from tests.promises.cases import STORED
from tests.promises.store import HOME


@pytest.fixture
def released(tmp_path):
    """What the command of format 1 left, as if it had been typed in the test's folder."""
    shutil.copytree(STORED / "format-1" / "command", tmp_path, dirs_exist_ok=True)
    (tmp_path / "artifacts").rename(tmp_path / "mlartifacts")
    for file in (tmp_path / "mlflow.sql", tmp_path / "run" / "config.yaml"):
        file.write_text(file.read_text().replace(HOME, str(tmp_path)))
    with closing(sqlite3.connect(tmp_path / "mlflow.db")) as store:
        store.executescript((tmp_path / "mlflow.sql").read_text())
    return Stored(f"sqlite:///{tmp_path}/mlflow.db")


def test_a_stored_run_is_reported_and_goes_on_in_its_folder_and_its_mlflow_run(released, command):
    [before] = released.runs("rayrbc")
    steps, rows = released.steps(before), Path("run/history.csv").read_text().splitlines()
    assert command("report", "rayrbc", "output=report").code == 0
    assert "arcog" in next(Path("report").glob("*.html")).read_text()

    assert command("resume=run", "stop.max_passes=1000").code == 0
    assert record("run")["status"] == "converged"
    resumed = [row.split(",")[:4] for row in Path("run/history.csv").read_text().splitlines()]
    assert resumed[: len(rows) - 1] == [row.split(",")[:4] for row in rows[:-1]]
    [after] = released.runs("rayrbc")
    assert (after.info.run_id, after.data.tags["status"]) == (before.info.run_id, "converged")
    assert set(steps) < set(released.steps(after))
    assert {"config.yaml", "history.csv", "result.json"} <= released.artifacts(after)


@pytest.mark.usefixtures("released")
def test_a_stored_config_repeats_its_run(untracked):
    assert untracked("--config-dir", "run", "output=again").code == 0
    np.testing.assert_allclose(solution("again"), solution("run"), rtol=1e-9)


def folder_names(*words):
    return [member.folder_name for member in multirun(Composer(Catalog()), words).members]


def test_the_runs_of_a_stored_sweep_are_known_by_their_folders(tmp_path, monkeypatch):
    """The release gave these names, to a run of each of its problems, algorithms and samplings."""
    monkeypatch.chdir(tmp_path)
    for line in (STORED / "format-1" / "sweep_folders.txt").read_text().splitlines():
        name, *words = line.split()
        assert folder_names(*words) == [name], words


def test_a_key_that_the_release_lacked_counts_once_it_is_set():
    words = ("problem.matrix=A.mtx", "problem.row_lower=null,0", "engine.threads=null,1")
    assert len(folder_names("problem=constrained", *words)) == 4


def test_keys_that_are_added_later_leave_the_names_alone(tmp_path, monkeypatch, request):
    words = ("problem=minimax", "algorithm=og", "sampling=nice")
    before, conf = folder_names(*words), shutil.copytree(catalog.BUILT_IN, tmp_path / "conf")
    for name in ("config", "problem/minimax", "algorithm/og", "sampling/nice"):
        text = (conf / f"{name}.yaml").read_text().replace("\nstop:", "\nstop:\n  new: auto")
        (conf / f"{name}.yaml").write_text(f"{text}\nnew: auto\n")
    monkeypatch.setattr(catalog, "BUILT_IN", conf)
    monkeypatch.setattr(catalog, "_KEYS", conf / "config.yaml")
    first_release._added.cache_clear()
    request.addfinalizer(first_release._added.cache_clear)
    assert folder_names(*words) == before
    assert len(folder_names(*words, "new=auto,1", "problem.new=auto,1", "stop.new=auto,1")) == 8
