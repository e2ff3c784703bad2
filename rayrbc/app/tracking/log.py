"""One run's way into MLflow: batched while it goes, and whole when it ends."""

import math
import shlex
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

from rayrbc.app import console
from rayrbc.app.catalog import Config
from rayrbc.app.config import settings
from rayrbc.app.exits import FAILURE, INTERRUPTED, SUCCESS, TrackingError, status_code
from rayrbc.app.overrides import as_typed
from rayrbc.app.tracking.labels import data_sets, run_name
from rayrbc.app.tracking.records import DataSet, Ending, Entry
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.app.tracking.uri import absolute_uri, without_password
from rayrbc.core.locations import Location

SECONDS_BETWEEN_BATCHES = 2.0
# A long history is thinned, since a metric costs MLflow more than a small pass costs the solver.
GROWTH_BETWEEN_ROWS = 1.01  # of the rounds
MOST_SECONDS_BETWEEN_ROWS = 10.0

STATES = {SUCCESS: "FINISHED", FAILURE: "FAILED", INTERRUPTED: "KILLED"}


class RunLog:
    """Nothing here waits for MLflow but `failure`, and nothing raises."""

    def __init__(
        self,
        tracker: Tracker,
        config: Config,
        key: str,
        folder: Location | None = None,
        name: str = "",
        tags: Mapping[str, str] = {},
        parent: Entry | None = None,
        unusual: Mapping[str, Any] = {},
    ) -> None:
        """Without a `name`, the run is named after its `unusual` settings."""
        tracking = config["tracking"]
        self.tracker, self.uri, self.enabled = tracker, tracking["uri"], tracking["enabled"]
        tags = {**tags, "folder": str(folder)} if folder else dict(tags)
        self.entry = Entry(tracking["experiment"], key, name, time.time(), {}, tags, parent)
        self._unusual = dict(unusual)
        self._batch: list[dict[str, float]] = []
        self._kept: dict[str, float] | None = None
        self._call: Future[Any] | None = None
        self._due = 0.0

    def describe(self, name: str, params: dict[str, str], data: list[DataSet]) -> None:
        self.entry = replace(self.entry, name=name, params=params, data=data)

    def begin(self, config: Config | None = None, started: float | None = None) -> None:
        self.entry = replace(self.entry, started=started or self.entry.started)
        if config and self.enabled:
            params = params_of(config)
            name = run_name(params["algorithm"], params["problem"], self._unusual)
            self.describe(self.entry.name or name, params, data_sets(config))
        self._send([], None)

    def add(self, row: dict[str, float]) -> None:
        if _is_far_enough(row, self._kept):
            self._batch.append(row)
            self._kept = row
        if self._batch and time.monotonic() >= self._due and self._call and self._call.done():
            batch, self._batch = self._batch, []
            self._send(batch, None)

    def end(
        self,
        record: Config,
        history: Mapping[str, Any],
        files: Sequence[Path] = (),
        when: float | None = None,
    ) -> None:
        """Send the whole history, since batches may have been lost, and what `record` says."""
        tags, figures = {}, {}
        for name, value in record.items():
            if isinstance(value, bool | str):
                tags["engine_used" if name == "engine" else name] = as_typed(value)
            elif isinstance(value, int | float) and name != "format" and name not in history:
                figures[name] = float(value)
        if notes := record.get("notes"):
            tags["mlflow.note.content"] = "\n\n".join(notes)
        state = STATES[status_code(record["status"])]
        ending = Ending(state, when or time.time(), tags, figures, list(files))
        self._send(_thinned(history) or self._batch, ending)

    def failure(self) -> str | None:
        """Wait until the run is logged, or say why it is not."""
        try:
            if self._call:
                self.tracker.answer(self._call)
        except TrackingError as error:
            return str(error)
        return None

    def remark(self) -> str | None:
        """What the store had to say of a run that is logged whole."""
        return self._call.result() if self._call else None

    def announce(self) -> None:
        """Tell the console where a run that is logged whole can be found."""
        if remark := self.remark():
            console.say(f"Note:    {remark}")
        store = f" tracking.uri={shlex.quote(without_password(self.uri))}"
        store = "" if self.uri == absolute_uri(None) else store
        experiment = self.entry.experiment
        console.say(f"MLflow:  experiment {experiment!r}; browse it with `rayrbc ui{store}`")

    def _send(self, rows: list[dict[str, float]], ending: Ending | None) -> None:
        if self.enabled:
            self._call = self.tracker.send(self.uri, "update", self.entry, rows, ending)
        self._due = time.monotonic() + SECONDS_BETWEEN_BATCHES


def params_of(config: Config) -> dict[str, str]:
    """Without what is left automatic, which would only crowd a comparison."""
    return {key: as_typed(value) for key, value in settings(config).items() if value is not None}


def _thinned(history: Mapping[str, Any]) -> list[dict[str, float]]:
    kept: list[dict[str, float]] = []
    row = None
    for values in zip(*(column.tolist() for column in history.values()), strict=True):
        row = dict(zip(history, values, strict=True))
        if _is_far_enough(row, kept[-1] if kept else None):
            kept.append(row)
    return kept if row is None or row is kept[-1] else [*kept, row]


def _is_far_enough(row: dict[str, float], kept: dict[str, float] | None) -> bool:
    return (
        kept is None
        or row["iterations"] >= math.ceil(GROWTH_BETWEEN_ROWS * kept["iterations"])
        or row["seconds"] >= kept["seconds"] + MOST_SECONDS_BETWEEN_ROWS
    )
