"""The configs on offer: the user's folders first, then the package's.

Hydra and OmegaConf are imported late, since --help needs neither.
"""

import copy
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from rayrbc.core.errors import InputError, check_choice

Config: TypeAlias = dict[str, Any]

NAME = "_name_"  # under `problem`, `algorithm` and `sampling`: the option that was chosen
TARGET = "_target_"

_PACKAGE = Path(__file__).resolve().parents[1]
BUILT_IN = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


class Catalog:
    """Finds config files by looking, so that a new option needs no entry anywhere else."""

    def __init__(self, own_folders: Sequence[str] = ()) -> None:
        self.own_folders = [Path(folder).expanduser().absolute() for folder in own_folders]
        for folder in self.own_folders:
            if not folder.is_dir():
                raise InputError(f"The config folder {folder} does not exist.")
        self.folders = [*self.own_folders, BUILT_IN]
        self._composed: dict[tuple[str, Path], Config] = {}

    def files(self, group: str) -> dict[str, Path]:
        """The file of each option in a group, by name."""
        found = [file for folder in self.folders[::-1] for file in (folder / group).glob("*.yaml")]
        return dict(sorted({file.stem: file for file in found}.items()))

    def file(self, group: str, name: str) -> Path:
        files = self.files(group)
        check_choice(group or "config", name, files)
        return files[name]

    def description(self, group: str, name: str) -> str:
        """The comment on the first line of an option's file."""
        with self.file(group, name).open(encoding="utf-8-sig", errors="replace") as lines:
            first = next(lines, "")
        return first.lstrip("#").strip() if first.startswith("#") else ""

    def defaults(self) -> Config:
        return self._compose("config", BUILT_IN)

    def primary(self, name: str) -> Config:
        """A whole config of the user's own, such as the `config.yaml` of an earlier run."""
        file = self.file("", name.removesuffix(".yaml"))
        return self._compose(file.stem, file.parent)

    def option(self, group: str, name: str) -> Config:
        """The keys that `GROUP=NAME` brings."""
        file = self.file(group, name)
        keys: Any = read_yaml(file)
        if "defaults" in keys or group in keys:  # only then is Hydra's tenth of a second needed
            keys = self._compose(f"{group}/{name}", file.parents[1]).get(group)
        if not isinstance(keys, dict):
            raise InputError(f"{file} holds no keys for `{group}`.")
        return keys | {NAME: name} if TARGET in keys else keys

    def _compose(self, name: str, home: Path) -> Config:
        if (name, home) not in self._composed:
            self._composed[name, home] = _compose_with_hydra(name, home, self.folders)
        return copy.deepcopy(self._composed[name, home])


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


def _compose_with_hydra(name: str, home: Path, folders: list[Path]) -> Any:
    import hydra
    import yaml
    from hydra.core.override_parser.types import Quote, QuotedString
    from hydra.errors import HydraException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    others = [QuotedString(f"file://{one}", Quote.single).with_quotes() for one in folders]
    try:
        with hydra.initialize_config_dir(str(home), version_base="1.3"):
            composed = hydra.compose(name, [f"hydra.searchpath=[{','.join(others)}]"])
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, ValueError) as error:
        cause = str(error).partition("Config search path")[0].strip()
        raise InputError(f"The config {name}.yaml cannot be read: {cause}") from error
    return OmegaConf.to_container(composed)
