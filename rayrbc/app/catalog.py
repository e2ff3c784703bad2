"""The configs on offer: the user's folders first, then the package's.

Hydra and OmegaConf are imported late, since --help needs neither.
"""

import copy
import io
from collections import ChainMap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from rayrbc.app.yaml_names import bare_name, yaml_files
from rayrbc.core.errors import InputError, check_choice

Config: TypeAlias = dict[str, Any]

NAME = "_name_"  # under `problem`, `algorithm` and `sampling`: the option that was chosen
TARGET = "_target_"

_PACKAGE = Path(__file__).resolve().parents[1]
BUILT_IN = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_KEYS = BUILT_IN / "config.yaml"


class Catalog:
    """Finds config files by looking, so that a new option needs no entry anywhere else."""

    def __init__(self, own_folders: Sequence[str] = ()) -> None:
        self.own_folders = [Path(folder).expanduser().absolute() for folder in own_folders]
        for folder in self.own_folders:
            if not folder.is_dir():
                raise InputError(f"The config folder {folder} does not exist.")
        self.folders = [*self.own_folders, BUILT_IN]
        self._read: dict[Path, Config] = {}

    def has_folder(self, name: str) -> bool:
        return any((folder / name).is_dir() for folder in self.folders)

    def is_group(self, key: str) -> bool:
        """Whether `KEY=NAME` chooses a file. Neither `output` nor a folder of data does."""
        if key.startswith("hydra/") or "@" in key:
            return True
        return isinstance(self._yaml(_KEYS).get(key, {}), dict) and any(
            yaml_files(inner)
            for folder in self.folders
            for inner in (folder / key, *(folder / key).glob("*/"))
        )

    def files(self, group: str) -> dict[str, Path]:
        """The file of each option in a group, by name."""
        return dict(sorted(ChainMap(*(yaml_files(one / group) for one in self.folders)).items()))

    def file(self, group: str, name: str) -> Path:
        files = self.files(group)
        check_choice(group or "config", name, files)
        return files[name]

    def description(self, group: str, name: str) -> str:
        """The comment on the first line of an option's file."""
        with self.file(group, name).open(encoding="utf-8-sig", errors="replace") as lines:
            first = next((line for line in lines if "@package" not in line), "")
        return first.lstrip("#").strip() if first.startswith("#") else ""

    def defaults(self) -> Config:
        """Every key that belongs to no problem, algorithm or sampling."""
        keys = copy.deepcopy(self._yaml(_KEYS))
        del keys["defaults"]
        return keys | {"engine": keys["engine"] | self._yaml(BUILT_IN / "engine" / "auto.yaml")}

    def primary(self, name: str) -> Config:
        """A whole config of the user's own, such as the `config.yaml` of an earlier run."""
        file = self.file("", bare_name(name))
        return {} if file == _KEYS else read_yaml(file)

    def option(self, group: str, name: str) -> Config:
        """The keys that `GROUP=NAME` brings."""
        file = self.file(group, name)
        keys: Any = copy.deepcopy(self._yaml(file))
        if "defaults" in keys or group in keys:  # only then is Hydra's time needed
            from rayrbc.app import hydra_calls

            listed = {"defaults": [{group: name}, "_self_"]}
            keys = hydra_calls.compose(self.folders, listed, []).config.get(group)
        if not isinstance(keys, dict):
            raise InputError(f"{file} holds no keys for `{group}`.")
        return keys | {NAME: name} if TARGET in keys else keys

    def _yaml(self, file: Path) -> Config:
        if file not in self._read:
            self._read[file] = read_yaml(file)
        return self._read[file]


def read_yaml(file: Path) -> Config:
    import yaml
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    from rayrbc.readers.text import read_text

    text = read_text(file)
    try:
        content: Any = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except (OSError, ValueError, yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{file} cannot be read: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{file} must hold keys and values.")
    return content
