"""A run's folder and an MLflow store of an earlier release open whole."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from rayrbc.app import catalog
from rayrbc.app.catalog import Catalog
from rayrbc.app.composer import Composer
from rayrbc.app.sweep_plan import multirun
from rayrbc.migrations import configs
from tests.app.helpers import Stored, record, solution
from tests.promises.cases import STORED
from tests.promises.store import HOME


@pytest.fixture(params=["format-1", "format-2", "second-release"])
def released(request, tmp_path):
    """What a release's command left, as if it had been typed in the test's folder."""
    shutil.copytree(STORED / request.param / "command", tmp_path, dirs_exist_ok=True)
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


def members(*words):
    return multirun(Composer(Catalog()), words).members


def folder_names(*words):
    return [member.folder_name for member in members(*words)]


def begin_as_the_release(name, release="format-1"):
    (folder := Path("multirun", "rayrbc", name)).mkdir(parents=True)
    return shutil.copy(STORED / release / "command" / "run" / "config.yaml", folder)


@pytest.mark.parametrize("release", ["format-1", "second-release"])
def test_the_runs_of_a_stored_sweep_are_known_by_their_folders(release, tmp_path, monkeypatch):
    """The release gave these names, to a run of each of its problems, algorithms and samplings."""
    monkeypatch.chdir(tmp_path)
    for line in (STORED / release / "sweep_folders.txt").read_text().splitlines():
        name, *words = line.split()
        begin_as_the_release(name, release)
        assert folder_names(*words) == [name], words


@pytest.mark.parametrize("release", ["format-1", "second-release"])
def test_a_stored_sweep_of_fedavg_keeps_its_five_steps(release, tmp_path, monkeypatch):
    def steps(*words):
        found = members("problem=federated_minimax", "algorithm=fedavg", *words)
        return [(one.config["algorithm"]["local_steps"], one.folder_name) for one in found]

    monkeypatch.chdir(tmp_path)
    five, default = steps("algorithm.local_steps=5,null")
    assert five[1] != default[1]
    assert steps() == [default]
    saved = begin_as_the_release(five[1], release)
    assert steps() == [five]
    OmegaConf.save(members("problem=federated_minimax")[0].config, saved)  # as today's
    assert steps() == [default]


@pytest.fixture
def change_conf(tmp_path, monkeypatch):
    """Replaces a text in a built-in config, as a later version might."""
    conf = shutil.copytree(catalog.BUILT_IN, tmp_path / "conf")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(catalog, "BUILT_IN", conf)
    monkeypatch.setattr(catalog, "_KEYS", conf / "config.yaml")

    def change(name, old, new):
        text = (conf / f"{name}.yaml").read_text()
        assert old in text
        (conf / f"{name}.yaml").write_text(text.replace(old, new))
        configs._all_defaults.cache_clear()

    yield change
    configs._all_defaults.cache_clear()


def test_a_key_that_is_added_later_counts_only_once_it_is_set(change_conf):
    words = ("problem=minimax", "algorithm=og", "sampling=nice")
    before = folder_names(*words)
    change_conf("config", "\nstop:", "\nnew: auto\nstop:\n  new: auto")
    for name in ("problem/minimax", "algorithm/og", "sampling/nice"):
        change_conf(name, "_target_", "new: auto\n_target_")
    assert folder_names(*words) == before
    assert len(folder_names(*words, "new=auto,1", "problem.new=auto,1", "stop.new=auto,1")) == 8


def test_a_changed_default_spares_the_sweeps_that_the_release_began(change_conf):
    def dimensions(*words):
        found = members("problem=minimax", "seed=0,1", *words)
        return {member.config["problem"]["dimension"] for member in found}

    [released] = members("problem=minimax")
    change_conf("problem/minimax", "dimension: 1000", "dimension: 8")
    assert dimensions() == {8}
    saved = begin_as_the_release(released.folder_name)
    assert (dimensions(), dimensions("problem.dimension=8")) == ({1000}, {8})
    OmegaConf.save(released.config, saved)  # as if today's version had been given the old value
    assert dimensions() == {8}
