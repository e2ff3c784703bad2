"""All calls to MLflow. They run in the helper process."""

import contextlib
import functools
import getpass
import json
import math
import os
import platform
import tempfile
import time
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from mlflow import MlflowClient, MlflowException
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run, RunTag

from rayrbc.app.tracking import database
from rayrbc.app.tracking.records import (
    FORMAT,
    KEY,
    LAUNCHED,
    PARENT,
    DataSet,
    Ending,
    Entry,
    StoredRun,
    legal_name,
)
from rayrbc.app.tracking.uri import sqlite_file, without_password

PACKAGES = ("rayrbc", "numpy", "scipy", "numba", "ray", "hydra-core", "mlflow")
OPENS_ON_RUNS = {"mlflow.experimentKind": "custom_model_development"}  # and not on traces
LONGEST_TEXT = 5000  # MLflow refuses longer parameters
LONGEST_NAME = 500  # and longer names of data sets
AT_ONCE = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "2"}


@dataclass
class _OpenRun:
    id: str
    experiment: str
    steps: set[int]  # those that have their metrics already


class Store:
    """One tracking store."""

    def __init__(self, uri: str) -> None:
        self._named, self._uri = uri, database.prepared(uri)
        self._file = sqlite_file(self._uri)
        self._open: dict[str, _OpenRun] = {}
        self._restored: set[str] = set()  # experiments, until a run's end has told of it
        with database.locked(self._file):
            self.client = MlflowClient(self._uri)

    def location(self) -> tuple[str, str | None]:
        """The store that is in use, and a remark if some runs are not where they are expected."""
        if self._uri != self._named:
            return self._uri, self._diversion()
        if (earlier := database.stand_in(self._uri)).exists():
            return self._uri, (
                f"The runs from the time when this store had another version of MLflow are in "
                f"{earlier}. Name that with tracking.uri to see them."
            )
        return self._uri, None

    def ping(self) -> None:
        """Raises unless the store answers at once."""
        before = dict(os.environ)
        os.environ.update(AT_ONCE)
        try:
            self.client.search_experiments(max_results=1)
        finally:
            os.environ.update({name: before[name] for name in AT_ONCE})

    def update(
        self, entry: Entry, rows: list[dict[str, float]], ending: Ending | None
    ) -> str | None:
        """Find or create the run, add the rows of its history that are new, and perhaps end it.

        The answer is a remark for the user, if there is one.
        """
        run = self._run(entry)
        metrics = [
            Metric(
                legal_name(name), value, _ms(entry.started + row["seconds"]), int(row["iterations"])
            )
            for row in rows
            if int(row["iterations"]) not in run.steps
            for name, value in row.items()
            if math.isfinite(value)
        ]
        if ending:
            metrics += [
                Metric(legal_name(n), v, _ms(ending.time), 0) for n, v in ending.figures.items()
            ]
        self.client.log_batch(run.id, metrics, tags=_tags(ending.tags if ending else {}))
        run.steps.update(int(row["iterations"]) for row in rows)
        if not ending:
            return None
        self.client.set_terminated(run.id, ending.state, _ms(ending.time))
        del self._open[entry.key]
        for file in filter(Path.exists, ending.files):
            self.client.log_artifact(run.id, str(file))
        if not self._file:
            self._delete_empty_twins(entry, run)
        return None if entry.parent else self._remark(entry.experiment)

    def abandon(self) -> None:
        """Mark the runs as killed that the command has left open."""
        for run in self._open.values():
            self.client.set_tag(run.id, "status", "killed")
            self.client.set_terminated(run.id, "KILLED", _ms(time.time()))

    def experiments(self) -> list[str]:
        return [experiment.name for experiment in self.client.search_experiments()]

    def experiment_name(self, number: str) -> str:
        if self._uri != self._named:  # a stand-in has numbers of its own
            return database.experiment_name(self._named, number)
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

    def _remark(self, experiment: str) -> str | None:
        remarks = [self._diversion()] if self._uri != self._named else []
        if experiment in self._restored:
            self._restored.remove(experiment)
            remarks.append(f"The experiment {experiment!r} had been deleted, and is restored.")
        return " ".join(remarks) or None

    def _diversion(self) -> str:
        named = sqlite_file(self._named) or without_password(self._named)
        return (
            f"{named} belongs to another version of MLflow than {metadata.version('mlflow')}, and "
            f"is left as it is. rayrbc's runs are in {self._file}."
        )

    def _delete_empty_twins(self, entry: Entry, run: _OpenRun) -> None:
        """A server that stalled may carry out a request to create the run long after the retry."""
        for twin in self._with_key(run.experiment, entry.key):
            if twin.info.run_id != run.id and "status" not in twin.data.tags:
                self.client.delete_run(twin.info.run_id)

    def _with_key(self, experiment: str, key: str) -> list[Run]:
        return self.client.search_runs([experiment], f"tags.`{KEY}` = '{key}'")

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
        if found := self._with_key(experiment, entry.key):
            run = max(found, key=lambda run: "status" in run.data.tags)
            self.client.update_run(run.info.run_id, status="RUNNING")
            steps = {one.step for one in self.client.get_metric_history(run.info.run_id, "seconds")}
        else:
            run = self.client.create_run(
                experiment, _ms(entry.started), {KEY: entry.key}, entry.name
            )
            steps = set()
        params = {legal_name(name): value[:LONGEST_TEXT] for name, value in entry.params.items()}
        held = run.data.params
        # Parameters cannot change, so those of a resumed run that did become tags.
        tags |= {
            f"resumed.{n}": value for n, value in params.items() if held.get(n, value) != value
        }
        new = [Param(name, value) for name, value in params.items() if name not in held]
        self.client.log_batch(run.info.run_id, params=new, tags=_tags(tags))
        if entry.data and not (run.inputs and run.inputs.dataset_inputs):
            self.client.log_inputs(run.info.run_id, list(map(_input, entry.data)))
        self._open[entry.key] = _OpenRun(run.info.run_id, experiment, steps)
        return self._open[entry.key]

    def _experiment(self, name: str) -> str:
        """Asked anew for each run, since it may be deleted at any time."""
        if (experiment := self.client.get_experiment_by_name(name)) is None:
            # MLflow would put the files below whichever folder this process happens to be in.
            files = database.artifacts_beside(self._file) if self._file else None
            try:
                with database.locked(self._file):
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
    scheme, is_uri, _ = (data.path or "").partition("://")
    kind = scheme if is_uri else "local" if data.path else "code"
    source: dict[str, object] = {"uri": data.path} if data.path else {"tags": {}}
    dataset = Dataset(data.name[:LONGEST_NAME], data.digest, kind, json.dumps(source))
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "input")])


def _tags(tags: dict[str, str]) -> list[RunTag]:
    return [RunTag(legal_name(name), value[:LONGEST_TEXT]) for name, value in tags.items()]


def _ms(seconds: float) -> int:
    return int(1000 * seconds)
