"""Runs as a report sees them, and the groups in which they are compared."""

import math
from dataclasses import dataclass, field

import numpy as np

from rayrbc.app.report.outline import Outline, Target
from rayrbc.core.arrays import Vector

DEFAULT_TOL = 1e-6


@dataclass(frozen=True)
class Trace:
    """One run."""

    panel: str
    curve: str
    status: str
    settings: dict[str, str]
    history: dict[str, Vector]  # empty if the run failed
    pictures: dict[str, bytes] = field(default_factory=dict)
    setting: str = ""  # its point in the curve's grid, such as `step=0.1`
    figures: dict[str, float] = field(default_factory=dict)  # known only at its end
    splitting: str = ""  # whose residual it shows, on an equation with a proximal map

    def __post_init__(self) -> None:
        """A column without numbers is none, nor is `work` that an earlier release left out."""
        for name, values in list(self.history.items()):
            if (np.any if name == "work" else np.all)(np.isnan(values)):
                del self.history[name]

    @property
    def instance(self) -> str | None:
        return self.settings.get("problem.seed")

    @property
    def seed(self) -> str:
        return self.settings.get("seed", "0")

    @property
    def is_cut_short(self) -> bool:
        return self.status in ("failed", "diverged", "interrupted", "killed", "running")

    def value(self, column: str, target: Target | None = None) -> float:
        """Its last, or that at the target. Infinite if it falls short, and NaN if it has none."""
        if target is None:
            known = _finite(self.history.get(column, np.empty(0)))
            return float(known[-1]) if known.size else self.figures.get(column, math.nan)
        if self.history and not self.history.keys() >= {column, target.column}:
            return math.nan
        values = self.history.get(target.column, np.empty(0))
        if not (rows := np.flatnonzero(target.sign * values <= target.sign * target.level)).size:
            return math.inf
        known = _finite(self.history[column][rows[0] :])
        return float(known[0]) if known.size else math.nan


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

    @property
    def recorded(self) -> set[str]:
        return {name for trace in self.traces for name in (*trace.history, *trace.figures)}


def titled(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _finite(values: Vector) -> Vector:
    return values[np.isfinite(values)]
