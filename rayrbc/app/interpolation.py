"""Filling in `${...}`, with Hydra's resolvers and OmegaConf's."""

import contextlib
import os
import re
from datetime import datetime
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rayrbc.app.catalog import Config
from rayrbc.app.config import flatten
from rayrbc.app.escaping import escaped
from rayrbc.app.overrides import TEXT_KEYS, decoded
from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location, is_uri, located, matches

_FROM_THE_ENVIRONMENT = re.compile(r"\$\{\s*oc\.env:.*\}")


def resolved(config: Config, about_hydra: Config, now: datetime | None = None) -> Config:
    """`about_hydra` is what `${hydra:...}` reads. The runs of a sweep share their `now`.

    The name of an existing file, such as `a${b}.csv`, is not filled in.
    """
    if "${" not in (text := str(config)):  # OmegaConf would take most of a sweep's planning
        return config
    config = escaped(config, only=_is_a_files_name)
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


def files_named(text: str) -> list[Location]:
    """The file of a path, also of one that picks an array as in `file.npz:b`, or a pattern's."""
    exact = [name for name in (text, text.rpartition(":")[0]) if os.path.exists(name)]
    with contextlib.suppress(InputError):  # the reader will say what is wrong
        return matches(located(exact[0] if exact else text))
    return []


def _is_a_files_name(text: str) -> bool:
    """With its `${`, which in `file.npz:${key}` is no part of the name."""
    files = [] if is_uri(text) or "${" not in text else files_named(os.path.expanduser(text))
    return any("${" in str(file) for file in files)


def _read_hydra(path: str, *, _root_: DictConfig) -> Any:
    value = OmegaConf.select(_root_, f"hydra.{path}")
    if value is None:
        raise InputError(f"${{hydra:{path}}} has no value here")
    return value
