"""The pictures: one run's convergence, and a report's curves."""

import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from rayrbc.app.report.curves import Band
from rayrbc.app.report.outline import Plot
from rayrbc.core.result import Result

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
DASHES = ("-", "--", "-.", (0, (3, 1)))
AXIS_NAMES = {"iterations": "rounds"}
HEADROOM = 1e4  # above the highest start; a diverging curve would flatten all others


def draw_convergence(result: Result, title: str, tol: float, file: Path) -> None:
    """With fixed margins and one axes, since a sweep draws this for every run."""
    figure = Figure(figsize=(6.4, 4))
    figure.subplots_adjust(left=0.13, right=0.96, bottom=0.13, top=0.91)
    axes = figure.subplots()
    residual = result.history["residual"]
    drawable = np.where((residual > 0) & (residual < 1e100), residual, np.nan)
    axes.plot(result.history["passes"], drawable, color=COLOURS[0], marker="o", markevery=[-1])
    if tol:
        axes.axhline(tol, color="grey", linestyle=":")
    _dress(axes, "passes", "relative residual", bool(tol or np.isfinite(drawable).any()))
    axes.set_title(f"{title}: {result.status} after {result.seconds:.3g} s", parse_math=False)
    file.write_bytes(_png(figure))


def draw_panel(
    title: str, plot: Plot, by_axis: dict[str, dict[str, Band]], labels: list[str]
) -> bytes:
    """The same curves against each axis. A curve's place in `labels` fixes its style."""
    figure = Figure(figsize=(5.5 * len(by_axis), 4.4), layout="constrained")
    row = figure.subplots(1, len(by_axis), sharey=True, squeeze=False)[0]
    lines = {}
    for axes, (x, bands) in zip(row, by_axis.items(), strict=True):
        for label, band in bands.items():
            number = labels.index(label)
            colour, dash = COLOURS[number % len(COLOURS)], DASHES[number % len(DASHES)]
            mean, low, high = (np.clip(values, -1e100, 1e100) for values in band[1:])
            marker = "o" if band.x.size == 1 else None
            [lines[label]] = axes.plot(band.x, mean, color=colour, linestyle=dash, marker=marker)
            axes.fill_between(band.x, low, high, color=colour, alpha=0.15, linewidth=0)
        drawable = any(np.isfinite(band.mean).any() for band in bands.values())
        _dress(axes, x, plot.title if axes is row[0] else "", plot.scale == "log" and drawable)
    if row[0].get_yscale() == "log":
        _limit_height(row[0], [band for bands in by_axis.values() for band in bands.values()])
    figure.suptitle(textwrap.fill(title, 110), parse_math=False)
    names = [textwrap.fill(label, 110) for label in lines]
    columns = max(1, min(5, 50 * len(by_axis) // (max(map(len, names)) + 6)))
    legend = figure.legend(
        lines.values(), names, loc="outside lower center", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.set_figheight(4.2 + 0.22 * -(-len(names) // columns))
    return _png(figure)


def _limit_height(axes: Any, bands: list[Band]) -> None:
    ceiling = HEADROOM * np.nanmax([band.high[0] for band in bands])
    if axes.get_ylim()[1] > ceiling:
        axes.set_ylim(np.nanmin([band.low.min() for band in bands]) / 3, ceiling)


def _dress(axes: Any, x: str, y: str, logarithmic: bool) -> None:
    axes.set_xlabel(AXIS_NAMES.get(x, x.replace("_", " ")), parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.grid(color="#e6e6e6")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if logarithmic:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        if high > 100 * low:
            axes.yaxis.set_major_formatter(_power_of_ten)
            axes.minorticks_off()
        else:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:.6g}")
            axes.yaxis.set_minor_formatter(NullFormatter())


def _power_of_ten(value: float, position: int) -> str:
    """In plain text, which is drawn much faster than Matplotlib's formulas."""
    return "10" + f"{np.log10(value):.0f}".translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the names as text
        figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()
