"""A section's table, with a row for each curve, and its forms as CSV and as LaTeX."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from rayrbc.app.report.outline import COSTS, Column
from rayrbc.app.report.rounding import level, rounded, shortened
from rayrbc.app.report.section import Section, Trace
from rayrbc.app.report.tuning import Trial
from rayrbc.core.csv_tables import table_text
from rayrbc.core.curves import axis_name
from rayrbc.core.labels import for_latex

NAMES = {"work": "work", "residual": "residual"}  # shorter than on an axis


class Cell(NamedTuple):
    text: str
    value: float | None = None
    deviation: float | None = None


class Row(NamedTuple):
    label: str
    setting: str
    cells: list[Cell]
    traces: list[Trace]

    @property
    def ended(self) -> str:
        statuses = Counter(trace.status for trace in self.traces)
        return ", ".join(f"{count} {status}" for status, count in statuses.items())


class Table:
    """By default, the costs to the tolerance and the last value of all that is plotted."""

    def __init__(self, section: Section) -> None:
        self._tol, self.columns = section.tol, section.outline.table or _usual_columns(section)
        self.panels = {
            title: [self._row(label, traces) for label, traces in curves.items()]
            for title, curves in section.panels.items()
        }
        self.is_tuned = any(trace.setting for trace in section.traces)
        self._some_are_cut_short = any(trace.is_cut_short for trace in section.traces)

    @property
    def names(self) -> list[str]:
        return [str(column.label or _name(column)) for column in self.columns]

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Where the values are taken, and for how many columns in a row."""
        return [(text, len(list(run))) for text, run in groupby(map(self._span, self.columns))]

    def as_csv(self) -> str:
        """With all digits. A cell is empty where the page has a dash or no value."""
        header = ["panel", "curve", "setting", "runs"]
        for column in self.columns:
            name = "runs" if column.statistic == "count" else f"{column.statistic} {column.y}"
            until = f"residual <= {self._tol:g}" if column.until == "tol" else column.until
            name += f" until {until}" if until else " at the end"
            header += [name, f"sd of {name[5:]}"] if column.statistic == "mean" else [name]
        rows = [
            [title, row.label, row.traces[0].setting, len(row.traces), *self._cells_in_csv(row)]
            for title, rows in self.panels.items()
            for row in rows
        ]
        return table_text([*header, "ended as"], rows)

    def as_latex(self) -> str:
        """A bare `tabular`, for the user's own `table` and caption."""
        left = ["", "setting"] if self.is_tuned else [""]
        right = ["ended as"] if self._some_are_cut_short else []
        names = [*left, *self.names, *right]
        spans, rules, done = [""] * len(left), "", len(left)
        for text, width in self.spans:
            spans.append(rf"\multicolumn{{{width}}}{{c}}{{{for_latex(text)}}}")
            rules += rf"\cmidrule(lr){{{done + 1}-{(done := done + width)}}}"
        lines = [
            r"% Needs \usepackage{booktabs}, and amsmath and amssymb for some formulas.",
            rf"\begin{{tabular}}{{{'l' * len(left)}{'r' * len(self.columns)}{'l' * len(right)}}}",
            r"\toprule",
            " & ".join(spans) + r" \\",
            rules,
            _latex_row(names),
        ]
        for title, rows in self.panels.items():
            lines.append(r"\midrule")
            if len(self.panels) > 1:
                lines.append(
                    rf"\multicolumn{{{len(names)}}}{{l}}{{\emph{{{for_latex(title)}}}}} \\"
                )
            for row in rows:
                first, last = [row.label, row.setting][: len(left)], [row.ended][: len(right)]
                lines.append(_latex_row([*first, *(cell.text for cell in row.cells), *last]))
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

    def _row(self, label: str, traces: list[Trace]) -> Row:
        cells = [_cell(column, self._tol, traces) for column in self.columns]
        return Row(label, shortened(traces[0].setting), cells, traces)

    def _span(self, column: Column) -> str:
        if not (target := column.target(self._tol)):
            return "at the end"
        name, sign = _name(Column(target.column)), "≤" if target.sign > 0 else "≥"
        return f"until {name} {sign} {level(target.level)}"

    def _cells_in_csv(self, row: Row) -> list[object]:
        numbers = [
            number
            for column, cell in zip(self.columns, row.cells, strict=True)
            for number in (cell[1:] if column.statistic == "mean" else cell[1:2])
        ]
        return [*numbers, row.ended]


def trials_as_csv(trials: Sequence[Trial]) -> str:
    rows = [
        [traces[0].panel, traces[0].curve, setting, len(traces), failures, _known(score)]
        for setting, traces, failures, score in trials
    ]
    return table_text(["panel", "curve", "setting", "runs", "failed or fell short", "score"], rows)


def _usual_columns(section: Section) -> list[Column]:
    ends = dict.fromkeys(["residual", *(plot.y for plot in section.outline.plots)])
    columns = [*(Column(cost, "tol") for cost in COSTS), *map(Column, ends)]
    recorded = section.recorded
    return [Column("passes", "tol", "count"), *(one for one in columns if one.y in recorded)]


def _cell(column: Column, tol: float, traces: list[Trace]) -> Cell:
    target = column.target(tol)
    y = target.column if target and column.statistic == "count" else column.y
    values = np.array([trace.value(y, target) for trace in traces])
    if not (values := values[~np.isnan(values)]).size:
        return Cell("n/a")
    if column.statistic == "count":
        count = int(np.isfinite(values).sum())
        return Cell(f"{count} of {len(traces)}", count)
    with np.errstate(all="ignore"):  # some have fallen short, or blown up
        is_mean = column.statistic == "mean"
        value = float(np.mean(values) if is_mean else np.median(values))
        deviation = _known(float(np.std(values, ddof=1))) if is_mean and values.size > 1 else None
    return Cell(rounded(value, column.digits, deviation), _known(value), deviation)


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _name(column: Column) -> str:
    return "runs" if column.statistic == "count" else NAMES.get(column.y) or axis_name(column.y)


def _latex_row(cells: list[str]) -> str:
    return " & ".join(map(for_latex, cells)) + r" \\"
