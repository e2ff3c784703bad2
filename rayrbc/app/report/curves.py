"""From runs to curves: the mean and spread over seeds."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayrbc.app.report.outline import Plot
from rayrbc.app.report.section import Trace
from rayrbc.core.arrays import Vector
from rayrbc.core.curves import axis_name

MOST_POINTS = 1000
ROUNDING = 1e-12  # of a column's first value; a gap may end so far below zero


class Band(NamedTuple):
    x: Vector
    mean: Vector
    low: Vector
    high: Vector


class Chart(NamedTuple):
    """The curves of one panel, as a plot that has both its labels."""

    plot: Plot
    bands: dict[str, Band]
    by_passes: Collection[str]  # the curves that lack the `work` by which the others are drawn

    def legend(self, label: str) -> str:
        return f"{label} (by passes)" if label in self.by_passes else label


def charts(curves: dict[str, list[Trace]], plot: Plot) -> list[Chart]:
    """Against the plot's `x` and against seconds; none if no run has the columns."""
    first, timed = _chart(curves, plot), replace(plot, x="seconds", x_label=None, x_range=None)
    others = [] if plot.x == "seconds" else [_chart(curves, timed)]
    return [first, *others] if first.bands else []


def bands(curves: dict[str, list[Trace]], plot: Plot, x: str) -> dict[str, Band]:
    """The curves of one panel, without those that lack a column."""
    found = {}
    for label, traces in curves.items():
        lines = [
            (trace.history[_abscissa(trace, x)], _values(trace, plot, curves))
            for trace in traces
            if trace.history.keys() >= {_abscissa(trace, x), plot.y}
        ]
        finite = [(xs[ok], ys[ok]) for xs, ys in lines if (ok := np.isfinite(xs + ys)).any()]
        if finite:
            found[label] = _logarithmic_band(finite) if plot.scale == "log" else _band(finite)
    return found


def _chart(curves: dict[str, list[Trace]], plot: Plot) -> Chart:
    runs = [trace for traces in curves.values() for trace in traces if trace.history]
    by_passes = [trace.curve for trace in runs if _abscissa(trace, plot.x) != plot.x]
    if runs and len(by_passes) == len(runs):
        plot, by_passes = replace(plot, x="passes", x_label=None), []
    if plot.reference is None and any(_goes_below_zero(trace, plot.y) for trace in runs):
        plot = replace(plot, scale="linear")
    plot = replace(plot, label=_y_label(plot), x_label=plot.x_label or axis_name(plot.x))
    return Chart(plot, bands(curves, plot, plot.x), by_passes)


def _goes_below_zero(trace: Trace, y: str) -> bool:
    values = trace.history.get(y, np.empty(0))
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() < -ROUNDING * abs(values[0]))


def _abscissa(trace: Trace, x: str) -> str:
    """Runs of earlier releases have no `work`."""
    return "passes" if x == "work" and x not in trace.history else x


def _y_label(plot: Plot) -> str:
    name = axis_name(plot.y)
    if plot.reference == "best":
        name = f"{name} − best seen"
    elif plot.reference is not None:
        name = f"distance of {name} from {plot.reference:.8g}"
    return str(plot.label or name)


def _values(trace: Trace, plot: Plot, curves: dict[str, list[Trace]]) -> Vector:
    values = trace.history[plot.y]
    if plot.reference is None:
        return values
    if plot.reference != "best":
        return np.abs(values - float(plot.reference))
    # Generated instances have optima of their own, so only runs on the same one are rivals.
    rivals = [
        other.history[plot.y]
        for traces in curves.values()
        for other in traces
        if other.instance == trace.instance and plot.y in other.history
    ]
    seen = np.concatenate(rivals)
    return values - seen[np.isfinite(seen)].min(initial=np.inf)


def _band(lines: list[tuple[Vector, Vector]]) -> Band:
    """A run that has ended keeps its last value, so the mean does not jump when it drops out."""
    grid = np.unique(np.concatenate([xs for xs, _ in lines]))
    if grid.size > MOST_POINTS:
        grid = grid[np.linspace(0, grid.size - 1, MOST_POINTS).astype(int)]
    values = np.array([np.interp(grid, xs, ys) for xs, ys in lines])
    return Band(grid, values.mean(axis=0), values.min(axis=0), values.max(axis=0))


def _logarithmic_band(lines: list[tuple[Vector, Vector]]) -> Band:
    """With the geometric mean, since the plain one would just follow the slowest run."""
    # Zero has no place on the axis, so it is drawn as the least value that has one.
    least = min(ys[ys > 0].min(initial=np.inf) for _, ys in lines)
    floor = least if np.isfinite(least) else np.nan
    band = _band([(xs, np.log(np.maximum(ys, floor))) for xs, ys in lines])
    return Band(band.x, *np.exp(band[1:]))
