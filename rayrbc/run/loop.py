"""The one loop: stopping, history, callbacks, checkpoints and recovery, for every method."""

import logging
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.errors import ClusterError, OutOfStep, ProcessLost
from rayrbc.core.result import Progress, Result, Status, Watcher
from rayrbc.engines.driver import Driver, Report, Stretch
from rayrbc.engines.plan import Plan
from rayrbc.engines.session import Session
from rayrbc.engines.state import State
from rayrbc.engines.usage import Usage
from rayrbc.migrations.stored import FORMAT, StoredCheckpoint
from rayrbc.protocol import Measurement
from rayrbc.run.checkpoint import CheckpointFolder, Snapshot
from rayrbc.run.stopping import Limits, check_start, interrupts_noted

log = logging.getLogger("rayrbc")

LONGEST_STRETCH = 0.5  # seconds between two looks at the clock and at interrupts
WORTH_A_NOTE = 10.0  # seconds of iterating
OUT_OF_STEP = (
    "The workers came to different figures from the same numbers, as with a noisy proximal map, "
    "or gave replies of different shapes. "
    "So the run went back to its last checkpoint, and now sums through the driver actor."
)


@dataclass
class Loop:
    """One run, in the user's process, whichever engine does the rounds."""

    plan: Plan
    session: Session
    limits: Limits
    callback: Callable[[Progress], bool | None] | None
    record_every: int | None
    folder: CheckpointFolder | None
    checkpoint_every: float
    snapshot: Snapshot | None  # the state to start from, and to fall back on
    notes: list[str]
    called_at: float
    history: list[dict[str, float]] = field(default_factory=list)
    setup_seconds: float | None = None
    asked_to_stop: bool = False  # by the callback
    usage: Usage = field(default_factory=Usage)
    variant: Callable[[Any], object] | None = None  # changes the coordinator's problem
    is_loaded: bool = False  # the session, by a run on another variant, from which this goes on

    def run(self) -> Result:
        self.seconds = self.snapshot.seconds if self.snapshot else 0.0
        losses, interrupt = 0, threading.Event()
        while True:
            try:
                self._begin()
                with interrupts_noted() as interrupt:
                    return self._finish(self._iterate(interrupt))
            except OutOfStep:
                self._warn(OUT_OF_STEP)
                self.session.recover()
            except ProcessLost as loss:
                if interrupt.is_set():  # the signal reached Ray's processes too
                    raise KeyboardInterrupt from loss
                losses += 1
                if losses > self.plan.engine.restarts:
                    raise ClusterError(
                        f"Gave up after losing a process {losses} times, with "
                        f"engine.restarts={self.plan.engine.restarts}. The last cause: {loss}"
                    ) from loss
                self._warn(
                    f"A process was lost, so the run went back to its last checkpoint ({loss})"
                )
                self.session.recover()

    def _load(self) -> None:
        if not self.is_loaded:
            self.session.load(*self.plan.split(self.session.workers))
            self.session.call(Driver.begin)
        self.is_loaded = False
        if self.variant:
            self.session.call(Driver.vary, self.variant)

    def _begin(self) -> None:
        self._load()
        if self.snapshot:
            self.session.call(Driver.restore, self._upgraded(self.snapshot))
        self.report: Report = self.session.call(Driver.measure)
        self.history = list(self.snapshot.history) if self.snapshot else []
        self.saved_at = time.perf_counter()
        if self.setup_seconds is None:
            self.setup_seconds = self.session.clock() - self.called_at

    def _upgraded(self, snapshot: Snapshot) -> State:
        if snapshot.format == FORMAT or not self.folder:
            return snapshot.state
        from rayrbc.migrations.checkpoints import upgraded  # and so every family

        plan, fresh = self.plan, self.session.call(Driver.state)
        stored = StoredCheckpoint(
            snapshot.format, snapshot.state, snapshot.history, self.folder.identity
        )
        return upgraded(stored, fresh, plan.problem, plan.method, plan.setup)

    def _iterate(self, interrupt: threading.Event) -> Status:
        while True:
            stop = self.limits.spent(self.report.iterations, self._passes(), self.seconds)
            due = self.record_every and self.report.iterations % self.record_every == 0
            ending = stop or self.asked_to_stop or interrupt.is_set()
            if self.report.measurement is None and (ending or due):
                self.report = self.session.call(Driver.measure)
            if measurement := self.report.measurement:
                self._record(measurement)
                if verdict := self.limits.verdict(measurement, self.history[0]["residual"]):
                    return verdict
                if stop or self.asked_to_stop or interrupt.is_set():
                    return stop or "interrupted"
            if time.perf_counter() - self.saved_at >= self.checkpoint_every:
                self._save()
            self._advance()

    def _advance(self) -> None:
        iterations = self.limits.iterations
        if every := self.record_every:
            iterations = min(iterations, (self.report.iterations // every + 1) * every)
        pause = min(LONGEST_STRETCH, self.checkpoint_every) / self.session.slowdown
        seconds, began = min(pause, self.limits.seconds - self.seconds), self.session.clock()
        if self.report.speeds and self.plan.rebalance(self.report.speeds):
            state = self.session.call(Driver.state)
            self._load()
            self.session.call(Driver.restore, state)
        updates = self.limits.passes * self.plan.problem.blocks
        ends_at = partial(self.limits.verdict, first_residual=self.history[0]["residual"])
        is_far = self.session.is_remote or self.plan.engine.name == "simulated"
        runs_on = is_far and isinstance(self.callback, Watcher | None)
        stretch = Stretch(iterations, updates, seconds, ends_at if runs_on else None)
        (*passed, last), usage = self.session.call(Driver.advance, stretch)
        self.usage += usage
        before, taken = self.seconds, self.session.clock() - began
        for self.report in passed:
            self.seconds = before + self.report.seconds - self.report.off_clock
            assert self.report.measurement
            self._record(self.report.measurement)
        self.report, self.seconds = last, before + taken - last.off_clock

    def _passes(self) -> float:
        return self.report.updates / self.plan.problem.blocks

    def _record(self, measurement: Measurement) -> None:
        """Add a row to the history, and show it to the callback."""
        if not self.history:
            check_start(measurement)
        elif self._repeats_last_row():
            self.history.pop()  # a resumed run measures its first point again
        row = {
            "iterations": self.report.iterations,
            "passes": self._passes(),
            "seconds": self.seconds,
            "residual": measurement.residual,
        }
        if measurement.objective is not None:
            row["objective"] = measurement.objective
        self.history.append(row | measurement.metrics)
        if self.callback is None:
            return
        progress = Progress(
            dict(self.history[-1]),
            lambda: self.session.call(Driver.solution).arrays,
            self.session.description,
        )
        answer = self.callback(progress)
        self.asked_to_stop |= isinstance(answer, bool | np.bool_) and bool(answer)

    def _repeats_last_row(self) -> bool:
        """A review before the first round gets a row beside that of the start."""
        is_first_review = len(self.history) == 1 and self.report.seconds > 0
        return self.history[-1]["iterations"] == self.report.iterations and not is_first_review

    def _save(self) -> None:
        if self.folder or self.session.is_remote:
            state = self.session.call(Driver.state)
            self.snapshot = Snapshot(state, list(self.history), self.seconds)
            try:
                if self.folder:
                    self.folder.save(self.snapshot)
            except OSError as error:
                self._warn(f"A checkpoint could not be written: {error.strerror or error}.")
        self.saved_at = time.perf_counter()

    def _warn(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
            log.warning(note)

    def _note_a_loss_from_workers(self) -> None:
        workers, plan = self.session.workers, self.plan
        has_a_choice = plan.engine.name != "local" and plan.problem.movable
        is_long = self.usage.seconds > WORTH_A_NOTE
        if has_a_choice and is_long and (gain := self.usage.gain_over_one(workers)) < 0.9:
            self.notes.append(
                "The workers mostly waited for messages. With engine=local, this run would "
                f"take about {max(gain, 0.01):.0%} of the time, if its data fit."
            )

    def _finish(self, status: Status) -> Result:
        measurement, solution = self.session.call(Driver.conclude, status, self.report.measurement)
        if self.folder and status != "diverged":
            self._save()
        if status == "stalled":
            log.warning(solution.notes[0])
        if status.startswith("max_") and self.limits.tol > 0:
            self._warn(
                f"Not converged: {status} was reached at a residual of {measurement.residual:.2e}, "
                f"above the tolerance of {self.limits.tol:g}."
            )
        self._note_a_loss_from_workers()
        columns = dict.fromkeys(name for row in self.history for name in row)
        return Result(
            status=status,
            solution=solution.arrays,
            residual=float(measurement.residual),
            objective=None if measurement.objective is None else float(measurement.objective),
            iterations=self.report.iterations,
            passes=self._passes(),
            seconds=self.seconds,
            setup_seconds=self.setup_seconds or 0.0,
            engine=self.session.description,
            algorithm=self.plan.method.in_effect().name,
            history={c: np.array([row.get(c, math.nan) for row in self.history]) for c in columns},
            summary=solution.summary,
            notes=[*solution.notes, *self.notes],
            usage=self.usage.figures(),
            tables=solution.tables,
        )
