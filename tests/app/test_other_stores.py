"""MLflow stores of other versions: a user's stays as it is, and rayrbc's own is migrated."""

from pathlib import Path

import pytest

import rayrbc
from rayrbc.app.tracking import database
from rayrbc.app.tracking.store import Store
from rayrbc.app.tracking.uri import absolute_uri
from tests.app.helpers import GAME, Stored, older_store, run_sql

STORE, STAND_IN = Path("mlflow.db"), Path("mlflow-rayrbc.db")
TAGGED_AS_OURS = "insert into tags select 'rayrbc.key', 'old', run_uuid from runs;"
A_USERS_RUN = "insert into runs (run_uuid, name, experiment_id) values ('1', 'mine', 1);"
A_USERS_MODEL = "insert into registered_models (name) values ('mine');"
A_USERS_EXPERIMENT = "insert into experiments (experiment_id, name) values (2, 'mine');"
OF_A_NEWER_MLFLOW = "update alembic_version set version_num = 'ffffffffffff'; drop table spans;"


def names(file, experiment):
    return sorted(run.info.run_name for run in Stored(absolute_uri(file)).runs(experiment))


@pytest.mark.parametrize("version", ["2.22", "3.12"])
def test_a_users_store_stays_as_it_is_and_runs_are_logged_beside_it(
    version, command, tracker, monkeypatch
):
    monkeypatch.setattr("rayrbc.app.tracking.tracker.shared", lambda: tracker)
    before, where = older_store(STORE, version).read_bytes(), str(STAND_IN.absolute())
    sweep = ("-m", "sweep.parallel=1", *GAME, "seed=1,2", "stop.max_passes=2")
    for words in (GAME, sweep, ("report", "rayrbc")):
        code, out, err = command(*words)
        assert (code, out.count(where)) == (0, 1), err
    assert "arcog" in Path("reports/rayrbc/report.html").read_text()
    assert len(names(STAND_IN, "rayrbc")) == 4

    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "1")
    result = rayrbc.solve_and_log(rayrbc.problems.minimax(4), name="from Python")
    assert where in result.notes[-1]
    assert names(STAND_IN, "churn") == ["from Python"]
    assert STORE.read_bytes() == before


@pytest.mark.parametrize("version", ["2.22", "3.12"])
def test_a_store_with_nothing_but_our_runs_is_migrated(version, tmp_path):
    run_sql(older_store(tmp_path / STORE, version), TAGGED_AS_OURS)
    store = Store(uri := absolute_uri(tmp_path / STORE))
    assert store.location() == (uri, None)
    [run] = store.runs("churn")
    assert (run.params, store.history(run.id, ["auc"])) == ({"trees": "100"}, {"auc": [0.91]})


@pytest.mark.parametrize(
    "more",
    [A_USERS_RUN, A_USERS_MODEL, A_USERS_EXPERIMENT, OF_A_NEWER_MLFLOW],
    ids=["run", "model", "experiment", "newer"],
)
def test_our_runs_are_copied_out_of_a_store_that_is_not_ours_to_migrate(more, tmp_path):
    run_sql(file := older_store(tmp_path / STORE, "3.12"), TAGGED_AS_OURS + more)
    before, store = file.read_bytes(), Store(absolute_uri(file))
    assert names(tmp_path / STAND_IN, "churn") == ["forest"]
    [run] = store.runs("churn")
    assert (run.params, store.history(run.id, ["auc"])) == ({"trees": "100"}, {"auc": [0.91]})
    assert file.read_bytes() == before


def test_a_database_that_others_may_share_is_never_migrated(tmp_path, monkeypatch):
    """With a driver in its URI, an SQLite file takes the way of a database server."""
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    run_sql(file := older_store(tmp_path / STORE, "3.12"), TAGGED_AS_OURS)
    before, store = file.read_bytes(), Store(f"sqlite+pysqlite:///{file}")
    assert str(tmp_path / "data" / "rayrbc") in store.location()[1]
    assert len(store.runs("churn")) == 1
    assert file.read_bytes() == before


def test_a_migration_that_is_cut_short_changes_nothing(tmp_path, monkeypatch):
    def cut_short(engine):
        with engine.begin() as connection:
            connection.exec_driver_sql("drop table params")
        raise KeyboardInterrupt

    monkeypatch.setattr(database.mlflow_schema, "_upgrade_db", cut_short)
    run_sql(file := older_store(tmp_path / STORE, "3.12"), TAGGED_AS_OURS)
    before = file.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        Store(absolute_uri(file))
    assert file.read_bytes() == before


def test_a_new_store_is_never_renamed_as_windows_forbids_while_it_is_open(tmp_path, monkeypatch):
    for name in ("replace", "rename"):
        monkeypatch.delattr(f"os.{name}")
    assert Store(absolute_uri(tmp_path / STORE)).experiments() == ["Default"]
    assert {file.name for file in tmp_path.iterdir()} <= {"mlflow.db", "mlflow.db.lock"}
