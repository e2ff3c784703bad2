"""Writing a result down. Whatever else fails, the solution is not lost in silence."""

import tempfile
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from rayrbc.app.build import Job
from rayrbc.app.config import name_of
from rayrbc.app.exits import NotSaved
from rayrbc.app.folder import RunFolder, record_of
from rayrbc.core.result import Result

_drawing = threading.Lock()  # Matplotlib is not safe in threads


def save(folder: RunFolder, job: Job, result: Result) -> Result:
    """Fill the folder, and return the result with a note on each extra that is missing."""
    try:
        folder.write_solution(result)
        with _drawing:
            result = replace(result, notes=[*result.notes, *_write_extras(folder, job, result)])
        folder.write_record(record_of(result))
    except OSError as error:
        raise NotSaved(
            f"The run ended as {result.status}, but its results could not be written to "
            f"{folder.path}: {error.strerror or error}. {_rescue(result)}"
        ) from error
    return result


def _write_extras(folder: RunFolder, job: Job, result: Result) -> list[str]:
    from rayrbc.app.report.figures import draw_convergence

    title = f"{name_of(job.config['algorithm'])} on {name_of(job.config['problem'])}"
    plot = folder.path / "convergence.png"
    writers: dict[str, Callable[[], list[str] | None]] = {
        plot.name: lambda: draw_convergence(result, title, job.options["tol"], plot),
        "The tables": lambda: folder.write_tables(result),
        "The problem's own files": lambda: folder.write_beside_the_users(
            partial(job.problem.write_outputs, result)
        ),
    }
    notes: list[str] = []
    for what, write in writers.items():
        try:
            notes += write() or []
        except Exception as error:
            notes.append(f"{what} could not be written: {error!r}")
    return notes


def _rescue(result: Result) -> str:
    try:
        spare = RunFolder(Path(tempfile.mkdtemp(prefix="rayrbc-rescued-")))
        spare.write_solution(result)
        spare.write_record(record_of(result))
    except OSError:
        return "The temporary folder failed too. Make room, and resume from the last checkpoint."
    return f"They are in {spare.path} instead."
