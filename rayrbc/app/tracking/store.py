"""All calls to MLflow. They run in the helper process."""

import contextlib
import functools
import getpass
import json
import math
import platform
import sqlite3
import tempfile
import time
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import filelock
from mlflow import MlflowClient, MlflowException
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag

from rayrbc.app.tracking.records import (
    FORMAT,
    KEY,
    LAUNCHED,
    PARENT,
    DataSet,
    Ending,
    Entry,
    StoredRun,
)
from rayrbc.app.tracking.uri import absolute_uri, sqlite_file

PACKAGES = ("rayrbc", "numpy", "scipy", "numba", "ray", "hydra-core", "mlflow")
OPENS_ON_RUNS = {"mlflow.experimentKind": "custom_model_development"}  # and not on traces
LONGEST_TEXT = 5000  # MLflow refuses longer parameters
LONGEST_NAME = 500  # and longer names of data sets


@dataclass
class _OpenRun:
    id: str
    steps: set[int]  # those that have their metrics already


class Store:
    """One tracking store."""

    def __init__(self, uri: str) -> None:
        self._file = sqlite_file(uri)
        self._open: dict[str, _OpenRun] = {}
        self._restored: set[str] = set()  # experiments, until a run's end has told of it
        with self._alone():
            if self._file and not self._file.exists():
                _create(self._file)
            if self._file:  # MLflow would try a file that cannot be opened for two minutes
                with contextlib.closing(sqlite3.connect(self._file)) as database:
                    database.execute("pragma schema_version")
            self.client = MlflowClient(uri)

    def update(
        self, entry: Entry, rows: list[dict[str, float]], ending: Ending | None
    ) -> str | None:
        """Find or create the run, add the rows of its history that are new, and perhaps end it.

        The answer is a remark for the user, if there is one.
        """
        run = self._run(entry)
        metrics = [
            Metric(_legal(name), value, _ms(entry.started + row["seconds"]), int(row["iterations"]))
            for row in rows
            if int(row["iterations"]) not in run.steps
            for name, value in row.items()
            if math.isfinite(value)
        ]
        if ending:
            metrics += [
                Metric(_legal(n), v, _ms(ending.time), 0) for n, v in ending.figures.items()
            ]
        self.client.log_batch(run.id, metrics, tags=_tags(ending.tags if ending else {}))
        run.steps.update(int(row["iterations"]) for row in rows)
        if ending:
            self.client.set_terminated(run.id, ending.state, _ms(ending.time))
            del self._open[entry.key]
            for file in filter(Path.exists, ending.files):
                self.client.log_artifact(run.id, str(file))
        if ending and not entry.parent and entry.experiment in self._restored:
            self._restored.remove(entry.experiment)
            return f"The experiment {entry.experiment!r} had been deleted, and is restored."
        return None

    def abandon(self) -> None:
        """Mark the runs as killed that the command has left open."""
        for run in self._open.values():
            self.client.set_tag(run.id, "status", "killed")
            self.client.set_terminated(run.id, "KILLED", _ms(time.time()))

    def experiments(self) -> list[str]:
        return [experiment.name for experiment in self.client.search_experiments()]

    def experiment_name(self, number: str) -> str:
        return str(self.client.get_experiment(number).name)

    def runs(self, experiment: str) -> list[StoredRun]:
        """The runs that rayrbc made, oldest first."""
        ids = [self._experiment(experiment)]
        found, token = [], None
        while True:
            page = self.client.search_runs(ids, order_by=["start_time ASC"], page_token=token)
            found += [run for run in page if KEY in run.data.tags]
            if not (token := page.token):
                break
        return [
            StoredRun(run.info.run_id, run.data.params, run.data.tags, list(run.data.metrics))
            for run in found
        ]

    def history(self, run_id: str, columns: list[str]) -> dict[str, list[float]]:
        """Some metrics of a run, side by side; NaN where one is missing."""
        logged = {name: self.client.get_metric_history(run_id, name) for name in columns}
        by_step = {
            name: {metric.step: metric.value for metric in sorted(all, key=lambda m: m.timestamp)}
            for name, all in logged.items()
        }
        steps = sorted(set().union(*by_step.values()))
        return {name: [by_step[name].get(step, math.nan) for step in steps] for name in columns}

    def artifact(self, run_id: str, name: str) -> bytes | None:
        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(MlflowException, OSError):
            return Path(self.client.download_artifacts(run_id, name, folder)).read_bytes()
        return None

    def _run(self, entry: Entry) -> _OpenRun:
        if entry.key in self._open:
            return self._open[entry.key]
        tags = (
            entry.tags
            | {KEY: entry.key, LAUNCHED: str(time.time()), "status": "running"}
            | _environment()
        )
        if entry.parent:
            tags[PARENT] = self._run(entry.parent).id
        experiment = self._experiment(entry.experiment)
        found = self.client.search_runs(
            [experiment], f"tags.`{KEY}` = '{entry.key}'", max_results=1
        )
        if found:
            run = found[0]
            self.client.update_run(run.info.run_id, status="RUNNING")
            steps = {one.step for one in self.client.get_metric_history(run.info.run_id, "seconds")}
        else:
            run = self.client.create_run(
                experiment, _ms(entry.started), {KEY: entry.key}, entry.name
            )
            steps = set()
        params = {_legal(name): value[:LONGEST_TEXT] for name, value in entry.params.items()}
        held = run.data.params
        # Parameters cannot change, so those of a resumed run that did become tags.
        tags |= {
            f"resumed.{n}": value for n, value in params.items() if held.get(n, value) != value
        }
        new = [Param(name, value) for name, value in params.items() if name not in held]
        self.client.log_batch(run.info.run_id, params=new, tags=_tags(tags))
        if entry.data and not (run.inputs and run.inputs.dataset_inputs):
            self.client.log_inputs(run.info.run_id, list(map(_input, entry.data)))
        self._open[entry.key] = _OpenRun(run.info.run_id, steps)
        return self._open[entry.key]

    def _experiment(self, name: str) -> str:
        """Asked anew for each run, since it may be deleted at any time."""
        if (experiment := self.client.get_experiment_by_name(name)) is None:
            # MLflow would put the files below whichever folder this process happens to be in.
            files = (self._file.parent / "mlartifacts").as_uri() if self._file else None
            try:
                with self._alone():
                    return str(self.client.create_experiment(name, files, OPENS_ON_RUNS))
            except MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":
                    raise
            experiment = self.client.get_experiment_by_name(name)
            assert experiment is not None
        if experiment.lifecycle_stage == "deleted":  # which takes no runs, and keeps its name
            self.client.restore_experiment(experiment.experiment_id)
            self._restored.add(name)
        return str(experiment.experiment_id)

    def _alone(self) -> contextlib.AbstractContextManager[object]:
        """Keeps other commands from creating the same SQLite store or experiment at once."""
        if self._file is None:
            return contextlib.nullcontext()
        self._file.parent.mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(f"{self._file}.lock")


