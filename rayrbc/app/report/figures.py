"""The pictures: one run's convergence, and a report's curves for its page and for a paper."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rayrbc.app.report.curves import Band, Chart
from rayrbc.app.report.rounding import power_of_ten
from rayrbc.core.curves import LARGEST, draw_line, dress, has_decades
from rayrbc.core.labels import for_matplotlib, length
from rayrbc.core.result import Result

HEADROOM = 1e4  # above the highest start; a diverging curve would flatten all others
AS_ESCAPED: dict[Any, Any] = {"text.usetex": False, "text.parse_math": True}
FOR_A_PAPER: dict[Any, Any] = {
    "font.size": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "pdf.fonttype": 42,  # publishers refuse Matplotlib's usual Type 3
    "svg.hashsalt": "rayrbc",
    "savefig.dpi": 300,
}
# So that the same curves give the same file.
UNDATED: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def draw_convergence(result: Result, title: str, tol: float, file: Path) -> None:
    """With fixed margins, since a sweep draws this for every run."""
    with _style({}):
        figure = Figure(figsize=(6.4, 4))
        figure.subplots_adjust(left=0.13, right=0.96, bottom=0.13, top=0.91)
        axes = figure.subplots()
        if tol:
            axes.hlines(tol, 0, 1, "grey", ":", transform=axes.get_yaxis_transform())
        result.plot(label="", ax=axes)
        axes.lines[0].set(marker="o", markevery=slice(-1, None))
        axes.set_title(f"{title}: {result.status} after {result.seconds:.3g} s", parse_math=False)
        file.write_bytes(_png(figure))


def draw_for_the_page(title: str, charts: Sequence[Chart], labels: list[str]) -> bytes:
    """The same curves against each axis, side by side."""
    with _style({}):
        figure = _figure(charts, labels, 5.5 * len(charts), 4.2)
        figure.suptitle(for_matplotlib(title, 55 * len(charts)))
        return _png(figure)


def draw_for_a_paper(
    chart: Chart, labels: list[str], size: Sequence[float], formats: Sequence[str]
) -> dict[str, bytes]:
    """One panel with no title, in each format."""
    with _style(FOR_A_PAPER):
        figure, files = _figure([chart], labels, size[0], size[1]), {}
        for kind in formats:
            figure.savefig(file := io.BytesIO(), format=kind, metadata=UNDATED.get(kind))
            figure.set_layout_engine("none")  # once is enough
            files[kind] = file.getvalue()
        return files


def _figure(charts: Sequence[Chart], labels: list[str], width: float, height: float) -> Figure:
    """The legend adds to the height. A curve's place in `labels` fixes its style."""
    figure = Figure(figsize=(width, height), layout="constrained")
    row = figure.subplots(1, len(charts), sharey=True, squeeze=False)[0]
    lines = {}
    for axes, chart in zip(row, charts, strict=True):
        for label, band in chart.bands.items():
            line = lines[label] = draw_line(axes, labels.index(label), band.x, band.mean)
            low, high = np.clip(band[2:], -LARGEST, LARGEST)
            axes.fill_between(band.x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        drawable = any(np.isfinite(band.mean).any() for band in chart.bands.values())
        plot = chart.plot
        y_label = str(plot.label) if axes is row[0] else ""
        dress(axes, str(plot.x_label), y_label, plot.scale == "log" and drawable, plot.y_range)
        if plot.x_range:
            axes.set_xlim(*plot.x_range)
    if row[0].get_yscale() == "log" and not charts[0].plot.y_range:
        _limit_height(row[0], [band for chart in charts for band in chart.bands.values()])
    _add_legend(figure, {charts[0].legend(label): line for label, line in lines.items()})
    return figure


def _add_legend(figure: Figure, lines: dict[str, Any]) -> None:
    em, handle = matplotlib.rcParams["font.size"] / 72, 7  # in inches, and in characters
    room = int(figure.get_figwidth() / (0.6 * em))
    names = [for_matplotlib(label, room - handle) for label in lines]
    widths = [handle + max(map(length, name.split("\n"))) for name in names]
    columns = max(
        count
        for count in range(1, min(len(names), 6) + 1)
        if count == 1 or sum(map(max, np.array_split(widths, count))) <= room
    )
    rows = -(-len(names) // columns)
    look: dict[str, Any] = {"ncols": columns, "columnspacing": 1.2, "frameon": False}
    figure.legend(lines.values(), names, loc="outside lower center", **look)
    breaks = sum(name.count("\n") for name in names)
    figure.set_figheight(figure.get_figheight() + 1.6 * em * (rows + breaks))


def _limit_height(axes: Axes, bands: list[Band]) -> None:
    ceiling = HEADROOM * np.nanmax([band.high[0] for band in bands])
    if axes.get_ylim()[1] > ceiling:
        axes.set_ylim(np.nanmin([band.low.min() for band in bands]) / 3, ceiling)


@contextlib.contextmanager
def _style(settings: dict[Any, Any]) -> Iterator[None]:
    """On top of the user's `matplotlibrc`."""
    logging.getLogger("fontTools").setLevel(logging.ERROR)  # it tells of each glyph that it embeds
    with matplotlib.rc_context(AS_ESCAPED | settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the names as text
        yield


def _png(figure: Figure) -> bytes:
    for axes in filter(has_decades, figure.axes):
        # Plain text is drawn much faster than Matplotlib's formulas.
        axes.yaxis.set_major_formatter(lambda value, _: power_of_ten(round(np.log10(value))))
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    return picture.getvalue()
