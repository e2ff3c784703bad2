"""`--help`: the options on offer, or the keys of those that are named, from their docstrings.

Imports are made late, so that the list of options loads no library.
"""

import inspect
import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from rayrbc.app.catalog import BUILT_IN, TARGET, Catalog

GROUPS = ("problem", "algorithm", "sampling", "engine", "experiment")
WIDTH = 100

MORE = """\
To see what the other keys mean, name a problem or another option before --help:
  rayrbc problem=lasso --help      also for algorithm=, sampling=, engine= and experiment=
  rayrbc report --help"""

_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Examples):\n", re.MULTILINE)
_ENTRY = re.compile(r"^ {1,4}\**(\w+)(?: \(.*?\))?:", re.MULTILINE)


def help_text(usage: str, words: Sequence[str], catalog: Catalog) -> str:
    chosen = [word for word in words if re.match(rf"\+*({'|'.join(GROUPS)}|modules)=", word)]
    parts = _report() if "report" in words[:1] else list(_choices(chosen, catalog))
    return "\n\n".join(parts or [usage.rstrip(), *_listings(catalog), _common_keys(), MORE])


def _listings(catalog: Catalog) -> Iterator[str]:
    for group in GROUPS:
        lines = [
            f"  {name:<24} {catalog.description(group, name)}" for name in catalog.files(group)
        ]
        yield "\n".join([f"{group}=", *(line.rstrip() for line in lines)])


def _common_keys() -> str:
    text = (BUILT_IN / "config.yaml").read_text(encoding="utf-8")
    keys = textwrap.indent(text[text.index("seed:") :].rstrip(), "  ")
    return f"Keys of every run, with their defaults. Set one as in stop.tol=1e-6.\n{keys}"


def _choices(words: Sequence[str], catalog: Catalog) -> Iterator[str]:
    if not words:
        return
    from rayrbc.app.overrides import parse_sweep

    given = [one for axis in parse_sweep(words, catalog) for one in axis]
    modules = next((value for key, value, _ in reversed(given) if key == "modules"), None) or []
    for group, name, _ in given:
        if group in GROUPS and isinstance(name, str):
            yield f"{group}={name}"
            yield from filter(None, _option(catalog, group, name, modules))


def _option(catalog: Catalog, group: str, name: str, modules: object) -> list[str]:
    from rayrbc.app.paths import importable
    from rayrbc.app.presets import Preset
    from rayrbc.app.targets import locate
    from rayrbc.engines.settings import Engine

    if group == "experiment":
        purpose, fields = _described(Preset)
        return [f"Its file is {catalog.file(group, name)}.", purpose, _entries(fields)]
    keys = catalog.option(group, name)
    purpose, meanings = "", dict[str, str]()
    if group == "engine":
        keys = catalog.defaults()[group] | keys
        del keys["name"]
        purpose, meanings = _described(Engine)
    elif TARGET in keys:
        importable(catalog, {"modules": modules, group: keys})
        purpose, meanings = _described(target := locate(keys[TARGET]))
        if inspect.isclass(target):
            meanings = _described(target.__init__)[1] | meanings
    entries = {
        f"{group}.{key}{_default(value)}": meanings.get(key, "")
        for key, value in keys.items()
        if not str(key).startswith("_")
    }
    return [purpose or catalog.description(group, name), _entries(entries)]


def _report() -> list[str]:
    from rayrbc.app.report.outline import Column, Outline, Plot, Tuning

    parts = ["usage: rayrbc report EXPERIMENT [KEY=VALUE ...]"]
    prefixes = {Outline: "report.", Plot: "report.", Tuning: "report.tuning.", Column: ""}
    for subject, prefix in prefixes.items():
        purpose, meanings = _described(subject)
        parts += [purpose, _entries({prefix + key: text for key, text in meanings.items()})]
    return parts


def _described(subject: object) -> tuple[str, dict[str, str]]:
    """The opening text of a docstring in Google's style, and what it says of each argument."""
    text = re.sub(r"\[(`.+?`)\]\[[\w.]+\]", r"\1", inspect.getdoc(subject) or "")  # links
    purpose, *sections = _SECTION.split(text)
    meanings: dict[str, str] = {}
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title in ("Args", "Attributes"):
            _, *entries = _ENTRY.split(re.split(r"\n(?=\S)", body)[0])
            meanings |= zip(entries[::2], entries[1::2], strict=True)
    return purpose.strip(), meanings


def _default(value: object) -> str:
    if value == "???":
        return " (required)"
    return f"={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"


def _entries(meanings: Mapping[str, str]) -> str:
    lines, indent = [], 6 * " "
    for key, text in meanings.items():
        lines.append(f"  {key}")
        lines += textwrap.wrap(
            " ".join(text.split()), WIDTH, initial_indent=indent, subsequent_indent=indent
        )
    return "\n".join(lines)
