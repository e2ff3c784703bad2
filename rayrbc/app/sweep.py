"""Running the members of a sweep side by side, under one parent in MLflow."""

import contextlib
import logging
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any

from rayrbc.app import console, exits
from rayrbc.app.build import Builder
from rayrbc.app.catalog import Catalog, Config
from rayrbc.app.folder import RunFolder
from rayrbc.app.run import Run
from rayrbc.app.sweep_plan import Member, SweepPlan
from rayrbc.app.tracking.log import RunLog
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.core.errors import InputError
from rayrbc.core.result import Result
from rayrbc.linalg.compile_choice import always_use_numba
from rayrbc.run.solver import solve


class Sweep:
    """Folders and MLflow are written from this process alone, so nodes need share no files."""

    def __init__(self, catalog: Catalog, plan: SweepPlan, tracker: Tracker) -> None:
        self.plan, self.tracker, self.config = plan, tracker, plan.members[0].config
        self.builder = Builder(catalog, for_a_sweep=self.config["sweep"]["parallel"] != 1)
        self.parent = RunLog(tracker, self.config, plan.key, plan.folder, plan.name, plan.tags)
        self.members: list[Member] = []  # of the stages so far
        self.logs: dict[Path, RunLog] = {}
        self.statuses: list[str] = []
        self.errors: list[BaseException] = []
        self.interrupted = False
        self._tally = threading.Lock()

    def run(self) -> int:
        """Run what has not finished yet, and return the exit code."""
        always_use_numba()  # so that the runs' times can be compared
        self.parent.begin()
        quiet = logging.NullHandler()  # each run's warnings are in its result.json
        logging.getLogger("rayrbc").addHandler(quiet)
        try:
            self._stage(self.plan.name, [one for one in self.plan.members if not one.if_best])
            if len(self.members) < len(self.plan.members) and not self.interrupted:
                from rayrbc.app.report.command import with_the_best_settings

                self._stage("The best settings", with_the_best_settings(self.plan))
        except BaseException as error:
            stopped = isinstance(error, KeyboardInterrupt)
            self.parent.end({"status": "interrupted" if stopped else "failed"}, {})
            raise
        finally:
            logging.getLogger("rayrbc").removeHandler(quiet)
        return self._conclude()

    def _stage(self, title: str, members: list[Member]) -> None:
        self.members += members
        records = [(member, self._finished(member)) for member in members]
        waiting = [member for member, record in records if not record]
        skipped = len(members) - len(waiting)
        done = f", of which {skipped} finished earlier and are skipped" if skipped else ""
        console.say(f"{title}: {len(members)} runs{done}.")
        if self.plan.keeps_first_defaults:
            console.say(
                "It keeps the defaults that it began with. For new ones, name another output."
            )
        for member, record in records:
            if record:
                self.statuses.append(record["status"])
                self._adopt(member, record)
        self._run_all(waiting)

    def _finished(self, member: Member) -> Config | None:
        folder = self.plan.folder_for(member)
        record = folder.record() if folder.has_results() else None
        is_over = record and record["status"] != "interrupted"
        return record if is_over and self.plan.conditions.fit(member.config, folder) else None

    def _run_all(self, members: list[Member]) -> None:
        parallel = self.config["sweep"]["parallel"]
        if parallel == 1 or not members:
            for member in members:
                self._run(member, solve)
            return
        from rayrbc.engines.ray.pool import LOOK_SECONDS, Pool

        with (
            Pool(self.config["engine"]["address"], solve) as pool,
            ThreadPoolExecutor(len(members)) as threads,
        ):
            running: set[Future[None]] = set()
            try:
                for member in members:
                    while len(running) >= (parallel or pool.runs_at_a_time):
                        running = wait(running, LOOK_SECONDS, FIRST_COMPLETED).not_done
                    running.add(threads.submit(self._run, member, pool.solve))
                wait(running)
            except KeyboardInterrupt:
                self.interrupted = True
                pool.stop()

    def _run(self, member: Member, solver: Callable[..., Result]) -> None:
        if self.interrupted:
            return
        folder = self.plan.folder_for(member)
        try:
            with folder.held(new_run=False) as key:
                if not self.plan.conditions.fit(member.config, folder):
                    raise InputError(
                        f"{console.short(folder.path)} now holds a run with other code or data. "
                        "The same command again gives this run a folder of its own."
                    )
                run = Run(member.config, folder, self._log(member, folder, key))
                result = run.execute(self.builder, partial(self._solve, member, solver))
            detail = f"residual {result.residual:.2e}, {result.passes:,.6g} passes"
            self._note(member, result.status, f"{detail}, {result.seconds:.3g} s")
        except KeyboardInterrupt:
            self._note(member, "interrupted", "")
        except Exception as error:
            self.errors.append(error)
            explained = isinstance(error, exits.EXPLAINED)
            where = "" if explained else f" (see {console.short(folder.path / 'error.txt')})"
            self._note(member, "failed", exits.describe(error) + where)

    def _solve(
        self, member: Member, solver: Callable[..., Result], *job: Any, **options: Any
    ) -> Result:
        """The conditions are noted before there is a checkpoint, and again before the results."""
        note = partial(self.plan.conditions.note, member.config, self.plan.folder_for(member))
        note()
        result = solver(*job, **options)
        with contextlib.suppress(InputError):  # saving the results will tell of a full disk
            note()
        return result

    def _adopt(self, member: Member, record: Config) -> None:
        """Put a finished run under this parent, and into this store if it is not there yet."""
        folder = self.plan.folder_for(member)
        with folder.held(new_run=False) as key:
            ended = (folder.path / "result.json").stat().st_mtime
            log = self._log(member, folder, key)
            log.begin(folder.config(), started=ended - record["seconds"] - record["setup_seconds"])
            log.end(record, folder.history(), folder.small_files(), ended)

    def _log(self, member: Member, folder: RunFolder, key: str) -> RunLog:
        placed = (member.name, member.tags, self.parent.entry)
        self.logs[folder.path] = RunLog(self.tracker, member.config, key, folder.path, *placed)
        return self.logs[folder.path]

    def _end_logs(self, status: str) -> str | None:
        """The runs that ended while the store was away get a second try. Says what still fails."""
        self.tracker.wait()
        for member in self.members:
            log = self.logs.get(self.plan.folder_for(member).path)
            if log and log.failure() and (record := self._finished(member)):
                self._adopt(member, record)
        self.parent.end({"status": status}, {})
        logs = (self.parent, *self.logs.values())
        return next(filter(None, (log.failure() for log in logs)), None)

    def _note(self, member: Member, status: str, detail: str) -> None:
        with self._tally:
            self.statuses.append(status)
            self.interrupted |= status == "interrupted"
            count = f"[{len(self.statuses)}/{len(self.members)}]"
            console.say(f"{count} {member.name}: {status}{', ' if detail else ''}{detail}")

    def _conclude(self) -> int:
        # An experiment may set out to show that a method diverges.
        unsolved = not self.plan.outline and any(map(exits.status_code, self.statuses))
        if self.interrupted:
            code, status = exits.INTERRUPTED, "interrupted"
        elif len(self.errors) == len(self.statuses):
            code, status = min(map(exits.error_code, self.errors)), "failed"
        elif self.errors or unsolved:
            code, status = exits.FAILURE, "failed"
        else:
            code, status = exits.SUCCESS, "finished"
        counts = ", ".join(f"{count} {name}" for name, count in Counter(self.statuses).items())
        console.say(f"Status:  {counts or status}")
        console.say(f"Results: {console.short(self.plan.folder)}")
        if self.interrupted:
            console.say("Go on:   give the same command again")
        elif self.plan.outline and len(self.errors) < len(self.statuses):
            from rayrbc.app.report.command import report_experiment

            report_experiment(self.plan, self.members)
        if failure := self._end_logs(status):
            console.warn(f"{failure} The same command again logs what is missing.")
        elif self.parent.enabled:
            self.parent.announce()
        return code
