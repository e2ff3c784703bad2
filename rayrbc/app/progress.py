"""What the console shows of one run: a bar or plain lines, then a summary."""

import logging
import math
import sys
import time
from typing import Any, Self

from tqdm import tqdm

from rayrbc.app import console
from rayrbc.app.build import Job
from rayrbc.app.catalog import Config
from rayrbc.app.config import name_of
from rayrbc.core.locations import Location
from rayrbc.core.result import Progress, Result

log = logging.getLogger("rayrbc")

SECONDS_BETWEEN_LINES = 5.0
SECONDS_BETWEEN_BARS = 0.1


class ProgressView(logging.Handler):
    """Shows progress, and the solver's messages as they come."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.warnings: list[str] = []
        self._bar: Any = None
        self._due: float | None = None

    def __enter__(self) -> Self:
        self._level_before = log.level
        log.setLevel(log.level or logging.INFO)
        log.addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        log.removeHandler(self)
        log.setLevel(self._level_before)
        if self._bar is not None:
            self._bar.close()

    def emit(self, record: logging.LogRecord) -> None:
        if self._bar is not None:
            self._bar.clear()
        if record.levelno < logging.WARNING:
            console.say(record.getMessage())
        else:
            self.warnings.append(record.getMessage())
            console.warn(self.warnings[-1])

    def show(self, job: Job, progress: Progress) -> None:
        if self._due is None:
            self._open(job.config, progress.engine)
        elif time.monotonic() < self._due:
            return
        row = progress.record
        state = f"pass {row['passes']:,.0f}, residual {row['residual']:.2e}"
        if "objective" in row:
            state += f", objective {row['objective']:.8g}"
        if self._bar is None:
            console.say(f"{row['seconds']:7.1f} s  {state}")
        else:
            self._bar.n = max(self._bar.n, _fraction_done(row, job))
            self._bar.set_description_str(state)
        pause = SECONDS_BETWEEN_LINES if self._bar is None else SECONDS_BETWEEN_BARS
        self._due = time.monotonic() + pause

    def _open(self, config: Config, engine: str) -> None:
        problem, algorithm, sampling = (
            name_of(config[group]) for group in ("problem", "algorithm", "sampling")
        )
        console.say(f"Solving {problem} by {algorithm}, {sampling} sampling. Engine: {engine}.")
        if sys.stderr.isatty() and sys.stdout.isatty():
            layout = "{percentage:3.0f}%|{bar:20}| {elapsed}  {desc}"
            self._bar = tqdm(total=1.0, bar_format=layout, leave=False, dynamic_ncols=True)


def summarise(result: Result, folder: Location, already_shown: list[str]) -> None:
    console.say(
        f"Status:  {result.status} after {result.passes:,.6g} passes ({result.iterations:,} "
        f"rounds) in {result.seconds:.3g} s, and {result.setup_seconds:.3g} s of set-up"
    )
    figures = {"objective": result.objective, **result.summary}
    shown = [
        f"{name} {value:.10g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in figures.items()
        if value is not None
    ]
    console.say(f"Reached: {', '.join([f'residual {result.residual:.3g}', *shown])}")
    console.say(f"Method:  {result.algorithm}")
    console.say(f"Engine:  {result.engine}")
    if usage := result.usage:
        shares = (
            f"{usage[f'share_{n}']:.0%} {n}" for n in ("computing", "waiting", "coordinating")
        )
        sent = (
            f"; {usage['bytes_per_round']:,.0f} bytes a round" if usage["bytes_per_round"] else ""
        )
        console.say(f"Time:    {', '.join(shares)}{sent}")
    for note in result.notes:
        if note not in already_shown:
            console.say(f"Note:    {note}")
    console.say(f"Results: {console.short(folder)}")
    if result.status == "interrupted":
        console.say(f"Go on:   rayrbc resume={console.quoted(folder)}")


def _fraction_done(row: dict[str, float], job: Job) -> float:
    """Of the digits that the tolerance asks for, or of a budget, whichever is further on."""
    given = {name: job.options[f"max_{name}"] for name in ("passes", "iterations", "seconds")}
    budgets = {name: budget for name, budget in given.items() if budget is not None}
    fractions = [
        row[name] / budget if budget else 1.0
        for name, budget in (budgets or {"passes": job.problem.default_passes}).items()
    ]
    if 0 < job.options["tol"] < 1 and 0 < row["residual"] < 1:
        fractions.append(math.log(row["residual"]) / math.log(job.options["tol"]))
    return min(1.0, max(fractions))
