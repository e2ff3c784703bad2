"""Keeping each curve's best setting, which is chosen on other seeds than those that are shown."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayrbc.app.report.grouping import REPEATS
from rayrbc.app.report.outline import COSTS, Tuning
from rayrbc.app.report.section import Section, Trace, titled
from rayrbc.core.errors import check_choice


class Trial(NamedTuple):
    """One setting, on the seeds that choose."""

    setting: str
    traces: list[Trace]
    failures: int  # runs that are missing, were cut short or missed the target
    score: float  # the median of the others


class Tuned(NamedTuple):
    section: Section  # with only what is shown
    trials: list[Trial]
    notes: list[str]


def ranked(section: Section) -> dict[tuple[str, str], list[Trial]]:
    """For each panel and curve, the settings that were tried, the best first."""
    if not (tuning := section.outline.tuning):
        return {}
    grids: dict[tuple[str, str], dict[str, list[Trace]]] = {}
    for trace in sorted(section.traces, key=lambda trace: _in_order(trace.setting)):
        if tuning.chooses_on(trace.seed):
            grid = grids.setdefault((trace.panel, trace.curve), {})
            grid.setdefault(trace.setting, []).append(trace)
    by, target = tuning.score.y, tuning.score.target(section.tol)
    if by == "work" and any(t.history and by not in t.history for t in section.traces):
        by = "passes"  # runs of earlier releases
    for column in [by, *tuning.score.needs[1:]] if section.recorded else []:
        check_choice("column to tune by", column, section.recorded)

    def tried(setting: str, traces: list[Trace], runs: int) -> Trial:
        values = [trace.value(by, target) for trace in traces if not trace.is_cut_short]
        known = list(filter(math.isfinite, values))
        return Trial(setting, traces, runs - len(known), _median(known))

    def rank(trial: Trial) -> list[float]:
        order = [trial.failures, trial.score * (1 if tuning.best == "lowest" else -1)]
        if target:  # of settings that fall short alike, the one that came nearest
            ends = [trace.value(target.column) for trace in trial.traces]
            order += [sum(t.is_cut_short for t in trial.traces), target.sign * _median(ends)]
        return [math.inf if math.isnan(value) else value for value in order]

    return {
        place: sorted((tried(*one, max(map(len, grid.values()))) for one in grid.items()), key=rank)
        for place, grid in grids.items()
    }


def tuned(section: Section) -> Tuned:
    """A grid that is not tuned has a curve for each setting."""
    tuning, grids, notes = section.outline.tuning, ranked(section), []
    kept: list[Trace] = []
    for panel, curves in section.panels.items():
        for curve, traces in curves.items():
            shown = [trace for trace in traces if not (tuning and tuning.chooses_on(trace.seed))]
            settings, trials = {trace.setting for trace in shown}, grids.get((panel, curve), [])
            best = next((trial for trial in trials if trial.setting in settings), None)
            if tuning and best:
                kept += [trace for trace in shown if trace.setting == best.setting]
                remarks = list(_remarks(tuning, best, trials))
            elif tuning and len(settings) < 2:
                kept += shown
                remarks = [] if shown else ["it has runs only on the seeds that choose."]
            else:
                shown.sort(key=lambda trace: _in_order(trace.setting))
                kept += [replace(t, curve=titled(curve, t.setting), setting="") for t in shown]
                remarks = ["it is not tuned, for lack of runs on those seeds."] if tuning else []
            notes += [f"{titled(panel, curve)}: {remark}" for remark in remarks]
    places = {label: number for number, label in enumerate(section.labels)}
    places |= {titled(t.curve, t.setting): places[t.curve] for t in section.traces}
    order = sorted(dict.fromkeys(trace.curve for trace in kept), key=places.__getitem__)
    trials = [trial for grid in grids.values() if len(grid) > 1 for trial in grid]
    return Tuned(Section(replace(section.outline, curves=order), kept), trials, notes)


def _remarks(tuning: Tuning, best: Trial, trials: Sequence[Trial]) -> Iterator[str]:
    if best is not trials[0]:
        yield f"{trials[0].setting} is better, but has no runs on other seeds."
    if len(trials) > 1 and best.failures:
        yield "even its best setting fell short or failed on a seed that chooses."
    if len(trials) > 1 and _keeps_the_least_progress(tuning, trials):
        yield f"{tuning.by} rises in its runs, and the lowest was kept. See tuning.best."
    for key, value in best.traces[0].settings.items():
        with contextlib.suppress(KeyError, ValueError):  # not a number in every run
            grid = sorted({float(trial.traces[0].settings[key]) for trial in trials})
            if key not in REPEATS and len(grid) > 2 and float(value) in (grid[0], grid[-1]):
                yield f"the best {key}, {value}, is at an end of its grid."


def _keeps_the_least_progress(tuning: Tuning, trials: Sequence[Trial]) -> bool:
    """As with an accuracy, when `best` is left at its default."""
    if not tuning.by or tuning.by in COSTS or tuning.until or tuning.best != "lowest":
        return False
    runs = [trace for trial in trials for trace in trial.traces if tuning.by in trace.history]
    return _median([trace.value(tuning.by) - trace.history[tuning.by][0] for trace in runs]) > 0


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _in_order(setting: str) -> list[float | str]:
    """So that 2 comes before 10."""
    parts = re.split(r"(\d+\.?\d*(?:e[-+]?\d+)?)", setting)
    return [float(part) if number % 2 else part for number, part in enumerate(parts)]
