"""`rayrbc experiment=NAME`: from a preset's file to the plan of a sweep."""

import math
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from rayrbc.app.catalog import Catalog, Config, read_yaml
from rayrbc.app.composer import Composer
from rayrbc.app.config import unknown_key
from rayrbc.app.overrides import (
    Override,
    as_typed,
    check_runs,
    combinations,
    decoded,
    parse,
    parse_sweep,
)
from rayrbc.app.paths import absolute
from rayrbc.app.report.outline import KEYS as REPORT_KEYS
from rayrbc.app.report.outline import Outline, Tuning
from rayrbc.app.report.section import titled
from rayrbc.app.sweep_plan import Member, SweepPlan, label, swept_keys
from rayrbc.core.errors import InputError, check_choice, check_count

KEYS = ("experiment", "experiment.size", "experiment.seeds", "experiment.data", *REPORT_KEYS)
OF_THE_REPORT = ("plots", "tol", "pictures", "table", "tuning", "formats", "inches")
FIELDS: Config = {
    "overrides": "",
    "seeds": 1,
    "panels": {"": ""},
    "curves": {},
    "datasets": {},
    "plots": [{}],
    "tol": None,
}

Axes: TypeAlias = Sequence[Sequence[Override]]


class MissingData(InputError):
    """An experiment needs a data set that is not there."""


def names_a_preset(catalog: Catalog, arguments: Sequence[str]) -> bool:
    """An experiment in Hydra's style, with a package or a defaults list, is an option like any."""
    words = [word for word in arguments if word.lstrip("+").startswith("experiment=")]
    names = [one.value for axis in parse_sweep(words, catalog) for one in axis]
    files = catalog.files("experiment")
    return any(
        _is_a_preset(files[name]) if name in files else "/" not in name
        for name in map(str, filter(None, names))
    )


def _is_a_preset(file: Path) -> bool:
    has_package = re.search(rb"^\s*#\s*@package", file.read_bytes(), re.MULTILINE)
    return not has_package and "defaults" not in read_yaml(file)


def experiment(catalog: Catalog, arguments: Sequence[str], base: Config | None) -> SweepPlan:
    composer = Composer(catalog, base)
    own = [word for word in arguments if re.match(r"(\+*experiment|report)[.=]", word)]
    choice = {key: value for key, value, _ in parse(own)}
    for key in choice.keys() - set(KEYS):
        raise unknown_key(key, KEYS)
    name, size = str(choice["experiment"]), choice.get("experiment.size", "paper")
    check_choice("experiment.size", size, ("paper", "quick"))
    data = absolute(choice.get("experiment.data") or os.environ.get("RAYRBC_DATA") or "data")
    preset = Preset(catalog.file("experiment", name), size == "quick", data)
    seeds = choice.get("experiment.seeds", preset.fields["seeds"])
    check_count("experiment.seeds", seeds)
    heading = catalog.description("experiment", name) or name
    outline = preset.outline(heading + (size == "quick") * " (quick size)").changed(choice)

    others = [word for word in arguments if word not in own]
    axes = parse_sweep([f"seed=range({seeds})", *others], catalog)
    named = [Override("tracking.experiment", name)]
    curves = [
        (panel, curve, [named, *preset.axes(words, axes, catalog)])
        for panel, curve, words in preset.variants()
    ]
    check_runs(sum(math.prod(map(len, [*grid, *axes])) for _, _, grid in curves))
    members = [one for curve in curves for one in _members(composer, *curve, axes, outline.tuning)]
    if composer.launch([one.word() for one in members[0].overrides])[1]:
        raise InputError(
            "hydra.sweeper.params does not apply to a preset. Type its values instead."
        )
    # Runs on the same instance follow each other, so that it is read or generated once.
    order = {str(member.config["problem"]): 0 for member in members}
    rank = {problem: number for number, problem in enumerate(order)}
    members.sort(key=lambda member: rank[str(member.config["problem"])])
    return SweepPlan(f"{name}, {size} size", members, outline)


def _members(
    composer: Composer, panel: str, curve: str, grid: Axes, typed: Axes, tuning: Tuning | None
) -> Iterator[Member]:
    """The runs of one curve. Values that the command sweeps each make a curve of their own."""
    swept, tuned = [key for key in swept_keys(typed) if key != "seed"], swept_keys(grid)
    seeds, *others = typed
    if tuning and (both := [one.value for one in seeds if tuning.chooses_on(one.value)]):
        raise InputError(f"The seed {both[0]} is shown, so it cannot be one of tuning.seeds.")
    choosing = [Override("seed", seed) for seed in tuning.seeds] if tuning and tuned else []
    for overrides in combinations([*grid, [*choosing, *seeds], *others]):
        fixed, given = overrides[: len(grid)], overrides[len(grid) :]
        tags = {"panel": panel, "curve": titled(curve, label(given, swept))}
        if tuned:
            tags["setting"] = label(list({one.key: one for one in fixed}.values()), tuned)
        title = titled(*tags.values(), label(given, ["seed"]))
        member = Member.of(composer, overrides, title, **tags)
        yield replace(member, if_best=bool(choosing) and given[0] not in choosing)


