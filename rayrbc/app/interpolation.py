"""Filling in `${...}`, with Hydra's resolvers and OmegaConf's."""

import glob
import os
import re
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rayrbc.app.catalog import TARGET, Config
from rayrbc.app.config import flatten
from rayrbc.app.overrides import TEXT_KEYS, decoded
from rayrbc.core.errors import InputError

_FROM_THE_ENVIRONMENT = re.compile(r"\$\{\s*oc\.env:.*\}")
_OPENING = re.compile(r"(\\*)\$\{")  # backslashes before it have to be doubled


def resolved(config: Config, about_hydra: Config, now: datetime | None = None) -> Config:
    """`about_hydra` is what `${hydra:...}` reads. The runs of a sweep share their `now`.

    A text that names a file as it stands, such as `a${b}.csv`, is left as it is.
    """
    if "${" not in (text := str(config)):  # OmegaConf would take most of a sweep's planning
        return config
    config = escaped(config, only=lambda path: bool(matches(os.path.expanduser(path))))
    OmegaConf.register_new_resolver("hydra", _read_hydra, replace=True)
    OmegaConf.register_new_resolver("now", (now or datetime.now()).strftime, replace=True)
    try:
        node = OmegaConf.create(config | ({"hydra": about_hydra} if "hydra" in text else {}))
        for key, value in flatten(config):
            # A variable is always text, and there is no schema to make a seed of it.
            if key not in TEXT_KEYS and _FROM_THE_ENVIRONMENT.fullmatch(str(value)):
                found = OmegaConf.select(node, key)
                if isinstance(found, str) and (number := decoded(found)) != found:
                    OmegaConf.update(node, key, number)
        values: Any = OmegaConf.to_container(node, resolve=True)
    except OmegaConfBaseException as error:
        cause = str(error).splitlines()[0].split("raised while resolving interpolation: ")[-1]
        raise InputError(f"Cannot resolve {error.full_key}: {cause}") from error
    return {key: values[key] for key in config}


def escaped(config: Any, only: Callable[[str], bool] = bool) -> Any:
    """A resolved config in the form in which OmegaConf fills nothing in again."""
    return _rewritten(config, lambda text: _OPENING.sub(r"\1\1\\${", text) if only(text) else text)


def for_instantiate(piece: Config) -> Any:
    """Hydra fills a piece in several times over, so it gets a text with `${` as bytes to decode."""
    codec = ("utf-8", "surrogateescape")
    return _rewritten(
        piece, lambda text: {TARGET: "builtins.str", "_args_": [text.encode(*codec), *codec]}
    )


def _rewritten(config: Any, rewrite: Callable[[str], Any]) -> Any:
    if isinstance(config, dict):
        return {key: _rewritten(value, rewrite) for key, value in config.items()}
    if isinstance(config, list):
        return [_rewritten(item, rewrite) for item in config]
    return rewrite(config) if isinstance(config, str) and "${" in config else config


def matches(text: str) -> list[Path]:
    """The file of a path, also of one that picks an array as in `file.npz:b`, or a pattern's."""
    exact = [name for name in (text, text.rpartition(":")[0]) if os.path.exists(name)]
    return [Path(name) for name in exact[:1] or sorted(glob.glob(text))]


def _read_hydra(path: str, *, _root_: DictConfig) -> Any:
    value = OmegaConf.select(_root_, f"hydra.{path}")
    if value is None:
        raise InputError(f"${{hydra:{path}}} has no value here")
    return value
