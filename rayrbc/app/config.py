"""Composing a run's config: the defaults, a saved or own config, the options, the overrides."""

import copy
import difflib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rayrbc.app.catalog import NAME, TARGET, Catalog, Config
from rayrbc.app.overrides import Override
from rayrbc.core.errors import InputError, suggestion

PIECES = ("problem", "algorithm", "sampling")
GROUPS = (*PIECES, "engine")
# These say where a run goes and how it is watched, and nothing about what it computes.
INCIDENTAL = (
    *("output", "resume", "modules", "tracking.", "checkpoint.", "sweep."),
    *("engine.address", "engine.restarts", "engine.wait_seconds"),
)


def compose(catalog: Catalog, overrides: Sequence[Override], base: Config | None = None) -> Config:
    """The resolved config. An algorithm or a sampling left to its default has no target yet."""
    config: Config = {group: {} for group in PIECES} | catalog.defaults()
    for key, value in (base or {}).items():
        if isinstance(value, dict) or not isinstance(config.get(key), dict):
            # An unknown key may be there for `${...}` to refer to, unless it looks mistyped.
            adds = key in PIECES or not difflib.get_close_matches(key, config, cutoff=0.85)
            _assign(catalog, config, Override(key, value, adds))
        elif value is not None:
            overrides = [Override(key, value), *overrides]  # such as `algorithm: rcog`
    chosen = {
        key: value for key, value, _ in overrides if key in GROUPS and type(value) is not dict
    }
    for group, name in chosen.items():
        config[group] = _choose(catalog, group, name, config[group])
    for override in overrides:
        if override.key not in chosen or isinstance(override.value, dict):
            _assign(catalog, config, override)
    if not isinstance(config["tracking"]["enabled"], bool):
        raise InputError("tracking.enabled must be true or false.")
    if TARGET not in config["problem"]:
        names = ", ".join(catalog.files("problem"))
        raise InputError(f"Name a problem, as problem=NAME. Choose from: {names}.")
    return resolved(config)


def completed(catalog: Catalog, group: str, default: Config, given: Config) -> Config:
    """A default algorithm or sampling, with the keys that were set before it was known."""
    config = {group: dict(default)}
    for key, value in given.items():
        if key != NAME:
            _assign(catalog, config, Override(f"{group}.{key}", value), pending=False)
    return config[group]


def resolved(config: Config) -> Config:
    """The config with its `${...}` filled in, and with no required key missing."""
    try:
        values: Any = OmegaConf.to_container(OmegaConf.create(config), resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot resolve {error.full_key}: {error}".splitlines()[0]) from error
    if missing := [key for key, value in flatten(values) if value == "???"]:
        group = missing[0].partition(".")[0]
        owner = f"{group}={name_of(values[group])}" if group in PIECES else "The config"
        raise InputError(f"{owner} needs {' and '.join(f'{key}=...' for key in missing)}")
    return dict(values)


def flatten(config: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def settings(config: Config) -> Config:
    """What a run computes, as the keys and values of a command line."""
    names = {group: name_of(config[group]) for group in PIECES}
    names["engine"] = config["engine"]["name"]
    hidden = (*INCIDENTAL, "engine.name", *(f"{g}.{k}" for g in PIECES for k in (NAME, TARGET)))
    return names | {key: value for key, value in flatten(config) if not key.startswith(hidden)}


def name_of(piece: Config) -> str:
    return str(piece.get(NAME) or piece.get(TARGET, "default").rpartition(".")[2])


def unknown_key(key: str, known: Iterable[str]) -> InputError:
    """An error that offers the nearest key, also one that is under another heading."""
    names = [name for name in dict.fromkeys(known) if not name.endswith((NAME, TARGET))]
    heading, _, leaf = key.rpartition(".")
    siblings = [name for name in names if name.rpartition(".")[0] == heading]
    for candidates in (siblings, names):
        by_leaf = {name.rpartition(".")[2]: name for name in reversed(candidates)}
        if nearest := difflib.get_close_matches(leaf.lower(), by_leaf, n=1, cutoff=0.7):
            return InputError(f"Unknown key {key!r}. Did you mean {by_leaf[nearest[0]]!r}?")
    hint = f"Choose from: {', '.join(siblings)}." if siblings else suggestion(key, names)
    return InputError(f"Unknown key {key!r}. {hint}")


def _choose(catalog: Catalog, group: str, name: Any, held: Config) -> Config:
    if name is None and group in PIECES:
        return {}
    option = catalog.option(group, str(name))
    if group not in PIECES:
        return held | option
    return option | held if held.get(NAME) == name or TARGET not in held else option


def _assign(catalog: Catalog, config: Config, override: Override, pending: bool = True) -> None:
    key, value, adds = override
    *headings, leaf = key.split(".")
    group = key.partition(".")[0]
    adds = adds and (group in PIECES or group not in catalog.defaults())  # the rest is fixed
    # The keys of a default algorithm or sampling are checked once the problem has named it.
    adds = adds or (pending and group in PIECES and TARGET not in config[group])
    node: Any = config
    for heading in headings:
        if adds and isinstance(node, dict) and node.get(heading) is None:
            node[heading] = {}
        node = node.get(heading) if isinstance(node, dict) else None
    if not isinstance(node, dict) or not (adds or leaf in node):
        raise _refusal(catalog, config, key)
    if isinstance(node.get(leaf), dict) and isinstance(value, dict):
        for inner, inner_value in value.items():
            _assign(catalog, config, Override(f"{key}.{inner}", inner_value, adds), pending)
    elif isinstance(node.get(leaf), dict) and not headings:
        inner = ", ".join(f"{key}.{name}" for name in node[leaf])
        raise InputError(f"{key} is a heading. Set one of {inner}.")
    else:
        node[leaf] = copy.deepcopy(value)


def _refusal(catalog: Catalog, config: Config, key: str) -> InputError:
    group, _, leaf = key.partition(".")
    if group in PIECES:
        owners = [name for name in catalog.files(group) if leaf in catalog.option(group, name)]
        if owners:
            return InputError(
                f"{key} does not apply to {group}={name_of(config[group])}. "
                f"It belongs to {group}={', '.join(owners)}."
            )
    if group == "experiment":
        return InputError(f"{key} needs experiment=NAME.")
    return unknown_key(key, [*config, "experiment", *dict(flatten(config))])
