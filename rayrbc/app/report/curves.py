"""From runs to curves: the mean and spread over seeds, and the time to a tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rayrbc.app.report.outline import Outline, Plot
from rayrbc.core.arrays import Vector

DEFAULT_TOL = 1e-6
MOST_POINTS = 1000


@dataclass(frozen=True)
class Trace:
    """One run, as a report sees it."""

    panel: str
    curve: str
    status: str
    settings: dict[str, str]
    history: dict[str, Vector]  # empty if the run failed
    pictures: dict[str, bytes] = field(default_factory=dict)

    @property
    def instance(self) -> str | None:
        return self.settings.get("problem.seed")


@dataclass(frozen=True)
class Section:
    """Runs that are compared with each other."""

    outline: Outline
    traces: list[Trace]

    @property
    def tol(self) -> float:
        """One that every run set out to reach."""
        loosest = max(float(trace.settings.get("stop.tol", 0)) for trace in self.traces)
        return self.outline.tol or loosest or DEFAULT_TOL

    @property
    def labels(self) -> list[str]:
        seen = dict.fromkeys(trace.curve for trace in self.traces)
        return list(dict.fromkeys(label for label in self.outline.curves if label in seen) | seen)

    @property
    def panels(self) -> dict[str, dict[str, list[Trace]]]:
        """The runs of each curve in each panel."""
        panels: dict[str, dict[str, list[Trace]]] = {trace.panel: {} for trace in self.traces}
        labels = self.labels
        for trace in sorted(self.traces, key=lambda trace: labels.index(trace.curve)):
            panels[trace.panel].setdefault(trace.curve, []).append(trace)
        return panels


class Band(NamedTuple):
    x: Vector
    mean: Vector
    low: Vector
    high: Vector


def bands(curves: dict[str, list[Trace]], plot: Plot, x: str) -> dict[str, Band]:
    """The curves of one panel, without those that lack a column."""
    found = {}
    for label, traces in curves.items():
        lines = [
            (trace.history[x], _values(trace, plot, curves))
            for trace in traces
            if x in trace.history and plot.y in trace.history
        ]
        finite = [(xs[ok], ys[ok]) for xs, ys in lines if (ok := np.isfinite(xs + ys)).any()]
        if finite:
            found[label] = _logarithmic_band(finite) if plot.scale == "log" else _band(finite)
    return found


def time_to(tol: float, traces: Sequence[Trace], column: str) -> float | None:
    """The median of `column` where the residual first reaches `tol`; None if most never do."""
    firsts = [
        trace.history[column][np.argmax(trace.history["residual"] <= tol)]
        if reaches(tol, trace) and column in trace.history
        else np.inf
        for trace in traces
    ]
    median = float(np.median(firsts))
    return median if np.isfinite(median) else None


def reaches(tol: float, trace: Trace) -> bool:
    return "residual" in trace.history and bool(np.any(trace.history["residual"] <= tol))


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
