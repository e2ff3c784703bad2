"""`KEY=VALUE` in Hydra's grammar, and lenient where that would refuse a file's name.

The name of an existing file is taken as typed, so `a${b}.csv` is not interpolated.
"""

import itertools
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Quote, QuotedString, RangeSweep, Transformer
from hydra.errors import HydraException

from rayrbc.app.catalog import Catalog
from rayrbc.app.hydra_refusals import INSTEAD
from rayrbc.core.errors import InputError, check_limit

# Taken as typed, so that `output=1.50` does not become 1.5.
TEXT_KEYS = (
    *("output", "resume", "tracking.uri", "tracking.experiment", "experiment.data"),
    *("hydra.run.dir", "hydra.sweep.dir", "report.label", "report.x_label"),
)

MOST_RUNS = 50_000  # of a sweep

_FUNCTION = re.compile(r"(range|choice|sort|shuffle|int|float|str|bool|glob|interval|tag)\(")
_PARSER = OverridesParser.create()


class Override(NamedTuple):
    """One value for one key."""

    key: str
    value: Any
    prefix: str = ""  # Hydra's `+`, `++` or `~`

    def word(self, spell: Callable[[Any], str] | None = None) -> str:
        """In Hydra's strict grammar. `spell` writes each number, text or flag in the value."""
        if self.prefix == "~" and self.value is None:
            return f"~{self.key}"
        return f"{self.prefix}{self.key}={_spelled(self.value, spell or _quoted)}"


def parse_sweep(arguments: Iterable[str], catalog: Catalog) -> list[list[Override]]:
    """For each key, the values that it takes. Of two arguments for a key, the later counts."""
    axes: dict[tuple[str, bool, bool], list[Override]] = {}
    for argument in arguments:
        key, value, prefix = (axis := _axis(argument, catalog))[0]
        role = key, prefix == "~", isinstance(value, dict)
        if role in axes and not prefix:  # the earlier one may have added the key
            axis = [one._replace(prefix=axes[role][0].prefix) for one in axis]
        axes[role] = axis
    return list(axes.values())


def parse(arguments: Iterable[str], catalog: Catalog | None = None) -> list[Override]:
    """Overrides with one value each, in their order."""
    axes = [_axis(argument, catalog or Catalog()) for argument in arguments]
    for key, values in {axis[0].key: axis for axis in axes}.items():
        if len(values) > 1:
            raise InputError(
                f"{key} is given {len(values)} values. To sweep over them, add -m to "
                f"the command; for a list, write {key}=[...]."
            )
    return [axis[0] for axis in axes if len(axis) == 1]


def combinations(axes: Sequence[Sequence[Override]]) -> list[list[Override]]:
    check_runs(math.prod(map(len, axes)))
    return [list(combination) for combination in itertools.product(*axes)]


def as_typed(value: Any) -> str:
    return json.dumps(value) if value is None or isinstance(value, bool) else str(value)


def decoded(text: str) -> Any:
    """The number, flag or null that a text spells; else the text."""
    return _values("", text)[0] if re.fullmatch(r"[\w.+-]+", text) else text


def check_runs(count: float) -> None:
    check_limit("The number of runs", count, MOST_RUNS, "Divide the sweep among several commands.")


def _length(sweep: Any) -> float:
    if not sweep.step or math.isnan(steps := (sweep.stop - sweep.start) / sweep.step):
        raise InputError("A range needs finite ends, and a step other than 0.")
    return math.ceil(steps) if math.isfinite(steps) else steps


def _axis(argument: str, catalog: Catalog) -> list[Override]:
    match = re.fullmatch(r"(\+{0,2}|~)([\w./@$-]+)(?:=(.*))?", argument, re.DOTALL)
    if not match or (match[3] is None and match[1] != "~"):
        raise InputError(f"Cannot read {argument!r}: a setting is written KEY=VALUE.")
    prefix, key, text = match.groups("null")
    values = _values(key, text)
    if values and isinstance(values[0], Glob):
        values = values[0].filter(list(catalog.files(key.partition("@")[0])))
    if not values:
        raise InputError(f"{argument} gives no values.")
    return [Override(key, value, prefix) for value in values]


def _values(key: str, text: str) -> list[Any]:
    structured = text.startswith(("'", '"', "[", "{")) or _FUNCTION.match(text)
    if key in TEXT_KEYS and text != "null" and not text.startswith(("'", '"')):
        return [text]
    if re.search(r"[^\w.+-]", text) and os.path.exists(os.path.expanduser(text)):
        return [text]
    try:
        parsed = _PARSER.parse_override(f"key={text}")
        if not parsed.is_sweep_override() or isinstance(parsed.value(), Glob):
            return [parsed.value()]
        if parsed.is_interval_sweep():
            raise InputError(f"{key}={text} needs a sweeper that searches. {INSTEAD['sweeper']}")
        if isinstance(parsed.value(), RangeSweep):
            check_runs(_length(parsed.value()))
        return [_plain(value) for value in parsed.sweep_iterator(Transformer.identity)]
    except (HydraException, OverflowError) as error:
        if re.fullmatch(r"\[[^][]*\]", text):
            return [_values(key, text[1:-1])]
        if structured:
            cause = str(error).splitlines()[0]
            raise InputError(f"Cannot read the value of {key}={text}: {cause}") from error
    parts = text.split(",")
    if len(parts) == 1 or re.search(r"\$\{[^}]*(,|\$\{)", text):  # the commas are a resolver's
        return [text]
    return [value for part in parts for value in _values(key, part.strip())]


def _plain(value: Any) -> Any:
    """A value of a sweep without its quotes."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.text if isinstance(value, QuotedString) else value


def _spelled(value: Any, spell: Callable[[Any], str]) -> str:
    if isinstance(value, list):
        return f"[{','.join(_spelled(item, spell) for item in value)}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{_spelled(item, spell)}' for key, item in value.items())}}}"
    return spell(value)


def _quoted(value: Any) -> str:
    is_text = isinstance(value, str)
    return QuotedString(value, Quote.single).with_quotes() if is_text else as_typed(value)
