"""`rayrbc.solve_and_log`: a solve from Python that MLflow records like a run of the command."""

import dataclasses
import logging
import os
import uuid
from collections.abc import Callable
from numbers import Real
from typing import Any

from rayrbc.app.catalog import Config
from rayrbc.app.exits import record_of_error
from rayrbc.app.folder import record_of
from rayrbc.app.overrides import as_typed
from rayrbc.app.tracking import tracker
from rayrbc.app.tracking.experiments import default_experiment
from rayrbc.app.tracking.labels import run_name
from rayrbc.app.tracking.log import RunLog
from rayrbc.app.tracking.records import DataSet
from rayrbc.app.tracking.uri import writable_store
from rayrbc.core.fingerprint import fingerprint
from rayrbc.core.result import Progress, Result, Watcher
from rayrbc.engines.settings import Engine
from rayrbc.protocol import Method, Problem, check_problem
from rayrbc.run.arrangement import default_method
from rayrbc.run.solver import sampling_named, solve

log = logging.getLogger("rayrbc")

STOP_KEYS = ("tol", "max_passes", "max_iterations", "max_seconds")


def solve_and_log(
    problem: Problem,
    method: Method | str | None = None,
    *,
    experiment: str | None = None,
    name: str | None = None,
    dataset: str | None = None,
    uri: str | os.PathLike[str] | None = None,
    callback: Callable[[Progress], bool | None] | None = None,
    **options: Any,
) -> Result:
    """Call [`solve`][rayrbc.solve], and record the run in MLflow.

    Each call makes one MLflow run with the settings that you gave, the history and the outcome,
    but no files. Its parameter `problem.digest` identifies the data, so a report draws problems
    with different data in separate panels.

    If logging fails, you still get the result, with a note that says so.

    If the database has the schema of another MLflow version, both this function and the command
    log to a separate SQLite file, which starts with a copy of rayrbc's earlier runs. For
    `mlflow.db`, that file is `mlflow-rayrbc.db` beside it. For a database server, it is in
    `rayrbc/` under `XDG_DATA_HOME` or `~/.local/share`. The exception is an SQLite file with an
    older schema that holds only rayrbc's runs, which is migrated in place.

    Args:
        problem: As for `solve`.
        method: As for `solve`.
        experiment: The MLflow experiment. By default it is that of `mlflow.set_experiment` or
            `MLFLOW_EXPERIMENT_NAME`, or else `rayrbc`.
        name: The run's name. By default it is made from the method, the problem and the settings.
        dataset: A name for the problem's data. By default it is the name of the problem's class.
        uri: The MLflow store. By default it is that of `mlflow.set_tracking_uri` or
            `MLFLOW_TRACKING_URI`, or else `mlflow.db` in the current folder.
        callback: As for `solve`.
        **options: Any other arguments of `solve`.

    Returns:
        The result of `solve`.

    Examples:
        >>> import os
        >>> import rayrbc
        >>> problem = rayrbc.problems.minimax(20)
        >>> result = rayrbc.solve_and_log(problem, "rcog", experiment="games", uri="games.db")
        >>> result.status, os.path.exists("games.db")
        ('converged', True)
    """
    check_problem(problem)
    store, title = writable_store(uri), dataset or type(problem).__name__
    tracking = {
        "enabled": True,
        "uri": store,
        "experiment": experiment or default_experiment(store),
    }
    run = RunLog(tracker.shared(), {"tracking": tracking}, uuid.uuid4().hex)
    given = _settings(method, options)
    algorithm = method.in_effect().name if isinstance(method, Method) else method
    algorithm = str(algorithm or _default_name(problem, options))
    digest = _digest_of_data(problem)  # by which a report tells problems with one title apart
    about = {"problem": title, "problem.digest": digest, "problem.blocks": problem.blocks}
    params = given | about | {"algorithm": algorithm}
    run.describe(
        name or run_name(algorithm, title, given),
        {key: as_typed(value) for key, value in params.items()},
        [DataSet(title, digest)],
    )
    run.begin()

    def on_progress(progress: Progress) -> bool | None:
        run.add(progress.record)
        return callback(progress) if callback else None

    watch = on_progress if callback else Watcher(on_progress)
    try:
        result = solve(problem, method, callback=watch, **options)
    except BaseException as error:
        run.end(record_of_error(error), {})
        run.failure()
        raise
    run.end(record_of(result), result.history)
    if remark := run.failure() or run.remark():
        log.warning(remark)
        result = dataclasses.replace(result, notes=[*result.notes, remark])
    return result


def _default_name(problem: Problem, options: Config) -> str:
    engine = options.get("engine", "auto")
    engine = engine if isinstance(engine, Engine) else Engine(engine)
    return default_method(problem, engine, sampling_named(options.get("sampling")))


def _digest_of_data(problem: Problem) -> str:
    """Without the blocks, which belong to how it is solved."""
    return fingerprint({**problem.inputs(), **problem.sources, "blocks": None})[:8]


def _settings(method: object, options: Config) -> Config:
    """What was given, under the command's keys."""
    given = _unusual_fields("algorithm", method)
    if sampling := options.get("sampling"):
        name = sampling if isinstance(sampling, str) else type(sampling).__name__.lower()
        given |= {"sampling": name} | _unusual_fields("sampling", sampling)
    given |= {key: options.get(key) for key in ("seed", "record_every")}
    given |= {f"stop.{key}": options.get(key) for key in STOP_KEYS}
    engine = options.get("engine")
    given |= {"engine": engine.name if isinstance(engine, Engine) else engine}
    given |= _unusual_fields("engine", engine)
    hidden = ("engine.name", "engine.address")
    return {key: value for key, value in given.items() if value is not None and key not in hidden}


def _unusual_fields(heading: str, piece: Any) -> Config:
    """A report takes runs with equal settings for repeats, so those of a plain class count too."""
    if dataclasses.is_dataclass(piece):
        defaults = {field.name: field.default for field in dataclasses.fields(piece)}
    else:
        defaults = {name: None for name in getattr(piece, "__dict__", ()) if name[0] != "_"}
    values = {name: getattr(piece, name, None) for name in defaults}
    return {
        f"{heading}.{name}": value
        for name, value in values.items()
        if isinstance(value, Real | str) and value != defaults[name]
    }
