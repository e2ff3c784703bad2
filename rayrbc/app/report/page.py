"""Writing a report: PNG files, and one HTML page that embeds them."""

import base64
from collections import Counter
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

import rayrbc
from rayrbc.app.exits import NotSaved
from rayrbc.app.report.curves import Section, Trace, bands, reaches, time_to
from rayrbc.app.report.figures import draw_panel
from rayrbc.app.report.grouping import shared
from rayrbc.app.sweep_plan import slug


def write_report(name: str, sections: list[Section], folder: Path) -> Path:
    """Returns the page."""
    pictures: dict[str, bytes] = {}
    shown = [_section(section, pictures) for section in sections]
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    encoded = {file: base64.b64encode(png).decode() for file, png in pictures.items()}
    page = template.render(name=name, sections=shown, png=encoded, version=rayrbc.__version__)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in (pictures | {"report.html": page.encode()}).items():
            (folder / file).write_bytes(content)
    except OSError as error:
        raise NotSaved(f"The report could not be written to {folder}: {error.strerror}.") from error
    return folder / "report.html"


def _section(section: Section, pictures: dict[str, bytes]) -> dict[str, Any]:
    def keep(stem: str, png: bytes) -> str:
        file, number = f"{slug(stem)}.png", 1
        while file in pictures:
            file = f"{slug(stem)}-{(number := number + 1)}.png"
        pictures[file] = png
        return file

    panels = []
    for title, curves in section.panels.items():
        files = []
        for plot in section.outline.plots:
            by_axis = {x: bands(curves, plot, x) for x in (plot.x, "seconds")}
            if by_axis[plot.x]:
                png = draw_panel(title, plot, by_axis, section.labels)
                files.append(keep(f"{title[:50]} {plot.y}", png))
        own = next((t.pictures for traces in curves.values() for t in traces if t.pictures), {})
        files += [keep(f"{title[:50]} {Path(name).stem}", png) for name, png in own.items()]
        rows = [_row(label, traces, section.tol) for label, traces in curves.items()]
        settings = shared([trace.settings for traces in curves.values() for trace in traces])
        panels.append({"title": title, "files": files, "rows": rows, "settings": settings})
    recorded = {column for trace in section.traces for column in trace.history}
    absent = {column for plot in section.outline.plots for column in (plot.y, plot.x)} - recorded
    return {
        "title": section.outline.title,
        "tol": f"{section.tol:g}",
        "panels": panels,
        "absent": sorted(absent),
    }


def _row(label: str, traces: list[Trace], tol: float) -> dict[str, Any]:
    """A curve's line in the table."""
    times = [time_to(tol, traces, column) for column in ("passes", "iterations", "seconds")]
    lasts = [trace.history["residual"][-1] for trace in traces if "residual" in trace.history]
    statuses = Counter(trace.status for trace in traces)
    return {
        "label": label,
        "reached": f"{sum(reaches(tol, trace) for trace in traces)} of {len(traces)}",
        "times": ["–" if t is None else f"{t:,.0f}" if t >= 100 else f"{t:.3g}" for t in times],
        "last": f"{np.median(lasts):.1e}" if lasts else "–",
        "ended": ", ".join(f"{count} {status}" for status, count in statuses.items()),
    }
