"""One run: build it, solve it, save it and log it, however it ends."""

import contextlib
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from rayrbc.app.build import Builder, Job
from rayrbc.app.catalog import Config
from rayrbc.app.config import PIECES
from rayrbc.app.exits import record_of_error
from rayrbc.app.folder import RunFolder, record_of
from rayrbc.app.saving import save
from rayrbc.app.tracking.log import RunLog
from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.core.result import Progress, Result, Watcher
from rayrbc.run.solver import solve
from rayrbc.run.start import start_arrays
from rayrbc.run.stopping import interrupts_noted


@dataclass
class Run:
    """A run in a folder that this process holds. It continues from a checkpoint found there."""

    config: Config
    folder: RunFolder
    log: RunLog
    watch: Callable[[Job, Progress], None] | None = None
    begun: bool = False

    def execute(self, builder: Builder, solver: Callable[..., Result] = solve) -> Result:
        try:
            start = self._start()
            job = builder.build(self._with_earlier_choices())
            self.config = job.config
            # What was saved stays as it is until the checkpoint has accepted the new settings.
            if not self.config["resume"]:
                self._begin()
            result = solver(
                job.problem,
                job.method,
                **job.options,
                start=start,
                callback=Watcher(partial(self._on_progress, job)),
                checkpoint=self.folder.path,
                resume=self.folder.has_checkpoint(),
            )
            setup_seconds, notes = result.setup_seconds + job.seconds, result.notes + job.notes
            result = replace(result, setup_seconds=setup_seconds, notes=notes)
            with interrupts_noted():
                result = save(self.folder, job, result)
                self.log.end(record_of(result), result.history, self.folder.small_files())
        except BaseException as error:
            if self.begun or not self.config["resume"]:
                self._fail(error)
            raise
        return result

    def _start(self) -> dict[str, Vector] | None:
        """It is read here, since a run that is a Ray task may not find the file."""
        named, is_under_way = self.config["start"], self.folder.has_checkpoint()
        if is_under_way and self.config["resume"] and named != self.folder.config().get("start"):
            raise InputError("resume goes on from the run's checkpoint, so leave `start` out.")
        try:
            return start_arrays(named) or None
        except InputError:
            if is_under_way:  # the file may have gone since
                return None
            raise

    def _with_earlier_choices(self) -> Config:
        """A sweep's run that is taken up again keeps what was chosen for it the first time."""
        config = self.config
        if config["resume"] or not self.folder.has_checkpoint():
            return config
        with contextlib.suppress(InputError):  # the checkpoint will say if it does not fit
            earlier = self.folder.config()
            config = config | {piece: earlier[piece] for piece in PIECES}
            config["engine"] = config["engine"] | {
                k: earlier["engine"][k] for k in ("mode", "name")
            }
        return config

    def _begin(self) -> None:
        self.begun = True
        self.log.begin(self.config)
        self.folder.write_config(self.config)

    def _on_progress(self, job: Job, progress: Progress) -> None:
        if not self.begun:
            self._begin()
        self.log.add(progress.record)
        if self.watch:
            self.watch(job, progress)

    def _fail(self, error: BaseException) -> None:
        if not self.begun:
            self.log.begin(self.config)
        record = record_of_error(error)
        if "error" in record and not isinstance(error, InputError):
            with contextlib.suppress(OSError):
                self.folder.write_text("error.txt", "".join(traceback.format_exception(error)))
        self.log.end(record, {}, self.folder.small_files())
