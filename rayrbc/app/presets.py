"""`rayrbc experiment=NAME`: from a preset's file to the plan of a sweep."""

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rayrbc.app.catalog import Catalog, Config, read_yaml
from rayrbc.app.composer import Composer
from rayrbc.app.config import unknown_key
from rayrbc.app.overrides import Override, as_typed, combinations, decoded, parse, parse_sweep
from rayrbc.app.paths import absolute
from rayrbc.app.report.outline import Outline, Plot
from rayrbc.app.sweep_plan import Member, SweepPlan, label, swept_keys
from rayrbc.core.errors import InputError, check_choice, check_count

KEYS = ("experiment", "experiment.size", "experiment.seeds", "experiment.data")
FIELDS: Config = {
    "overrides": "",
    "seeds": 1,
    "panels": {"": ""},
    "curves": {},
    "datasets": {},
    "plots": [{}],
    "tol": None,
    "pictures": [],
}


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
    own = [word for word in arguments if re.match(r"\+*experiment[.=]", word)]
    choice = {key: value for key, value, _ in parse(own)}
    for key in choice.keys() - set(KEYS):
        raise unknown_key(key, KEYS)
    name, size = str(choice["experiment"]), choice.get("experiment.size", "paper")
    check_choice("experiment.size", size, ("paper", "quick"))
    data = absolute(choice.get("experiment.data") or os.environ.get("RAYRBC_DATA") or "data")
    preset = Preset(catalog.file("experiment", name), size == "quick", data)
    seeds = choice.get("experiment.seeds", preset.fields["seeds"])
    check_count("experiment.seeds", seeds)

    others = [word for word in arguments if word not in own]
    axes = parse_sweep([f"seed=range({seeds})", *others], catalog)
    swept = [key for key in swept_keys(axes) if key != "seed"]
    replaced = {axis[0].key for axis in axes if axis[0].prefix != "~"}
    members, variants = [], list(preset.variants())
    for panel, curve, words in variants:
        kept = [word for word in words if word.lstrip("+").partition("=")[0] not in replaced]
        fixed = [Override("tracking.experiment", name), *preset.parse(kept)]
        for given in combinations(axes, len(variants)):
            variant = ", ".join(filter(None, [curve, label(given, swept)]))
            title = ", ".join(filter(None, [panel, variant, label(given, ["seed"])]))
            member = Member.of(composer, [*fixed, *given], title, panel=panel, curve=variant)
            members.append(member)
    if composer.launch([one.word() for one in members[0].overrides])[1]:
        raise InputError(
            "hydra.sweeper.params does not apply to a preset. Type its values instead."
        )
    # Runs on the same instance follow each other, so that it is read or generated once.
    order = {str(member.config["problem"]): 0 for member in members}
    rank = {problem: number for number, problem in enumerate(order)}
    members.sort(key=lambda member: rank[str(member.config["problem"])])

    curves = list(dict.fromkeys(curve for _, curve, _ in variants))
    heading = (catalog.description("experiment", name) or name) + (
        size == "quick"
    ) * " (quick size)"
    outline = Outline(
        heading, preset.plots(), preset.fields["tol"], preset.fields["pictures"], curves
    )
    return SweepPlan(f"{name}, {size} size", members, outline)


class Preset:
    """One size of a preset."""

    def __init__(self, file: Path, quick: bool, data: Path) -> None:
        self.file, self.data = file, data
        written = read_yaml(file)
        smaller = self._checked(written.pop("quick", None) or {}, FIELDS) if quick else {}
        self.last_words = self._words(smaller.pop("overrides", ""))
        self.fields = FIELDS | self._checked(written, [*FIELDS, "quick"]) | smaller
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

    def parse(self, words: list[str]) -> list[Override]:
        return parse([re.sub(r"\$\{dataset:(.+?)\}", self._dataset, word) for word in words])

    def plots(self) -> list[Plot]:
        known = Plot.__dataclass_fields__
        return [Plot(**self._checked(plot, known)) for plot in self.fields["plots"]]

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
