"""`rayrbc report`, from the MLflow store; and an experiment's own report, from its folders."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from rayrbc.app import console
from rayrbc.app.config import unknown_key
from rayrbc.app.overrides import parse
from rayrbc.app.paths import absolute
from rayrbc.app.report.grouping import placed_in_grids
from rayrbc.app.report.outline import COSTS, Outline, Plot, Tuning
from rayrbc.app.report.outline import KEYS as REPORT_KEYS
from rayrbc.app.report.page import write_report
from rayrbc.app.report.section import Section, Trace, titled
from rayrbc.app.report.tuning import ranked
from rayrbc.app.sweep_plan import Member, SweepPlan, slug
from rayrbc.app.tracking.log import params_of
from rayrbc.app.tracking.records import LAUNCHED, OUTLINE, PARENT, StoredRun, legal_name
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.app.tracking.uri import existing_store
from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError, check_choice

KEYS = (*REPORT_KEYS, "output", "tracking.uri")
ALWAYS_READ = (*COSTS, "residual")


def report(arguments: Sequence[str], tracker: Tracker) -> int:
    if not arguments or arguments[0].partition("=")[0] in KEYS:
        raise InputError("Name the experiment, as in `rayrbc report rayrbc`.")
    name, *rest = arguments
    given = {key: value for key, value, _ in parse(rest)}
    for key in given.keys() - set(KEYS):
        raise unknown_key(key, KEYS)

    source = _Source(tracker, existing_store(given.get("tracking.uri")))
    if remark := tracker.ask(source.uri, "location")[1]:
        console.say(f"Note:    {remark}")
    check_choice("experiment", name, tracker.ask(source.uri, "experiments"))
    runs = tracker.ask(source.uri, "runs", name)
    if not (groups := _groups(runs)):
        raise InputError(f"The experiment {name!r} has no runs of rayrbc.")
    sections = []
    for stored, members in groups:
        outline = stored.changed(given)
        for column in set(outline.needs) - {*stored.needs, "work"}:
            check_choice("column", legal_name(column), {c for run in runs for c in run.columns})
        if outline.tuning and outline.tuning != stored.tuning:
            _check_tuning(outline.tuning, [run for _, members in groups for run in members])
        sections.append(source.section(outline, members))
    write_report(name, sections, absolute(given.get("output") or Path("reports", slug(name))))
    return 0


def report_experiment(plan: SweepPlan, members: Sequence[Member]) -> None:
    """It needs no store, so that the report is there even if MLflow is not."""
    name = plan.members[0].config["tracking"]["experiment"]
    write_report(name, [_from_folders(plan, members)], plan.folder / "report")


def with_the_best_settings(plan: SweepPlan) -> list[Member]:
    """Of the runs that wait for the tuning, those that it has chosen."""
    section = _from_folders(plan, [member for member in plan.members if not member.if_best])
    best = {(*place, trials[0].setting) for place, trials in ranked(section).items()}
    chosen = [member for member in plan.members if member.if_best and _place(member.tags) in best]
    for place in dict.fromkeys(_place(member.tags) for member in chosen):
        console.say(f"Best:    {titled(*place)}")
    return chosen


def _from_folders(plan: SweepPlan, members: Sequence[Member]) -> Section:
    assert plan.outline is not None
    traces = []
    for member in members:
        folder = plan.folder_for(member)
        record = folder.record() or {}
        params = params_of(folder.config() if record else member.config)
        files = [folder.path / name for name in plan.outline.pictures]
        pictures = {file.name: file.read_bytes() for file in files if file.exists()}
        status, history = (record["status"], folder.history()) if record else ("failed", {})
        figures = {name: value for name, value in record.items() if type(value) in (int, float)}
        panel, curve, setting = _place(member.tags)
        found = status, params, history, pictures, setting, figures
        traces.append(Trace(panel, curve, *found, record.get("splitting", "")))
    return Section(plan.outline, traces)


def _place(tags: dict[str, str]) -> tuple[str, str, str]:
    return tags.get("panel", ""), tags["curve"], tags.get("setting", "")


def _check_tuning(tuning: Tuning, runs: Collection[StoredRun]) -> None:
    seeds = sorted({int(run.params.get("seed", 0)) for run in runs})
    if set(map(tuning.chooses_on, seeds)) != {True, False}:
        raise InputError(
            f"report.tuning.seeds needs some of the runs' seeds, and others left to show. "
            f"The runs have {', '.join(map(str, seeds))}."
        )
    for key in tuning.over:
        check_choice("setting", key, {key for run in runs for key in run.params})


def _groups(runs: list[StoredRun]) -> list[tuple[Outline, list[StoredRun]]]:
    """The latest launch of each size of an experiment, then all runs that belong to none."""
    latest, by_launch = {}, sorted(runs, key=lambda run: float(run.tags.get(LAUNCHED, 0)))
    for parent in by_launch:
        children = [run for run in runs if run.tags.get(PARENT) == parent.id]
        if OUTLINE in parent.tags and children:
            outline = Outline.from_json(parent.tags[OUTLINE])
            latest[outline.title] = outline, children
    # Of runs with the same settings the latest counts, and one that was refused never began.
    loose = {
        str(sorted(run.params.items())): run
        for run in by_launch
        if run.params and "curve" not in run.tags and (run.columns or PARENT in run.tags)
    }
    plots = [Plot()]
    if any("objective" in run.columns for run in loose.values()):
        plots.append(Plot("objective", reference="best"))
    others = [(Outline("Runs by problem", plots), list(loose.values()))] if loose else []
    return [*latest.values(), *others]


class _Source:
    def __init__(self, tracker: Tracker, uri: str) -> None:
        self.tracker, self.uri = tracker, uri

    def section(self, outline: Outline, runs: list[StoredRun]) -> Section:
        if outline.curves:
            places = [_place(run.tags) for run in runs]
        else:
            is_tuned = outline.tuning.varies if outline.tuning else lambda key: False
            places = placed_in_grids([run.params for run in runs], is_tuned)
        traces: list[Trace] = []
        for run, (panel, curve, setting) in zip(runs, places, strict=True):
            history, figures = self._numbers(run, {*ALWAYS_READ, *outline.needs})
            is_hidden = outline.tuning and outline.tuning.chooses_on(run.params.get("seed", 0))
            has_pictures = any(
                trace.pictures and (trace.panel, trace.setting) == (panel, setting)
                for trace in traces
            )
            pictures = {} if is_hidden or has_pictures else self._pictures(run, outline.pictures)
            found = run.tags["status"], run.params, history, pictures, setting, figures
            traces.append(Trace(panel, curve, *found, run.tags.get("splitting", "")))
        return Section(outline, traces)

    def _numbers(
        self, run: StoredRun, wanted: Collection[str]
    ) -> tuple[dict[str, Vector], dict[str, float]]:
        """Its history, and the figures of its end, which MLflow keeps at the first step."""
        names = {name: legal_name(name) for name in wanted if legal_name(name) in run.columns}
        logged = self.tracker.ask(self.uri, "history", run.id, list(names.values()))
        columns = {name: np.array(logged[stored]) for name, stored in names.items()}
        figures = {
            name: float(values[0])
            for name, values in columns.items()
            if values.size > 1 and np.isnan(values[1:]).all() and name not in ALWAYS_READ
        }
        return {name: columns[name] for name in columns.keys() - figures}, figures

    def _pictures(self, run: StoredRun, names: list[str]) -> dict[str, bytes]:
        found = {name: self.tracker.ask(self.uri, "artifact", run.id, name) for name in names}
        return {name: png for name, png in found.items() if png}
