"""Curves on Matplotlib's axes, drawn alike for one result and for a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import check_choice
from rayrbc.core.labels import for_matplotlib

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
DASHES = ("-", "--", "-.", (0, (1, 1)))
LARGEST = 1e100  # Matplotlib's ticks overflow near the largest float
AXIS_NAMES = {"iterations": "rounds", "residual": "relative residual", "work": "work (full passes)"}


def axis_name(column: str) -> str:
    is_words = column.isidentifier() and not column.startswith("_")
    return AXIS_NAMES.get(column, column.replace("_", " ") if is_words else column)


def plot_history(
    history: Mapping[str, Vector], y: str, x: str | None, label: str, axes: Axes | None
) -> Figure:
    """One more run on these axes, or on new ones; by default against `work`."""
    x = x or ("work" if "work" in history else "passes")
    check_choice("column", y, history)
    check_choice("column", x, history)
    if axes is None:
        from matplotlib import pyplot  # whose figures a notebook and `pyplot.show` display

        axes = pyplot.subplots(layout="constrained")[1]
    shown = np.isfinite(history[x]) & (np.abs(history[y]) < LARGEST)
    xs, ys = history[x][shown], history[y][shown]
    positive = ys > 0
    spans_decades = positive.any() and ys.min() >= 0 and ys.max() > 100 * ys[positive].min()
    logarithmic = spans_decades or (y == "residual" and positive.any())
    if logarithmic:
        xs, ys = xs[positive], ys[positive]
    draw_line(axes, len(axes.lines), xs, ys, label=for_matplotlib(label))
    dress(axes, axis_name(x), axis_name(y), bool(logarithmic) or axes.get_yscale() == "log")
    if label:
        axes.legend(frameon=False)
    return axes.figure.figure  # the whole, if these axes are in a subfigure


def draw_line(axes: Axes, number: int, x: Vector, y: Vector, **style: Any) -> Line2D:
    """Its `number` fixes its colour and dashes."""
    colour, dash = COLOURS[number % len(COLOURS)], DASHES[number % len(DASHES)]
    style = {"color": colour, "linestyle": dash, "marker": "o" if x.size == 1 else None} | style
    return axes.plot(x, np.clip(y, -LARGEST, LARGEST), **style)[0]


def dress(
    axes: Axes,
    x_label: str,
    y_label: str,
    logarithmic: bool,
    y_range: Sequence[float] | None = None,
) -> None:
    axes.set_xlabel(for_matplotlib(x_label))
    axes.set_ylabel(for_matplotlib(y_label, 36))
    axes.locator_params("x", nbins=5)  # more would overlap, with counts of five digits
    axes.grid(color="#e6e6e6")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if logarithmic:
        axes.set_yscale("log")
    if y_range:
        axes.set_ylim(*y_range)
    if logarithmic:
        if has_decades(axes):
            axes.minorticks_off()
        else:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:.6g}")
            axes.yaxis.set_minor_formatter(NullFormatter())


def has_decades(axes: Axes) -> bool:
    """Whether powers of ten are enough to mark its vertical axis."""
    low, high = axes.get_ylim()
    return axes.get_yscale() == "log" and high > 100 * low
