"""Writing a report: one HTML page that embeds its pictures, and the files for a paper."""

import base64
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

import rayrbc
from rayrbc.app import console
from rayrbc.app.exits import NotSaved
from rayrbc.app.report.curves import charts
from rayrbc.app.report.figures import draw_for_a_paper, draw_for_the_page
from rayrbc.app.report.gaps import gaps
from rayrbc.app.report.grouping import shared
from rayrbc.app.report.section import Section, Trace
from rayrbc.app.report.tables import Table, trials_as_csv
from rayrbc.app.report.tuning import tuned
from rayrbc.app.sweep_plan import slug


class _Files(dict[str, bytes]):
    def add(self, stem: str, by_suffix: Mapping[str, bytes | str], folder: str = "") -> list[str]:
        """Under a name that is still free, also where the case of letters does not count."""
        stem, taken = folder + slug(stem), {file.rpartition(".")[0].lower() for file in self}
        stems = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        stem = next(stem for stem in stems if stem.lower() not in taken)
        added = {f"{stem}.{suffix}": _encoded(content) for suffix, content in by_suffix.items()}
        self.update(added)
        return list(added)


def write_report(name: str, sections: list[Section], folder: Path) -> None:
    """And say where it is, with its notes."""
    files = _Files()
    shown = [_section(section, files) for section in sections]
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(
        name=name,
        sections=shown,
        embedded=lambda file: base64.b64encode(files[file]).decode(),
        version=rayrbc.__version__,
    )
    try:
        for file, content in (files | {"report.html": _encoded(page)}).items():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / file).write_bytes(content)
    except OSError as error:
        raise NotSaved(f"The report could not be written to {folder}: {error.strerror}.") from error
    for note in (note for section in shown for note in section["notes"]):
        console.say(f"Note:    {note}")
    console.say(f"Report:  {console.short(folder / 'report.html')}")


def _section(all_runs: Section, files: _Files) -> dict[str, Any]:
    section, trials, notes = tuned(all_runs)
    shown = {"outline": section.outline, "notes": [*gaps(section), *notes]}
    if not section.traces:
        return shown
    table = Table(section)
    links = files.add("table", {"csv": table.as_csv(), "tex": table.as_latex()})
    links += files.add("tuning", {"csv": trials_as_csv(trials)}) if trials else []
    panels = [_panel(section, *panel, files) for panel in section.panels.items()]
    return shown | {"table": table, "links": links, "panels": panels}


def _panel(
    section: Section, title: str, curves: dict[str, list[Trace]], files: _Files
) -> dict[str, Any]:
    outline, labels, pictures, links = section.outline, section.labels, [], []
    for plot in outline.plots:
        stem = f"{title[:50]} {plot.y}"
        if drawn := charts(curves, plot):
            pictures += files.add(stem, {"png": draw_for_the_page(title, drawn, labels)})
        for chart in drawn if outline.formats else []:
            figure = draw_for_a_paper(chart, labels, outline.inches, outline.formats)
            links += files.add(f"{stem} {chart.plot.x}", figure, "figures/")
    traces = [trace for traces in curves.values() for trace in traces]
    for name, png in next((trace.pictures for trace in traces if trace.pictures), {}).items():
        pictures += files.add(f"{title[:50]} {Path(name).stem}", {"png": png})
    settings = shared([trace.settings for trace in traces])
    return {"title": title, "pictures": pictures, "links": links, "settings": settings}


def _encoded(content: bytes | str) -> bytes:
    return content.encode(errors="backslashreplace") if isinstance(content, str) else content
