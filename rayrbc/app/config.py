"""What a run's config has to hold, and how its keys are read."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from rayrbc.app.catalog import NAME, TARGET, Catalog, Config
from rayrbc.core.errors import InputError, suggestion

PIECES = ("problem", "algorithm", "sampling")
GROUPS = (*PIECES, "engine")
WITH_TARGETS = (*PIECES, "metrics")
# These say where a run goes and how it is watched, and nothing about what it computes.
INCIDENTAL = (
    *("output", "resume", "modules", "tracking.", "checkpoint.", "sweep."),
    *("engine.address", "engine.restarts", "engine.wait_seconds"),
)


def with_defaults(catalog: Catalog, config: Config) -> Config:
    """A key that was deleted has its default again."""
    defaults: Config = {group: {} for group in PIECES} | catalog.defaults()
    config = config | {group: config.get(group) or {} for group in PIECES}
    for key, default in defaults.items():
        if isinstance(default, dict) and not isinstance(config.get(key, {}), dict):
            keys = ", ".join(f"{key}.{name}" for name in default)
            remedy = f"Choose it in a defaults list, as `override /{key}: NAME`."
            raise InputError(f"{key} is a heading. {f'Set one of {keys}.' if keys else remedy}")
    return merged(defaults, config)


def checked(catalog: Catalog, config: Config, typed: Collection[str]) -> Config:
    """Refuse a resolved config that lacks a key, or has one that would have no effect."""
    defaults = catalog.defaults()
    known = [*PIECES, *defaults, "experiment", *dict(flatten(defaults))]
    for key in config.keys() - {*PIECES, *defaults}:
        # It may be there for `${...}` to refer to, unless it looks mistyped.
        meant = catalog.has_folder(str(key)) or key in {name.partition(".")[0] for name in typed}
        if not meant and difflib.get_close_matches(str(key), [*PIECES, *defaults], cutoff=0.85):
            raise unknown_key(key, known)
    for heading, keys in defaults.items():
        for key in config[heading].keys() - keys.keys() if isinstance(keys, dict) else ():
            raise unknown_key(f"{heading}.{key}", known)
    if not isinstance(config["tracking"]["enabled"], bool):
        raise InputError("tracking.enabled must be true or false.")
    if TARGET not in config["problem"]:
        names = ", ".join(catalog.files("problem"))
        raise InputError(f"Name a problem, as problem=NAME. Choose from: {names}.")
    return whole(config)


def whole(config: Config) -> Config:
    """Refuse a config in which a required key is missing."""
    if missing := [key for key, value in flatten(config) if value == "???"]:
        group = missing[0].partition(".")[0]
        owner = f"{group}={name_of(config[group])}" if group in PIECES else "The config"
        raise InputError(f"{owner} needs {' and '.join(f'{key}=...' for key in missing)}")
    return config


def completed(catalog: Catalog, group: str, default: Config, given: Config) -> Config:
    """A default algorithm or sampling, with the keys that were set before it was known."""
    for key in given.keys() - {NAME, *default}:
        raise refusal(catalog, {group: default}, f"{group}.{key}")
    return merged(default, {key: value for key, value in given.items() if key != NAME})


def merged(under: Any, over: Any) -> Any:
    if not (isinstance(under, dict) and isinstance(over, dict)):
        return over
    return under | {key: merged(under.get(key), value) for key, value in over.items()}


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
    if isinstance(config.get("metrics"), dict):
        names["metrics"] = config["metrics"][TARGET]
        hidden += ("metrics._",)
    if names["engine"] != "simulated":
        hidden += ("engine.latency", "engine.bandwidth", "engine.delays")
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


def refusal(catalog: Catalog, config: Config, key: str) -> InputError:
    """Why a key cannot be set."""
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
