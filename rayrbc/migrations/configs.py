"""How today's configs differ from those of earlier releases, whose sweeps have to go on."""

import functools
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import yaml

Config: TypeAlias = dict[str, Any]

PIECES, NAME, TARGET = ("problem", "algorithm", "sampling"), "_name_", "_target_"  # as stored
UNNAMED_SWEEPS = Path("multirun", "rayrbc")  # before MLflow's variables were heeded


class Defaults(NamedTuple):
    """Of the keys under one heading."""

    then: Config
    now: Config

    def without_added(self, keys: Config) -> Config:
        added = self.now.keys() - {*self.then, NAME, TARGET}
        unset = {key for key in added & keys.keys() if keys[key] == self.now[key]}
        return {key: value for key, value in keys.items() if key not in unset}


def as_first_released(config: Config, catalog: Any) -> Config:
    """Without the keys that were added since, unless they are set."""
    earlier = _all_defaults(catalog)["", None].without_added(config)
    for heading, defaults in _headings(config, catalog).items():
        earlier[heading] = defaults.without_added(config[heading])
    earlier["engine"]["mode"] = config["engine"]["mode"] or "sync"
    return earlier


def with_first_defaults(config: Config, typed: Collection[str], catalog: Any) -> Config:
    """What the same command meant then."""
    earlier = dict(config)
    for heading, (then, now) in _headings(config, catalog).items():
        if heading in PIECES:
            earlier[heading] = config[heading] | {
                key: then[key]
                for key, value in config[heading].items()
                if then.get(key, "???") != "???"
                and value == now.get(key)
                and f"{heading}.{key}" not in typed
            }
    return earlier


def had_first_defaults(config: Config, saved: Config) -> bool:
    """Of the release that `saved` a run's config. The second one still had FedAvg's."""
    is_fedavg = config["algorithm"].get(TARGET) == "rayrbc.methods.FedAvg"
    key_of_later_releases = "delays" if is_fedavg else "threads"
    return key_of_later_releases not in saved["engine"]


def fits_by_dates(saved: Config, written_at: float, mode: str | None, changed_at: float) -> bool:
    """The first release noted no conditions of a sweep's run, so its config's date has to tell."""
    return mode in (None, saved["engine"]["mode"]) and changed_at <= written_at


def _headings(config: Config, catalog: Any) -> dict[str, Defaults]:
    known = _all_defaults(catalog)
    held = [(heading, keys.get(TARGET)) for heading, keys in config.items() if type(keys) is dict]
    return {place[0]: known[place] for place in held if place in known}


@functools.cache
def _all_defaults(catalog: Any) -> dict[tuple[str, str | None], Defaults]:
    """By their heading and their `_target_`. `catalog` makes the catalog of today's configs."""
    today, then = catalog(), yaml.safe_load(Path(__file__).with_suffix(".yaml").read_bytes())
    now = today.defaults()
    found: dict[tuple[str, str | None], Defaults] = {("", None): Defaults(then, now)}
    for heading in ("stop", "engine"):
        found[heading, None] = Defaults(then[heading], now[heading])
    for group in PIECES:
        for name, keys in then[group].items():
            option = today.option(group, name)
            found[group, option[TARGET]] = Defaults(keys, option)
    return found
