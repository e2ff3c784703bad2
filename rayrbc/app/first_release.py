"""A config as the first release would have had it, so that its sweeps find their folders."""

import functools
from collections.abc import Collection
from pathlib import Path

from rayrbc.app.catalog import NAME, TARGET, Catalog, Config, read_yaml
from rayrbc.app.config import PIECES


def as_first_released(config: Config) -> Config:
    """Without the keys that were added since, unless they are set."""
    earlier = _without(config, _added()["", None])
    for heading, keys in earlier.items():
        if isinstance(keys, dict):
            earlier[heading] = _without(keys, _added().get((heading, keys.get(TARGET)), {}))
    earlier["engine"]["mode"] = config["engine"]["mode"] or "sync"
    return earlier


@functools.cache
def _added() -> dict[tuple[str, str | None], Config]:
    """The new keys with their defaults, by their heading and their `_target_`."""
    catalog, released = Catalog(), read_yaml(Path(__file__).with_suffix(".yaml"))
    defaults = catalog.defaults()
    added: dict[tuple[str, str | None], Config] = {("", None): _beyond(defaults, released)}
    for heading, held in released.items():
        if heading in PIECES:
            for name, keys in held.items():
                today = catalog.option(heading, name)
                added[heading, today[TARGET]] = _beyond(today, [*keys, NAME, TARGET])
        elif held:
            added[heading, None] = _beyond(defaults[heading], held)
    return added


def _beyond(config: Config, keys: Collection[str]) -> Config:
    return {key: value for key, value in config.items() if key not in keys}


def _without(config: Config, defaults: Config) -> Config:
    return {k: value for k, value in config.items() if k not in defaults or value != defaults[k]}
