"""Reading `'3'` as 3 and `'true'` as true, where the key does not also take text."""

import inspect
import re
from typing import Any

from rayrbc.app.catalog import TARGET, Config
from rayrbc.app.config import PIECES
from rayrbc.app.overrides import TEXT_KEYS, decoded
from rayrbc.app.targets import parameters_of

ALSO_TEXT = ("modules", "start", "engine.address")


def unquoted(config: Config, defaults: Config, prefix: str = "") -> Config:
    """`defaults` holds rayrbc's own keys. Others are the user's, and stay as they are."""

    def convert(key: str, value: Any) -> Any:
        if not prefix and key in PIECES:
            return unquoted_arguments(value)
        if key not in defaults or f"{prefix}{key}" in (*TEXT_KEYS, *ALSO_TEXT):
            return value
        if isinstance(defaults[key], dict):
            return unquoted(value, defaults[key], f"{prefix}{key}.")
        return _as_one_of(value, {int, float, bool})

    return {key: convert(key, value) for key, value in config.items()}


def unquoted_arguments(piece: Any) -> Any:
    """By the signature of the piece's `_target_`."""
    if not isinstance(piece, dict):
        return piece
    parameters = parameters_of(piece[TARGET]) if TARGET in piece else {}
    return {
        key: _as_one_of(value, _kinds(parameters[key])) if key in parameters else value
        for key, value in piece.items()
    }


def _kinds(parameter: inspect.Parameter) -> set[type]:
    words = {*re.findall(r"\w+", str(parameter.annotation)), type(parameter.default).__name__}
    kinds: set[type] = {bool} if "bool" in words else set()
    # What takes an `int` or a `str` may be a column, and a column may be called 2024.
    takes_numbers = "float" in words or ("int" in words and "str" not in words)
    return kinds | {int, float} if takes_numbers else kinds


def _as_one_of(value: Any, kinds: set[type]) -> Any:
    if isinstance(value, list):
        return [_as_one_of(item, kinds) for item in value]
    if isinstance(value, str) and type(meant := decoded(value.strip())) in kinds:
        return meant
    return unquoted_arguments(value)
