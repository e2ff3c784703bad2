"""What a report is asked to show. `rayrbc report --help` prints the classes' docstrings."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

from rayrbc.app.config import unknown_key
from rayrbc.core.errors import InputError, check_choice, check_count, check_positive

Part = TypeVar("Part", "Plot", "Column", "Tuning")

COSTS = ("work", "passes", "iterations", "seconds")
LARGEST_INCHES = 30


class Target(NamedTuple):
    """A level that a column of the history has to reach."""

    column: str
    level: float
    sign: int = 1  # -1 if it has to rise

    @classmethod
    def of(cls, until: str, tol: float) -> "Target":
        if until == "tol":
            return cls("residual", tol)
        match = re.fullmatch(r"(.+?) *([<>])= *([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)", str(until))
        if not match:
            raise InputError(
                f"`until` is `tol`, or a condition such as `test_accuracy >= 0.9`, not {until!r}."
            )
        return cls(match[1], float(match[3]), 1 if match[2] == "<" else -1)


@dataclass(frozen=True)
class Plot:
    r"""A plot shows one column of `history.csv` against another, and again against seconds.

    By default a report plots the residual, and the objective's gap if there is an objective.
    Setting any of these keys replaces those plots. For finer curves, run with `record_every`.

    In any label, text between dollar signs is a formula if Matplotlib can draw it. It stays text if
    a space follows the first sign or precedes the second, or if a digit follows the second, as in
    `$5 to $10`. `\$` is always a dollar sign.

    Attributes:
        y: The column to plot, such as a metric of yours. The default is `residual`.
        x: The column on the horizontal axis. The default is `work`, and `iterations` counts rounds.
        reference: Plot the distance of `y` from this number. `best` stands for the lowest value
            in the panel.
        scale: `log`, the default, or `linear`. Values below zero always get a linear axis.
        label: The text on the vertical axis.
        x_label: The text on the horizontal axis.
        y_range: The ends of the vertical axis, as `[low,high]`.
        x_range: The ends of the horizontal axis, as `[low,high]`.
    """

    y: str = "residual"
    x: str = "work"
    reference: float | str | None = None
    scale: str = "log"
    label: str | None = None
    x_label: str | None = None
    y_range: list[float] | None = None
    x_range: list[float] | None = None

    def __post_init__(self) -> None:
        _check_names(y=self.y, x=self.x)
        check_choice("scale", self.scale, ("log", "linear"))
        _check_range("y_range", self.y_range, 0 if self.scale == "log" else -math.inf)
        _check_range("x_range", self.x_range, -math.inf)
        if self.reference not in (None, "best") and not isinstance(self.reference, int | float):
            raise InputError(f"A plot's reference is `best` or a number, not {self.reference!r}.")

    @property
    def needs(self) -> list[str]:
        return [self.y, self.x]


@dataclass(frozen=True)
class Column:
    """A column of the table summarises one value over the seeds.

    Write it as the name of its `y`, or with fields, as in `{y:work,until:tol,statistic:mean}`.
    A dash in a cell means that at least half of the runs missed the target, or any run under
    `mean`. `n/a` means that no run has the value. If a run failed, diverged or has not ended,
    `table.tex` says so in a further column.

    Attributes:
        y: A column of `history.csv`, or a number in `result.json`. The default is `work`.
        until: Take `y` from the first row that meets this target, instead of from the run's end.
            It is `tol`, or a condition such as `test_accuracy >= 0.9` or `distance <= 1e-6`.
        statistic: `median`, the default; `mean`, shown with the sample standard deviation; or
            `count`, the number of runs that met the target.
        digits: The number of significant digits, by default 3.
        label: The column's heading.
    """

    y: str = "work"
    until: str | None = None
    statistic: str = "median"
    digits: int = 3
    label: str | None = None

    def __post_init__(self) -> None:
        _check_names(y=self.y)
        check_choice("statistic", self.statistic, ("median", "mean", "count"))
        check_count("digits", self.digits, most=17)
        self.target(0)

    def target(self, tol: float) -> Target | None:
        return None if self.until is None else Target.of(self.until, tol)

    @property
    def needs(self) -> list[str]:
        return [self.y, *([target.column] if (target := self.target(0)) else [])]


@dataclass(frozen=True)
class Tuning:
    """Tuning chooses each method's best setting in each panel on some seeds, and shows the others.

    The setting with the fewest runs that fail, diverge or miss the target wins. Ties go to the best
    median score, and then to the setting that came nearest to the target. A note warns if the
    winner is at an end of its grid, or if `best` seems to point the wrong way.

    Attributes:
        seeds: The values of `seed` on which to choose, such as `[4,5]`.
        by: The score: a column of `history.csv`, or a number in `result.json`. Without `until`, its
            last value counts. The default is the work until the tolerance is met.
        until: Take the score where this target is first met: `tol`, or a condition such as
            `test_accuracy >= 0.9`.
        best: Whether the `lowest` score wins, which is the default, or the `highest`.
        over: The list of the keys to tune, by default all keys under `algorithm`. Runs that differ
            in other keys get separate curves. A preset always tunes its grids.
    """

    seeds: list[int] = field(default_factory=list)
    by: str | None = None
    until: str | None = None
    best: str = "lowest"
    over: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not (isinstance(self.seeds, list) and self.seeds):
            raise InputError("tuning.seeds lists the seeds that choose, such as [100,101].")
        for seed in self.seeds:
            check_count("A seed of the tuning", seed, least=0)
        check_choice("tuning.best", self.best, ("lowest", "highest"))
        _check_list("tuning.over", self.over)
        self.score.target(0)

    @property
    def score(self) -> Column:
        return Column(self.by, self.until) if self.by else Column("work", self.until or "tol")

    def chooses_on(self, seed: object) -> bool:
        return str(seed) in map(str, self.seeds)

    def varies(self, key: str) -> bool:
        return key in self.over if self.over else key.startswith("algorithm.")


@dataclass(frozen=True)
class Outline:
    """A report has plots and a table of the runs in an MLflow experiment.

    `tracking.uri` names the store, and `output` the folder, by default `reports/EXPERIMENT`.
    The runs of a preset keep its panels, curves and plots.
    The figures have no title and embed TrueType fonts, whose typeface your `matplotlibrc` chooses.
    In `table.csv`, text that a spreadsheet would take for a formula starts with an apostrophe.

    A note names the runs that lack a column or are still going on. Runs of earlier releases have no
    `work`, so they are drawn by their passes, and the legend or the axis says so.

    Attributes:
        table: The list of the table's columns, such as `[test_accuracy,seconds]`. By default it has
            the work, passes, rounds and seconds to the tolerance, and the last value of the
            residual and of each plot's `y`.
        tol: The residual that counts as the tolerance in the table. The default is the loosest
            `stop.tol` of the runs, or 1e-6 if that is 0.
        formats: The formats of the files in `figures/`: any of `pdf`, `svg` and `png`. The default
            is `[pdf,svg]`.
        inches: The width and height of those figures without the legend, by default `[3.4,2.3]`.
    """

    # Each section of a report has one. That of a preset is kept in MLflow, with its parent run.
    title: str
    plots: list[Plot]
    tol: float | None = None
    pictures: list[str] = field(default_factory=list)
    curves: list[str] = field(default_factory=list)  # labels, in the order of the legend
    table: list[Column] = field(default_factory=list)
    tuning: Tuning | None = None
    formats: list[str] = field(default_factory=lambda: ["pdf", "svg"])
    inches: list[float] = field(default_factory=lambda: [3.4, 2.3])  # a column of a journal

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_positive("The report's tol", self.tol)
        for kind in _check_list("formats", self.formats):
            check_choice("format", kind, ("pdf", "svg", "png"))
        sides = _check_list("inches", self.inches)
        fit = [isinstance(side, int | float) and 1 <= side <= LARGEST_INCHES for side in sides]
        if fit != [True, True]:
            raise InputError(f"inches is [width,height], each from 1 to {LARGEST_INCHES}.")

    @property
    def needs(self) -> list[str]:
        """The columns of the history that it names."""
        score = [self.tuning.score] if self.tuning else []
        parts: list[Plot | Column] = [*self.plots, *self.table, *score]
        return list(dict.fromkeys(column for part in parts for column in part.needs))

    @classmethod
    def of(cls, written: Mapping[str, Any]) -> "Outline":
        """From plain lists and dictionaries. A column of the table may be just its `y`."""
        plots = [_part(Plot, plot) for plot in _check_list("plots", written["plots"])]
        table = [
            Column(column) if isinstance(column, str) else _part(Column, column)
            for column in _check_list("table", written.get("table", []))
        ]
        tuning = None if written.get("tuning") is None else _part(Tuning, written["tuning"])
        return cls(**{**written, "plots": plots, "table": table, "tuning": tuning})

    def changed(self, given: Mapping[str, Any]) -> "Outline":
        """By the `report.*` keys of a command."""
        written = asdict(self) | {key: given[f"report.{key}"] for key in _given(given, _WHOLE)}
        if plot := _given(given, _names(Plot)):
            written["plots"] = [{key: given[f"report.{key}"] for key in plot}]
        for key in _given(given, _TUNING):
            change = {key.removeprefix("tuning."): given[f"report.{key}"]}
            written["tuning"] = (written["tuning"] or {}) | change
        return self.of(written)

    def to_json(self) -> str:
        """Without what is left out, since MLflow cuts long tags off."""
        written = asdict(self, dict_factory=lambda all: {k: v for k, v in all if v is not None})
        return json.dumps(written, ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str) -> "Outline":
        return cls.of(json.loads(text))


def _names(kind: Any) -> list[str]:
    return [one.name for one in fields(kind)]


def _given(given: Mapping[str, Any], keys: list[str]) -> list[str]:
    return [key for key in keys if f"report.{key}" in given]


def _part(kind: type[Part], written: Any) -> Part:
    if not isinstance(written, dict):
        raise InputError(f"Expected names with values, and found {written!r}.")
    for name in written.keys() - _names(kind):
        raise unknown_key(str(name), _names(kind))
    return kind(**written)


def _check_list(name: str, value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{name} is a list, written [...], not {value!r}.")
    return value


def _check_range(name: str, ends: Any, floor: float) -> None:
    if ends is None:
        return
    are_numbers = [isinstance(end, int | float) for end in _check_list(name, ends)] == [True] * 2
    if not (are_numbers and floor < ends[0] < ends[1] < math.inf):
        raise InputError(f"{name} is [low,high], above 0 on a logarithmic axis, not {ends}.")


def _check_names(**names: object) -> None:
    for key, name in names.items():
        if not isinstance(name, str):
            raise InputError(f"`{key}` names a column of the history, and {name!r} is no name.")


_WHOLE = ["tol", "table", "tuning", "formats", "inches"]
_TUNING = [f"tuning.{name}" for name in _names(Tuning)]
KEYS = tuple(f"report.{key}" for key in (*_names(Plot), *_WHOLE, *_TUNING))
