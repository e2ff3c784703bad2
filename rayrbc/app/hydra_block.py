"""The keys under `hydra`: a few are honoured, and any other that is set is refused by name."""

import functools
from typing import Any

from rayrbc.app import hydra_calls
from rayrbc.app.catalog import BUILT_IN, Config
from rayrbc.app.config import flatten
from rayrbc.app.hydra_refusals import HONOURED, check_plugin, unsupported
from rayrbc.app.overrides import as_typed
from rayrbc.core.errors import InputError

SO_ALREADY = {"job.chdir": False, "output_subdir": None, "job.config_name": hydra_calls.PRIMARY}
_RECORDS = ("runtime.", "overrides.", "searchpath", "job.override_dirname")  # Hydra fills them in
_LOGGING = ("job_logging", "hydra_logging")


def changes(block: Config) -> Config:
    """The keys that are not as Hydra ships them."""
    stock, choices = _stock(), block["runtime"]["choices"]
    silenced = [name for name in _LOGGING if choices.get(f"hydra/{name}") in ("none", "disabled")]
    return {
        key: value
        for key, value in flatten(block)
        if not key.startswith((*_RECORDS, *silenced))
        and value not in (stock.get(key), SO_ALREADY.get(key, stock.get(key)))
    }


def swept_words(block: Config) -> list[str]:
    """`hydra.sweeper.params`, as on a command line."""
    sweeper = block.get("sweeper") or {}
    if not (isinstance(sweeper, dict) and isinstance(sweeper.get("params") or {}, dict)):
        raise InputError("hydra.sweeper.params holds keys with their values, such as seed: 1,2.")
    return [f"{key}={as_typed(value)}" for key, value in (sweeper.get("params") or {}).items()]


def check(block: Config) -> None:
    """Refuse the keys that were set and would have no effect."""
    for key in changes(block):
        if key not in (*HONOURED, "sweep.subdir") and not key.startswith("sweeper.params."):
            raise unsupported(f"hydra.{key}")


def folder(block: Config, kind: str) -> str | None:
    """Of a `run` or a `sweep`, if one is named. As in Hydra, neither heeds the other's keys."""
    named: dict[str, str] = {key: v for key, v in block[kind].items() if v not in ("", "???")}
    if "subdir" in named:
        raise unsupported("hydra.sweep.subdir")
    return named.get("dir")


def check_word(key: str, value: Any) -> None:
    """Refuse what Hydra would misname or go looking for, before it gets the command line."""
    check_plugin(key, value)
    if key.startswith(("hydra.launcher", "hydra.searchpath")):
        raise unsupported(key)


@functools.cache
def _stock() -> dict[str, Any]:
    return dict(flatten(hydra_calls.compose([BUILT_IN], {}, []).hydra))
