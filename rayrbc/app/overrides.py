"""`KEY=VALUE` in Hydra's grammar, and lenient where that would refuse a file's name."""

import itertools
import json
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import QuotedString, Transformer
from hydra.errors import HydraException

from rayrbc.core.errors import InputError

# Taken as typed, so that `output=1.50` does not become 1.5.
TEXT_KEYS = ("output", "resume", "tracking.uri", "tracking.experiment", "experiment.data")

_FUNCTION = re.compile(r"(range|choice|sort|shuffle|int|float|str|bool|glob|interval)\(")
_PARSER = OverridesParser.create()


class Override(NamedTuple):
    """One value for one key. With `adds`, from Hydra's `+`, the key may be new."""

    key: str
    value: Any
    adds: bool = False


def parse_sweep(arguments: Iterable[str]) -> list[list[Override]]:
    """For each key, the values that it takes. Of two arguments for a key, the later counts."""
    axes = {}
    for argument in arguments:
        match = re.fullmatch(r"(\+{0,2})([\w./-]+)=(.*)", argument, re.DOTALL)
        if not match:
            raise InputError(f"Cannot read {argument!r}: a setting is written KEY=VALUE.")
        plus, key, text = match.groups()
        if re.match(r"hydra[./]", key):
            raise InputError(
                f"{key} has no effect here. The folder is `output`, and sweeps run on Ray already."
            )
        axes[key] = [Override(key, value, bool(plus)) for value in _values(key, text)]
        if not axes[key]:
            raise InputError(f"{argument} gives no values.")
    return list(axes.values())


def parse(arguments: Iterable[str]) -> list[Override]:
    """Overrides with one value each."""
    axes = parse_sweep(arguments)
    for first, *others in axes:
        if others:
            raise InputError(
                f"{first.key} is given {1 + len(others)} values. To sweep over them, add -m to "
                f"the command; for a list, write {first.key}=[...]."
            )
    return [first for (first,) in axes]


def combinations(axes: Sequence[Sequence[Override]]) -> list[list[Override]]:
    return [list(combination) for combination in itertools.product(*axes)]


def as_typed(value: Any) -> str:
    return json.dumps(value) if value is None or isinstance(value, bool) else str(value)


def _plain(value: Any) -> Any:
    """A value of a sweep without its quotes."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.text if isinstance(value, QuotedString) else value


def _values(key: str, text: str) -> list[Any]:
    structured = text.startswith(("'", '"', "[", "{")) or _FUNCTION.match(text)
    if key in TEXT_KEYS and text != "null" and not text.startswith(("'", '"')):
        return [text]
    if re.search(r"[^\w.+-]", text) and os.path.exists(os.path.expanduser(text)):
        return [text]
    try:
        parsed = _PARSER.parse_override(f"key={text}")
        if not parsed.is_sweep_override():
            return [parsed.value()]
        return [_plain(value) for value in parsed.sweep_iterator(Transformer.identity)]
    except HydraException as error:
        if re.fullmatch(r"\[[^][]*\]", text):
            return [_values(key, text[1:-1])]
        if structured:
            cause = str(error).splitlines()[0]
            raise InputError(f"Cannot read the value of {key}={text}: {cause}") from error
    parts = text.split(",")
    return [text] if len(parts) == 1 else [v for part in parts for v in _values(key, part.strip())]