class Preset:
    """A preset is a YAML file that describes an experiment. A comment on line 1 is its title.

    The command takes `experiment.size` (`paper` or `quick`), `experiment.seeds` (the number of
    seeds) and `experiment.data` (the folder of data sets; by default `RAYRBC_DATA`, else `data`).

    In the file, settings are written as on the command line. Later ones win, in this order:
    `overrides`, the panel's, the curve's, `quick.overrides`, and those that you type.

    Attributes:
        overrides: The settings of every run.
        seeds: The number of runs for each curve, by default 1. Their `seed` counts from 0.
            `problem.seed=${seed}` gives each run its own instance.
        panels: The title and the settings of each problem or data set. By default there is one
            panel. A panel with its own curves is written `{overrides: ..., curves: {...}}`.
        curves: The label and the settings of each curve. Several values, as in
            `algorithm.step=0.1,0.2`, make a grid, which gives a curve for each value unless there
            is a `tuning`. Values that you sweep on the command line always give separate curves.
        datasets: For each `${dataset:FILE}` in the settings, a text that says where to get `FILE`.
            The file is looked for in `experiment.data`, first as `FILE` and then by its bare name.
        plots: A list of plots, each with fields such as `{y: residual, x: iterations}`. The default
            is the residual against work. `rayrbc report --help` explains the fields.
        tuning: The fields of `report.tuning`. Each grid runs on the seeds named there, and then
            only its best setting runs on the seeds that are shown.
        table: The same as `report.table`.
        tol: The same as `report.tol`.
        formats: The same as `report.formats`.
        inches: The same as `report.inches`.
        pictures: A list of PNG files that the problem writes to a run's folder. The report shows
            those of each panel's first run.
        quick: The changes for `experiment.size=quick`. Its `overrides` are added, and any other
            field replaces the one above.
    """

    def __init__(self, file: Path, quick: bool, data: Path) -> None:
        self.file, self.data = file, data
        written, known = read_yaml(file), [*FIELDS, *OF_THE_REPORT]
        smaller = self._checked(written.pop("quick", None) or {}, known) if quick else {}
        self.last_words = self._words(smaller.pop("overrides", ""))
        self.fields = FIELDS | self._checked(written, [*known, "quick"]) | smaller
        self.fields |= {name: decoded(as_typed(self.fields[name])) for name in ("seeds", "tol")}

    def variants(self) -> Iterator[tuple[str, str, list[str]]]:
        """The panel, the label and the overrides of each curve."""
        for title, panel in self._checked(self.fields["panels"]).items():
            panel = panel if isinstance(panel, dict) else {"overrides": panel}
            self._checked(panel, ("overrides", "curves"))
            curves = self._checked(panel.get("curves", self.fields["curves"]))
            if not curves:
                raise InputError(f"{self.file} has no curves.")
            shared = self._words(self.fields["overrides"]) + self._words(panel.get("overrides"))
            for curve, own in curves.items():
                yield str(title), str(curve), [*shared, *self._words(own), *self.last_words]

    def axes(self, words: list[str], typed: Axes, catalog: Catalog) -> Axes:
        """The values of each override that the command does not replace. Several make a grid."""
        replaced = {axis[0].key for axis in typed if axis[0].prefix != "~"}
        axes = [
            parse_sweep([re.sub(r"\$\{dataset:(.+?)\}", self._dataset, word)], catalog)[0]
            for word in words
            if word.lstrip("+").partition("=")[0] not in replaced
        ]
        last = {axis[0].key: axis for axis in axes}
        return [axis if axis is last[axis[0].key] else axis[:1] for axis in axes]

    def outline(self, title: str) -> Outline:
        curves = list(dict.fromkeys(curve for _, curve, _ in self.variants()))
        written = {name: self.fields[name] for name in OF_THE_REPORT if name in self.fields}
        try:
            return Outline.of({"title": title, "curves": curves, **written})
        except InputError as error:
            raise InputError(f"{self.file}: {error}") from error

    def _dataset(self, match: re.Match[str]) -> str:
        name = Path(match[1])
        for path in (self.data / name, self.data / name.name):
            if path.exists():
                return str(path)
        source = self.fields["datasets"].get(match[1])
        raise MissingData(
            f"This experiment needs the data set {self.data / name.name}. "
            + (f"Get {source} and put it there" if source else "Put it there")
            + ", or name its folder with experiment.data=FOLDER."
        )

    def _words(self, overrides: Any) -> list[str]:
        if isinstance(overrides, list):
            return [str(word) for word in overrides]
        try:
            return shlex.split(str(overrides or ""))
        except ValueError as error:
            raise InputError(f"{self.file}: cannot read {overrides!r}: {error}.") from error

    def _checked(self, fields: Any, known: Any = None) -> Config:
        if not isinstance(fields, dict):
            raise InputError(f"{self.file}: expected names with values, and found {fields!r}.")
        for name in fields:
            if known and name not in known:
                raise InputError(f"{self.file}: {unknown_key(str(name), known)}")
        return fields
