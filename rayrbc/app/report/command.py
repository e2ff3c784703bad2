"""`rayrbc report`, from the MLflow store; and an experiment's own report, from its folders."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rayrbc.app import console
from rayrbc.app.config import unknown_key
from rayrbc.app.overrides import parse
from rayrbc.app.paths import absolute
from rayrbc.app.report.curves import Section, Trace
from rayrbc.app.report.grouping import placed
from rayrbc.app.report.outline import Outline, Plot
from rayrbc.app.report.page import write_report
from rayrbc.app.sweep_plan import SweepPlan, slug
from rayrbc.app.tracking.log import params_of
from rayrbc.app.tracking.records import LAUNCHED, OUTLINE, PARENT, StoredRun
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.app.tracking.uri import existing_store
from rayrbc.core.errors import InputError, check_choice

PLOT_KEYS = {f"report.{name}": name for name in Plot.__dataclass_fields__}
KEYS = (*PLOT_KEYS, "report.tol", "output", "tracking.uri")
TABLE_COLUMNS = ("iterations", "passes", "seconds", "residual")


def report(arguments: Sequence[str], tracker: Tracker) -> int:
    if not arguments or arguments[0].partition("=")[0] in KEYS:
        raise InputError("Name the experiment, as in `rayrbc report rayrbc`.")
    name, *rest = arguments
    given = {key: value for key, value, _ in parse(rest)}
    for key in given.keys() - set(KEYS):
        raise unknown_key(key, KEYS)
    chosen = {field: given[key] for key, field in PLOT_KEYS.items() if key in given}
    plots = [Plot(**chosen)] if chosen else []

    source = _Source(tracker, existing_store(given.get("tracking.uri")))
    if remark := tracker.ask(source.uri, "location")[1]:
        console.say(f"Note:    {remark}")
    check_choice("experiment", name, tracker.ask(source.uri, "experiments"))
    runs = tracker.ask(source.uri, "runs", name)
    if not (groups := _groups(runs)):
        raise InputError(f"The experiment {name!r} has no runs of rayrbc.")
    for column in (column for plot in plots for column in (plot.y, plot.x)):
        check_choice("column", column, {column for run in runs for column in run.columns})
    sections = []
    for outline, members in groups:
        tol = given.get("report.tol", outline.tol)
        outline = replace(outline, plots=plots or outline.plots, tol=tol)
        sections.append(source.section(outline, members))
    folder = absolute(given.get("output") or Path("reports", slug(name)))
    console.say(f"Report:  {console.short(write_report(name, sections, folder))}")
    return 0


def report_experiment(plan: SweepPlan) -> None:
    """It needs no store, so that the report is there even if MLflow is not."""
    assert plan.outline is not None
    traces = []
    for member in plan.members:
        folder = plan.folder_for(member)
        record = folder.record()
        params = params_of(folder.config() if record else member.config)
        files = [folder.path / name for name in plan.outline.pictures]
        pictures = {file.name: file.read_bytes() for file in files if file.exists()}
        status, history = (record["status"], folder.history()) if record else ("failed", {})
        place = member.tags["panel"], member.tags["curve"]
        traces.append(Trace(*place, status, params, history, pictures))
    name = plan.members[0].config["tracking"]["experiment"]
    page = write_report(name, [Section(plan.outline, traces)], plan.folder / "report")
    console.say(f"Report:  {console.short(page)}")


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
            places = [(run.tags.get("panel", ""), run.tags["curve"]) for run in runs]
        else:
            places = placed([run.params for run in runs])
        wanted = {
            *TABLE_COLUMNS,
            *(column for plot in outline.plots for column in (plot.x, plot.y)),
        }
        traces: list[Trace] = []
        for run, place in zip(runs, places, strict=True):
            columns = self.tracker.ask(self.uri, "history", run.id, list(wanted & set(run.columns)))
            history = {name: np.array(values) for name, values in columns.items()}
            has_pictures = any(trace.pictures and trace.panel == place[0] for trace in traces)
            pictures = {} if has_pictures else self._pictures(run, outline.pictures)
            traces.append(Trace(*place, run.tags["status"], run.params, history, pictures))
        return Section(outline, traces)

    def _pictures(self, run: StoredRun, names: list[str]) -> dict[str, bytes]:
        found = {name: self.tracker.ask(self.uri, "artifact", run.id, name) for name in names}
        return {name: png for name, png in found.items() if png}
