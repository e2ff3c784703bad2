"""A database is looked at before MLflow opens it, since MLflow migrates an older one unasked.

The MLflow that made it would then refuse it. So only an SQLite file that holds nothing but rayrbc's
runs is migrated. Any other database of another version is only read, and gets a stand-in.
"""

import contextlib
import functools
import hashlib
import os
import re
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import filelock
import sqlalchemy as sql
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from mlflow.store.db import utils as mlflow_schema

from rayrbc.app.tracking.records import KEY
from rayrbc.app.tracking.uri import absolute_uri, sqlite_file, without_password

_DATABASE = re.compile(r"(sqlite|postgresql|mysql|mssql)[+:]")
_RUNS = f"select run_uuid from tags where {{key}} = '{KEY}'"
_EXPERIMENTS = f"select experiment_id from runs where run_uuid in ({_RUNS})"
_INPUTS = f"from inputs where destination_id in ({_RUNS})"
# The tables that rayrbc fills, each with the condition that its rows meet.
OUR_ROWS = {
    "experiments": f"experiment_id = 0 or experiment_id in ({_EXPERIMENTS})",
    "experiment_tags": f"experiment_id in ({_EXPERIMENTS})",
    **dict.fromkeys(("runs", "params", "tags"), f"run_uuid in ({_RUNS})"),
    **dict.fromkeys(("metrics", "latest_metrics"), f"run_uuid in ({_RUNS})"),
    "datasets": f"dataset_uuid in (select source_id {_INPUTS})",
    "inputs": f"destination_id in ({_RUNS})",
    "input_tags": f"input_uuid in (select input_uuid {_INPUTS})",
}
FILLED_BY_MLFLOW = ("alembic_version", "workspaces")
ROWS_AT_A_TIME = 10_000


def prepared(uri: str) -> str:
    """The store that MLflow may open: this one, made or migrated if need be, or its stand-in."""
    if not _DATABASE.match(uri):
        return uri
    file = sqlite_file(uri)
    with locked(file), _connected(uri) as database:
        tables = set(sql.inspect(database).get_table_names())
        revisions = MigrationContext.configure(database).get_current_heads()
        is_new = not revisions and "experiments" not in tables
        if revisions == (_revisions()[0],) or (is_new and not file):
            return uri
        is_older = len(revisions) == 1 and revisions[0] in _revisions()
        if file and (is_new or (is_older and _holds_only_our_runs(database, tables))):
            with _migrated(file):
                return uri
        with locked(file := stand_in(uri)):
            if not (file.exists() and file.stat().st_size):
                with _migrated(file) as copy:
                    _copy_our_runs(database, tables, copy, file)
    return prepared(absolute_uri(file))


def stand_in(uri: str) -> Path:
    """It follows from the URI alone, so that commands find it from any folder."""
    if file := sqlite_file(uri):
        return file.with_stem(f"{file.stem}-rayrbc")
    digest = hashlib.sha256(without_password(uri).encode()).hexdigest()[:8]
    data = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
    return Path(data, "rayrbc", f"mlflow-{digest}.db")


def experiment_name(uri: str, number: str) -> str:
    query = sql.text("select name from experiments where experiment_id = :number")
    with _connected(uri) as database:
        return str(database.execute(query, {"number": int(number)}).scalar_one())


def artifacts_beside(file: Path) -> str:
    return (file.parent / "mlartifacts").as_uri()


def locked(file: Path | None) -> contextlib.AbstractContextManager[object]:
    """Keeps other commands from creating the same SQLite store or experiment at once."""
    if file is None:
        return contextlib.nullcontext()
    file.parent.mkdir(parents=True, exist_ok=True)
    return filelock.FileLock(f"{file}.lock")


@functools.cache
def _revisions() -> list[str]:
    """Of the schema, as far as this MLflow knows them; its own comes first."""
    scripts = ScriptDirectory.from_config(mlflow_schema._get_alembic_config(db_url=""))
    return [script.revision for script in scripts.walk_revisions()]


def _connected(uri: str) -> sql.Connection:
    """One try, where MLflow would go on for two minutes."""
    return sql.create_engine(uri, poolclass=sql.NullPool).connect()


@contextlib.contextmanager
def _migrated(file: Path) -> Iterator[sql.Engine]:
    """A temporary copy with this MLflow's schema, which then replaces the file's content.

    That is one transaction. MLflow cannot open a store whose migration was cut short.
    """
    with (
        contextlib.closing(sqlite3.connect(file)) as stored,
        contextlib.closing(sqlite3.connect("")) as copy,
    ):
        stored.backup(copy)
        engine = sql.create_engine("sqlite://", creator=lambda: copy, poolclass=sql.StaticPool)
        if sql.inspect(engine).has_table("experiments"):
            mlflow_schema._upgrade_db(engine)
        else:
            mlflow_schema._initialize_tables(engine)
        yield engine
        copy.backup(stored)


def _holds_only_our_runs(database: sql.Connection, tables: set[str]) -> bool:
    others = (
        sql.select(1).select_from(sql.table(name)).where(sql.text(f"not ({_ours(database, name)})"))
        for name in tables.difference(FILLED_BY_MLFLOW)
    )
    has_runs = database.scalar(sql.text("select count(*) from runs"))
    return bool(has_runs) and not any(database.scalar(query.limit(1)) for query in others)


def _copy_our_runs(source: sql.Connection, tables: set[str], copy: sql.Engine, file: Path) -> None:
    """Those from the time when the versions agreed, with the columns that both schemas have.

    If the schemas are too far apart, the runs are only where they were, and new ones are logged.
    """
    with contextlib.suppress(sql.exc.DBAPIError), copy.begin() as target:
        for name in filter(tables.__contains__, OUR_ROWS):
            table = sql.Table(name, sql.MetaData(), autoload_with=target)
            known = (column["name"] for column in sql.inspect(source).get_columns(name))
            columns = [table.c[column] for column in known if column in table.c]
            rows = source.execute(sql.select(*columns).where(sql.text(_ours(source, name))))
            for some in rows.mappings().partitions(ROWS_AT_A_TIME):
                target.execute(table.insert(), list(map(dict, some)))
        place = {"folder": artifacts_beside(file)}
        target.execute(sql.text("update experiments set artifact_location = :folder"), place)


def _ours(database: sql.Connection, table: str) -> str:
    """`key` is a reserved word in some databases."""
    return OUR_ROWS.get(table, "1 = 0").format(
        key=database.dialect.identifier_preparer.quote("key")
    )
