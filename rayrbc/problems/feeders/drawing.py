"""A drawing of a feeder with its prices, flows and congested lines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rayrbc.core.result import Result
from rayrbc.problems.feeders.layout import single_line_layout
from rayrbc.problems.feeders.network import Feeder
from rayrbc.problems.feeders.public_view import CONGESTED
from rayrbc.problems.feeders.scenario import Scenario

FEW_BUSES = 90  # up to here, every bus shows its number and its price
LINE, REVERSE, FULL, INK = "#8a9099", "#1b9e77", "#d62728", "#222222"
LARGEST_SIDE = 40.0  # inches
ROUGH = 1e-5  # a residual at which the digits shown may be wrong


def draw_feeder(scenario: Scenario, result: Result) -> Figure:
    """A panel for each period or, if there are many, for those whose prices differ most."""
    feeder, prices = scenario.feeder, result.solution["active_price"]
    columns, rows = single_line_layout(feeder)
    detailed = len(feeder) <= FEW_BUSES
    periods = np.sort(np.argsort(-np.ptp(prices, axis=0), kind="stable")[: 4 if detailed else 2])
    step_x, step_y = (0.72, 0.6) if detailed else (0.34, 0.125)
    width = max(step_x * (columns.max() + 1) + 1.5, 7.0)
    height = max(step_y * (rows.max() + 1) + 0.5, 1.8)
    down, across = (len(periods), 1) if width > height else (1, len(periods))
    size = np.minimum([across * width, down * height + 0.8], LARGEST_SIDE)
    figure = Figure(figsize=tuple(size), dpi=100, layout="constrained")
    for axes, period in zip(
        figure.subplots(down, across, squeeze=False).flat, periods, strict=True
    ):
        names = ("active_price", "active_flow", "loading", "voltage", "loss")
        state = {name: result.solution[name][:, period] for name in names}
        _lines(axes, feeder, columns, rows, state, detailed)
        dots = _buses(axes, feeder, columns, rows, state["active_price"], detailed)
        bar = figure.colorbar(dots, ax=axes, shrink=min(0.9, 3.5 / height), aspect=18, pad=0.01)
        bar.set_label("price per MWh")
        bar.ax.ticklabel_format(useOffset=False)
        voltages = f"voltages {state['voltage'].min():.3f} to {state['voltage'].max():.3f} p.u."
        title = f"Period {period}: losses {1000 * state['loss'].sum():,.1f} kW, {voltages}"
        axes.set_title(title, loc="left", fontsize=10)
        axes.set(xlim=(-0.6, columns.max() + 0.9), ylim=(rows.max() + 0.7, -0.7))
        axes.set_axis_off()
    remark, warns = _remark(result)
    figure.suptitle(f"Active power prices{remark}", color=FULL if warns else INK)
    keys = [
        Line2D([], [], color=INK, marker="s", linestyle="", fillstyle="none", label="substation"),
        Line2D([], [], color=LINE, linewidth=2.5, label="flow away from it"),
        Line2D([], [], color=REVERSE, linewidth=2.5, label="flow toward it"),
        Line2D([], [], color=FULL, linewidth=2.5, dashes=(2, 1), label="congested"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _remark(result: Result) -> tuple[str, bool]:
    """What the title should add, and whether that is a warning."""
    if result.status in ("infeasible", "diverged"):
        return f" (not a solution: {result.status})", True
    if not result.summary["relaxation_tight"] and result.status == "stalled":
        return " (not a solution: the relaxation is not tight)", True
    if not result.converged:
        remark = f" after {result.iterations:,} rounds, at a residual of {result.residual:.0e}"
        return remark, result.residual > ROUGH or not result.summary["relaxation_tight"]
    return "", False


def _lines(
    axes: Axes, feeder: Feeder, columns: Any, rows: Any, state: dict[str, Any], detailed: bool
) -> None:
    """A line's width follows its flow."""
    buses = feeder.lines
    x, y, parent_x, parent_y = (
        v[at] for at in (buses, feeder.parents[buses]) for v in (columns, rows)
    )
    flows, full = state["active_flow"][buses], state["loading"][buses] >= CONGESTED
    largest = abs(flows).max(initial=1e-12)
    colours = np.where(full, FULL, np.where(flows < -1e-6 * largest, REVERSE, LINE))
    widths = np.maximum(0.8 + 3 * np.sqrt(abs(flows) / largest), 2.5 * full)
    paths = np.stack([parent_x, parent_y, parent_x, y, x, y], axis=1).reshape(-1, 3, 2)
    for chosen, style in ((~full, "solid"), (full, (0, (2, 1)))):
        if chosen.any():
            looks: Any = {"colors": colours[chosen], "linewidths": widths[chosen]}
            axes.add_collection(LineCollection(list(paths[chosen]), linestyles=[style], **looks))
    for marker, chosen in ((">", flows > 1e-6 * largest), ("<", flows < -1e-6 * largest)):
        if detailed and chosen.any():
            axes.scatter(x[chosen] - 0.5, y[chosen], 60, colours[chosen], marker=marker, zorder=2)


def _buses(axes: Axes, feeder: Feeder, columns: Any, rows: Any, prices: Any, detailed: bool) -> Any:
    least_range = 1e-3 * abs(prices).max() + 1e-9  # or rounding would look like a pattern
    looks: Any = {"cmap": "plasma", "zorder": 3, "edgecolors": INK, "linewidths": 0.4}
    looks |= {"vmin": prices.min(), "vmax": max(prices.max(), prices.min() + least_range)}
    dots = axes.scatter(columns, rows, 290 if detailed else 30, prices, **looks)
    roots = feeder.roots
    size = 380 if detailed else 130
    axes.scatter(columns[roots], rows[roots], size, prices[roots], marker="s", **looks)
    digits = int(np.clip(3 - np.floor(np.log10(abs(prices).max() + 1e-9)), 0, 6))
    shades = np.asarray(dots.norm(prices))
    for bus in range(len(feeder)) if detailed else np.setdiff1d(feeder.lines, feeder.parents):
        place, number = (columns[bus], rows[bus]), str(feeder.numbers[bus])
        if detailed:
            ink = "white" if shades[bus] < 0.55 else INK
            axes.annotate(number, place, ha="center", va="center_baseline", color=ink, fontsize=8)
            _beside(axes, f"{prices[bus]:z.{digits}f}", place, (3, 12.5), "baseline", 8)
        else:  # the ends of the laterals are enough to find one's way
            _beside(axes, number, place, (4, 0), "center_baseline", 6)
    return dots


def _beside(axes: Axes, text: str, place: Any, offset: Any, level: str, size: int) -> None:
    axes.annotate(
        text, place, offset, textcoords="offset points", va=level, fontsize=size, color=INK
    )
