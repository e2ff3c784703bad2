"""What a report has to say about runs that lack a column, measure unalike or have not ended."""

from collections.abc import Callable, Iterator

from rayrbc.app.report.section import Section, Trace, titled
from rayrbc.core.errors import suggestion


def gaps(section: Section) -> Iterator[str]:
    outline, recorded = section.outline, section.recorded
    if running := _runs(section, lambda trace: trace.status == "running"):
        yield f"{running} have not ended, and are shown as far as they have come."
    if "residual" in outline.needs or not outline.table:
        yield from _unlike_residuals(section)
    plotted = {column for plot in outline.plots for column in plot.needs}
    for column in outline.needs:
        at_the_end_will_do = column not in plotted and all(
            one.until is None for one in outline.table if column in one.needs
        )
        if not (lacking := _lacking(section, column, at_the_end_will_do)):
            continue
        if column == "work":
            who = "No run has" if column not in recorded else f"{lacking} have not"
            yield f"{who} recorded work. Passes stand in, and leave out such work as Newton steps."
        elif column not in recorded:
            yield f"No run has recorded {column}. {suggestion(column, recorded)}".strip()
        else:
            yield f"{lacking} have no history of {column}, and are left out where it is needed."


def _unlike_residuals(section: Section) -> Iterator[str]:
    for panel, curves in section.panels.items():
        runs = [trace for traces in curves.values() for trace in traces if trace.splitting]
        shown = {trace.splitting: titled(panel, trace.curve) for trace in runs}
        if len(shown) > 1 and len({trace.curve for trace in runs}) > 1:
            which = " and ".join(f"{name} in “{curve}”" for name, curve in shown.items())
            yield f"The residuals are of different splittings, {which}. Compare by a metric."


def _lacking(section: Section, column: str, at_the_end_will_do: bool) -> str:
    """A run that failed has no columns at all, and the table says so."""

    def lacks(trace: Trace) -> bool:
        has_it = column in trace.history or (at_the_end_will_do and column in trace.figures)
        return bool(trace.history) and not has_it

    return _runs(section, lacks)


def _runs(section: Section, counts: Callable[[Trace], bool]) -> str:
    return " and ".join(
        f"{count} of {len(traces)} runs of “{titled(panel, curve)}”"
        for panel, curves in section.panels.items()
        for curve, traces in curves.items()
        if (count := sum(map(counts, traces)))
    )
