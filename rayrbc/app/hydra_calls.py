"""Hydra's composition and its own flags, for a primary config that is held in memory."""

import contextlib
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from rayrbc.app.escaping import escaped
from rayrbc.app.hydra_refusals import check_plugin, unsupported
from rayrbc.app.hydra_source import Folder
from rayrbc.core.errors import InputError

PRIMARY = "rayrbc-primary"
VERSION_BASE = "1.3"
# In place of Hydra's own folders, so that a config which spells those out is seen to ask for them.
_UNSET = "rayrbc-unset"
_NO_FOLDERS = {"run": {"dir": ""}, "sweep": {"dir": "", "subdir": ""}}


class Composed(NamedTuple):
    """What Hydra made of a command line, with no `${...}` resolved."""

    config: dict[str, Any]
    hydra: dict[str, Any]
    choices: dict[str, Any]  # the option of each group that is not Hydra's own


class UnknownKey(InputError):
    """An override names a key that the config lacks."""

    def __init__(self, key: str) -> None:
        super().__init__(f"Unknown key {key!r}.")
        self.key = key


def store(name: str, config: dict[str, Any], group: str | None = None) -> None:
    ConfigStore.instance().store(name, config, group, provider="rayrbc")


def compose(folders: Sequence[Path], primary: dict[str, Any], words: list[str]) -> Composed:
    with _initialized(folders, primary):
        return _taken_apart(hydra.compose(PRIMARY, words, return_hydra_config=True))


def survey(folders: Sequence[Path], primary: dict[str, Any], words: list[str]) -> Composed:
    """Like `compose`, but a group may still lack its option, as it may before a sweep."""
    with _initialized(folders, primary), warnings.catch_warnings(action="ignore"):
        loader = GlobalHydra.instance().config_loader()
        return _taken_apart(loader.load_configuration(PRIMARY, words, RunMode.MULTIRUN))


def hand_over(folders: Sequence[Path], primary: dict[str, Any], arguments: list[str]) -> None:
    """Let Hydra's own command line answer a flag that runs nothing, such as --info."""
    _store_primary(folders, primary)
    root = logging.getLogger()
    before = sys.argv, root.handlers[:], root.level
    sys.argv = ["rayrbc", *arguments]
    try:
        hydra.main(None, PRIMARY, VERSION_BASE)(lambda config: None)()
    except SystemExit as ending:
        if ending.code:
            raise InputError(f"Hydra refused {' '.join(arguments)}.") from None
    finally:
        sys.argv, root.handlers, level = before
        root.setLevel(level)


@contextlib.contextmanager
def _initialized(folders: Sequence[Path], primary: dict[str, Any]) -> Iterator[None]:
    try:
        _store_primary(folders, primary)
        with hydra.initialize(None, "rayrbc", version_base=VERSION_BASE):
            yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, ValueError) as error:
        cause = error.__cause__
        if isinstance(error, MissingConfigException):
            group, _, option = str(error.missing_cfg_file).rpartition("/")
            check_plugin(group, option)
        if key := re.search(r"full_key: (hydra\.(sweeper|launcher)\.\S+)", str(error)):
            raise unsupported(key[1]) from error
        if isinstance(cause, ConfigAttributeError | ConfigKeyError) and cause.full_key:
            raise UnknownKey(cause.full_key) from error
        said = str(error).partition("Config search path")[0] or str(cause)
        raise InputError(" ".join(said.replace(PRIMARY, "the config").split())) from error
    except RecursionError:
        raise InputError("A config includes itself through its defaults list.") from None


def _store_primary(folders: Sequence[Path], primary: dict[str, Any]) -> None:
    block = primary.get("hydra", {})
    if "searchpath" in block:
        raise InputError("hydra.searchpath is not supported. Name each folder with --config-dir.")
    Plugins.instance().register(Folder)
    places = escaped([f"{Folder.scheme()}://{folder}" for folder in folders])
    ConfigStore.instance().store(_UNSET, _NO_FOLDERS, "hydra/output", "hydra", "rayrbc")
    store(_UNSET, {"defaults": [{"override /hydra/output": _UNSET}, "_self_"]})
    listed = primary.get("defaults", ["_self_"])
    if not isinstance(listed, list):
        raise InputError("`defaults` in a config is a list, such as [{problem: minimax}, _self_].")
    ahead = {"defaults": [_UNSET, *listed], "hydra": block | {"searchpath": places}}
    store(PRIMARY, primary | ahead)


def _taken_apart(composed: DictConfig) -> Composed:
    config: Any = OmegaConf.to_container(composed, enum_to_str=True)
    block = config.pop("hydra")
    choices = block["runtime"]["choices"].items()
    for group, option in choices:
        check_plugin(group, option)
    return Composed(config, block, {g: name for g, name in choices if not g.startswith("hydra/")})
