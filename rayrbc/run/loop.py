"""The one loop: stopping, history, callbacks, checkpoints and recovery, for every method."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.errors import ClusterError, OutOfStep, ProcessLost
from rayrbc.core.result import Progress, Result, Status, Watcher
from rayrbc.core.work import unmetered
from rayrbc.engines import absence
from rayrbc.engines.driver import Driver, Report, Stretch
from rayrbc.engines.plan import Plan
from rayrbc.engines.session import Session
from rayrbc.engines.state import State
from rayrbc.engines.usage import Usage
from rayrbc.migrations.stored import FORMAT, StoredCheckpoint
from rayrbc.protocol import Measurement, Solution
from rayrbc.run.checkpoint import CheckpointFolder, Snapshot
from rayrbc.run.metrics import Metrics, own_columns
from rayrbc.run.stopping import Limits, check_start, interrupts_noted

log = logging.getLogger("rayrbc")

LONGEST_STRETCH = 0.5  # seconds between two looks at the clock and at interrupts
QUIET_SECONDS = 20.0  # without a row, after which a run on a cluster says that it goes on
SHARE_FOR_CHECKPOINTS = 0.1  # of a run's time, at most
WORTH_A_NOTE = 10.0  # seconds of iterating
OUT_OF_STEP = (
    "The workers came to different figures from the same numbers, as with a noisy proximal map, "
    "or gave replies of different shapes. "
    "So the run went back to its last checkpoint, and now sums through the driver actor."
)
AT_THE_CHECKPOINT = (
    "The run had to end while it waited for the cluster, so these are the results of its last "
    "checkpoint, without the figures of a final check against the data."
)
WITHOUT_A_SITE = (
    "Rounds {:,} to {:,} ran without the clients on {}, which was missing. They have no rows in "
    "the history, since a point is measured, judged and handed back only with all clients."
)


class _NoMoreWaiting(Exception):
    """The run has to end, and the cluster cannot hand it its results."""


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
    metrics: Metrics | None = None
    own: dict[str, float] = field(default_factory=dict)  # what `metrics` last returned
    history: list[dict[str, float]] = field(default_factory=list)
    setup_seconds: float | None = None
    asked_to_stop: bool = False  # by the callback
    usage: Usage = field(default_factory=Usage)
    variant: Callable[[Any], object] | None = None  # changes the coordinator's problem
    is_loaded: bool = False  # the session, by a run on another variant, from which this goes on
    interrupt: threading.Event = field(default_factory=threading.Event)
    fallback: tuple[Report, Solution] | None = None  # the results at the snapshot
    is_recovering: bool = False
    losses: int = 0  # since the last checkpoint that was further on
    saving_seconds: float = 0.0  # that the last checkpoint took
    spoke_at: float = 0.0  # by a row of the history, or a line of its own

    def run(self) -> Result:
        self.seconds = self.snapshot.seconds if self.snapshot else 0.0
        most = self.plan.method.most_workers(self.plan.problem, self.plan.setup.mode)
        self.session.most_workers = min(most, self.plan.engine.workers or most)
        self.session.on_wait = self._end_a_wait
        try:
            with unmetered():  # or it would count in a run whose operator has started it
                return self._run_through_faults()
        except _NoMoreWaiting:
            return self._finish_at_the_checkpoint()
        finally:
            del self.session.on_wait

    def _run_through_faults(self) -> Result:
        with ExitStack() as stack:
            while True:
                try:
                    is_first = self.setup_seconds is None
                    self._begin()
                    if is_first:
                        self.interrupt = stack.enter_context(interrupts_noted())
                    return self._finish(self._iterate())
                except OutOfStep:
                    self._warn(OUT_OF_STEP)
                except ProcessLost as loss:
                    self._end_a_wait(is_fault=True)  # a signal may have reached Ray's processes too
                    self._count(loss)
                self.is_recovering = True

    def _count(self, loss: ProcessLost) -> None:
        self.losses += 1
        if self.losses > (restarts := self.plan.engine.restarts):
            raise ClusterError(
                f"Gave up after losing a process {self.losses} times with no progress between, "
                f"with engine.restarts={restarts}. The last cause: {loss}"
            ) from loss
        note = f"A process was lost, so the run went back to its last checkpoint ({loss})"
        log.warning(note)
        self.notes += [note] * (note not in self.notes)

    def _end_a_wait(self, is_fault: bool) -> None:
        """An update that is merely long is waited for, since its results are the newer ones."""
        if self.fallback and (is_fault or self.is_recovering):
            seconds = self.seconds + self.session.clock() - self.counted_at
            if self.interrupt.is_set() or seconds >= self.limits.seconds:
                self.seconds = seconds
                raise _NoMoreWaiting

    def _load(self) -> None:
        if not self.is_loaded:
            self.plan.load(self.session)
        self.is_loaded = False
        if self.variant:
            self.session.call(Driver.vary, self.variant)

    def _begin(self) -> None:
        if self.is_recovering:
            self._recover()
        self._load()
        if self.snapshot:
            self.session.call(Driver.restore, self._upgraded(self.snapshot))
        self.report: Report = self.session.call(Driver.measure)
        self.history = list(self.snapshot.history) if self.snapshot else []
        if self.session.is_remote and not self.fallback:
            self.fallback = self.report, self.session.call(Driver.solution)
        self.saved_at, now = time.perf_counter(), self.session.clock()
        if self.plan.transcripts:  # only a checkpoint keeps the state of a site that is lost
            self.saved_at = -math.inf
        if self.setup_seconds is None:
            self.setup_seconds = now - self.called_at
        else:  # the time that a fault has cost counts against the budget
            self.seconds += now - self.counted_at
        self.counted_at: float = now
        self.is_recovering = False

    def _recover(self) -> None:
        """Under partial participation, the others go on while a site is waited for."""
        may_go_on = bool(self.plan.transcripts and self.snapshot)
        while may_go_on:
            self.session.recover_in_part()
            if not self.session.absent:
                return
            try:
                may_go_on = self._go_on_without_a_site()
            except absence.AllAreNeeded:
                may_go_on, self.is_recovering = False, True
        self.session.recover()

    def _go_on_without_a_site(self) -> bool:
        """Whether there is news of it. Half of the remaining budget is kept for its return."""
        assert self.snapshot
        session, limits = self.session, self.limits
        sites = ", ".join(sorted({*session.absent.values()}))
        self._load()
        session.call(Driver.restore, self._upgraded(self.snapshot))
        self.history, self.saved_at = list(self.snapshot.history), time.perf_counter()
        first = last = session.call(absence.counts)
        rounds = (first.iterations + limits.iterations) / 2
        updates = (first.updates + limits.passes * self.plan.problem.blocks) / 2
        self.spoke_at, note = -math.inf, ""
        while True:
            self.seconds += (now := session.clock()) - self.counted_at
            self.counted_at, left = now, limits.seconds - self.seconds
            has_news, is_spent = session.has_news_of_a_site(), last.iterations >= rounds
            ends = has_news or is_spent or last.updates >= updates
            ends = ends or left <= 0 or self.interrupt.is_set()
            if last != first and (ends or self._is_time_to_save()):
                self._save(absence.state)
                self.notes[:] = [other for other in self.notes if other != note]
                note = WITHOUT_A_SITE.format(first.iterations + 1, last.iterations, sites)
                self.notes.append(note)
            self.is_recovering = ends
            if ends:
                self._end_a_wait(is_fault=True)
                return has_news
            if time.perf_counter() - self.spoke_at > QUIET_SECONDS:
                self.spoke_at = time.perf_counter()
                log.warning(f"At round {last.iterations:,}, the run goes on without {sites}.")
            stretch = Stretch(rounds, updates, min(LONGEST_STRETCH, left), None)
            last = session.call(absence.advance, stretch)

    def _upgraded(self, snapshot: Snapshot) -> State:
        if snapshot.format == FORMAT or not self.folder:
            return snapshot.state
        from rayrbc.migrations.checkpoints import upgraded  # and so every family

        plan, fresh = self.plan, self.session.call(Driver.state)
        stored = StoredCheckpoint(
            snapshot.format, snapshot.state, snapshot.history, self.folder.identity
        )
        return upgraded(stored, fresh, plan.problem, plan.method, plan.setup)

    def _iterate(self) -> Status:
        while True:
            stop = self.limits.spent(self.report.iterations, self._passes(), self.seconds)
            due = self.record_every and self.report.iterations % self.record_every == 0
            ending = stop or self.asked_to_stop or self.interrupt.is_set()
            if self.report.measurement is None and (ending or due):
                self.report = self.session.call(Driver.measure)
            if measurement := self.report.measurement:
                self._record(measurement)
                if verdict := self.limits.verdict(measurement, self.history[0]["residual"]):
                    return verdict
                if stop or self.asked_to_stop or self.interrupt.is_set():
                    return stop or "interrupted"
            if self._is_time_to_save():
                self._checkpoint()
                if self.session.can_grow():
                    self._grow()
                    continue
            self._advance()

    def _is_time_to_save(self) -> bool:
        """An interval of 0 means as often as can be, whatever that costs."""
        affordable = self.saving_seconds * (1 / SHARE_FOR_CHECKPOINTS - 1)
        interval = self.checkpoint_every and max(self.checkpoint_every, affordable)
        return time.perf_counter() - self.saved_at >= interval

    def _checkpoint(self) -> None:
        began, fallback = time.perf_counter(), self.fallback
        if fallback:
            report = self.report if self.report.measurement else self.session.call(Driver.measure)
            has_advanced = report.iterations > fallback[0].iterations
            fallback = report, self.session.call(Driver.solution)
        self._save()
        if fallback:
            self.fallback, self.losses = fallback, 0 if has_advanced else self.losses
        self.saving_seconds = self.saved_at - began

    def _grow(self) -> None:
        before, self.is_recovering = self.session.workers, True
        self._begin()
        if self.session.workers > before:  # or others have taken its CPUs
            self._warn(f"A node joined, so the run went on with {self.session.workers} workers.")

    def _advance(self) -> None:
        iterations = self.limits.iterations
        if every := self.record_every:
            iterations = min(iterations, (self.report.iterations // every + 1) * every)
        pause = min(LONGEST_STRETCH, self.checkpoint_every) / self.session.slowdown
        seconds, began = min(pause, self.limits.seconds - self.seconds), self.session.clock()
        self.counted_at = began
        if self.report.speeds and self.plan.rebalance(self.report.speeds):
            state = self.session.call(Driver.state)
            self._load()
            self.session.call(Driver.restore, state)
        updates = self.limits.passes * self.plan.problem.blocks
        ends_at = partial(self.limits.verdict, first_residual=self.history[0]["residual"])
        is_far = self.session.is_remote or self.plan.engine.name == "simulated"
        runs_on = is_far and isinstance(self.callback, Watcher | None) and not self.metrics
        so_far = self.seconds, self.limits.seconds
        stretch = Stretch(iterations, updates, seconds, ends_at if runs_on else None, *so_far)
        (*passed, last), usage = self.session.call(Driver.advance, stretch)
        self.usage += usage
        self.counted_at = self.session.clock()
        before, taken = self.seconds, self.counted_at - began
        for self.report in passed:
            self.seconds = before + self.report.seconds - self.report.off_clock
            self.seconds = self.report.run_seconds(self.seconds)
            assert self.report.measurement
            self._record(self.report.measurement)
        self.report, self.seconds = last, last.run_seconds(before + taken - last.off_clock)
        if self.session.is_remote and time.perf_counter() - self.spoke_at > QUIET_SECONDS:
            self.spoke_at = time.perf_counter()
            log.info(f"At round {last.iterations:,}, with no review for {QUIET_SECONDS:g} s.")

    def _passes(self) -> float:
        return self.report.updates / self.plan.problem.blocks

    def _record(self, measurement: Measurement, solution: Solution | None = None) -> None:
        """Add a row to the history, and show it to the callback."""
        if not self.history:
            check_start(measurement)
        elif self._repeats_last_row():
            self.history.pop()  # a resumed run measures its first point again
        row = {
            "iterations": self.report.iterations,
            "passes": self._passes(),
            "work": self.report.work,
            "seconds": self.seconds,
            "residual": measurement.residual,
        }
        if measurement.objective is not None:
            row["objective"] = measurement.objective
        row |= measurement.metrics
        if self.metrics:
            solution = solution or self.session.call(Driver.solution)
            self.own = own_columns(self.metrics, solution.arrays, row)
        self.history.append(row | self.own)
        self.spoke_at = time.perf_counter()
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

    def _save(self, state_of: Callable[[Driver], State] = Driver.state) -> None:
        if self.folder or self.session.is_remote:
            state = self.session.call(state_of)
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
        if self.metrics and measurement != self.report.measurement:  # an earlier point is returned
            self.own = own_columns(self.metrics, solution.arrays, ())
        return self._result(status, measurement, solution)

    def _finish_at_the_checkpoint(self) -> Result:
        assert self.fallback
        report, solution = self.fallback
        measurement = report.measurement
        assert measurement
        self.history = list(self.snapshot.history) if self.snapshot else []
        self.callback, self.report = None, replace(report, seconds=0.0)
        self._record(measurement, solution)
        self._warn(AT_THE_CHECKPOINT)
        status: Status = "interrupted" if self.interrupt.is_set() else "max_seconds"
        return self._result(status, measurement, solution)

    def _result(self, status: Status, measurement: Measurement, solution: Solution) -> Result:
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
            summary=self.own | solution.summary,
            notes=[*solution.notes, *self.notes],
            usage=self.usage.figures(),
            tables=solution.tables,
        )
