"""A run's folder and an MLflow store of an earlier release open whole."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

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


def test_the_runs_of_a_stored_sweep_are_known_by_their_folders():
    plan = multirun(Composer(Catalog()), ["problem=minimax", "algorithm=rcog,arcog"])
    released = ["minimax-rcog-seed0-91ed310e", "minimax-arcog-seed0-510db3bd"]
    assert [member.folder_name for member in plan.members] == released
