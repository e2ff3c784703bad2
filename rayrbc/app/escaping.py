"""Handing text with `${` to OmegaConf and Hydra so that it stays text."""

import re
from collections.abc import Callable
from typing import Any

_OPENING = re.compile(r"(\\*)\$\{")  # backslashes before it have to be doubled


def escaped(config: Any, only: Callable[[str], bool] = bool) -> Any:
    """A resolved config in the form in which OmegaConf fills nothing in again."""
    return _rewritten(config, lambda text: _OPENING.sub(r"\1\1\\${", text) if only(text) else text)


def for_instantiate(piece: dict[str, Any]) -> Any:
    """Hydra fills a piece in several times over, so it gets a text with `${` as bytes to decode."""
    codec = ("utf-8", "surrogateescape")
    return _rewritten(
        piece, lambda text: {"_target_": "builtins.str", "_args_": [text.encode(*codec), *codec]}
    )


def _rewritten(config: Any, rewrite: Callable[[str], Any]) -> Any:
    if isinstance(config, dict):
        return {key: _rewritten(value, rewrite) for key, value in config.items()}
    if isinstance(config, list):
        return [_rewritten(item, rewrite) for item in config]
    return rewrite(config) if isinstance(config, str) and "${" in config else config
