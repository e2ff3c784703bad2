"""How Hydra reads a folder of configs: in any encoding, and with any of YAML's suffixes."""

import io
from pathlib import Path

from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from omegaconf import OmegaConf

from rayrbc.app.yaml_names import bare_name, yaml_files
from rayrbc.readers.text import read_text


class Folder(ConfigSource):
    @staticmethod
    def scheme() -> str:
        return "rayrbc"

    def load_config(self, config_path: str) -> ConfigResult:
        if not (file := self._file(config_path)):
            raise ConfigLoadError(f"Config not found: {Path(self.path, config_path)}")
        stream = io.StringIO(text := read_text(file))
        stream.name = str(file)  # for YAML's messages
        header = self._get_header_dict(text)
        return ConfigResult(self.provider, self.full_path(), OmegaConf.load(stream), header)

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        folder = Path(self.path, config_path)
        groups = {one.name for one in folder.iterdir() if one.is_dir()} - {"__pycache__"}
        kinds = {ObjectType.GROUP: groups, ObjectType.CONFIG: set(yaml_files(folder))}
        return sorted(kinds[results_filter] if results_filter else set().union(*kinds.values()))

    def _file(self, config_path: str) -> Path | None:
        named = Path(self.path, config_path)
        return yaml_files(named.parent).get(bare_name(named.name))