def _create(file: Path) -> None:
    """Under another name first: MLflow cannot open a store whose creation was cut short."""
    partial = file.with_name(f"{file.name}.partial")
    partial.unlink(missing_ok=True)
    MlflowClient(absolute_uri(partial))
    partial.replace(file)


@functools.cache
def _environment() -> dict[str, str]:
    tags = {"rayrbc.format": str(FORMAT), "version.python": platform.python_version()}
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            tags[f"version.{package}"] = metadata.version(package)
    with contextlib.suppress(KeyError, OSError):
        tags["mlflow.user"] = getpass.getuser()
    return tags | {"mlflow.source.name": "rayrbc"}


def _input(data: DataSet) -> DatasetInput:
    kind = "local" if data.path else "code"
    source: dict[str, object] = {"uri": data.path} if data.path else {"tags": {}}
    dataset = Dataset(data.name[:LONGEST_NAME], data.digest, kind, json.dumps(source))
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "input")])


def _tags(tags: dict[str, str]) -> list[RunTag]:
    return [RunTag(_legal(name), value[:LONGEST_TEXT]) for name, value in tags.items()]


def _legal(name: str) -> str:
    return "".join(letter if letter.isalnum() or letter in "._- " else "_" for letter in name)


def _ms(seconds: float) -> int:
    return int(1000 * seconds)
