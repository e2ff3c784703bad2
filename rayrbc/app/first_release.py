"""How today's configs differ from those of the first release, whose sweeps have to go on."""

import functools
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from rayrbc.app.catalog import NAME, TARGET, Catalog, Config, read_yaml
from rayrbc.app.config import PIECES


class Defaults(NamedTuple):
    """Of the keys under one heading."""

    then: Config
    now: Config

    @property
    def added(self) -> set[str]:
        return self.now.keys() - {*self.then, NAME, TARGET}

    def without_added(self, keys: Config) -> Config:
        unset = {key for key in self.added & keys.keys() if keys[key] == self.now[key]}
        return {key: value for key, value in keys.items() if key not in unset}


def as_first_released(config: Config) -> Config:
    """Without the keys that were added since, unless they are set."""
    earlier = _all_defaults()["", None].without_added(config)
    for heading, defaults in _headings(config).items():
        earlier[heading] = defaults.without_added(config[heading])
    earlier["engine"]["mode"] = config["engine"]["mode"] or "sync"
    return earlier


def with_first_defaults(config: Config, typed: Collection[str]) -> Config:
    """What the same command meant then."""
    earlier = dict(config)
    for heading, (then, now) in _headings(config).items():
        if heading in PIECES:
            earlier[heading] = config[heading] | {
                key: then[key]
                for key, value in config[heading].items()
                if then.get(key, "???") != "???"
                and value == now.get(key)
                and f"{heading}.{key}" not in typed
            }
    return earlier


def began_then(saved: Config) -> bool:
    """Whether a run's saved config lacks a key that is written today."""
    return any(one.added - saved[heading].keys() for heading, one in _headings(saved).items())


def _headings(config: Config) -> dict[str, Defaults]:
    held = [(heading, keys.get(TARGET)) for heading, keys in config.items() if type(keys) is dict]
    return {place[0]: _all_defaults()[place] for place in held if place in _all_defaults()}


@functools.cache
def _all_defaults() -> dict[tuple[str, str | None], Defaults]:
    """By their heading and their `_target_`."""
    catalog, then = Catalog(), read_yaml(Path(__file__).with_suffix(".yaml"))
    now = catalog.defaults()
    found: dict[tuple[str, str | None], Defaults] = {("", None): Defaults(then, now)}
    for heading in ("stop", "engine"):
        found[heading, None] = Defaults(then[heading], now[heading])
    for group in PIECES:
        for name, keys in then[group].items():
            option = catalog.option(group, name)
            found[group, option[TARGET]] = Defaults(keys, option)
    return found
