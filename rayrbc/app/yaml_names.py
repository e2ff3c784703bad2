"""Which files are configs, and what they are called."""

import os
from pathlib import Path

SUFFIXES = (".yaml", ".yml")  # in any letter case


def yaml_files(folder: Path) -> dict[str, Path]:
    """By their bare names. Of several with one name, that with Hydra's own suffix counts."""
    found = [file for file in folder.glob("*.[yY]*") if file.suffix.lower() in SUFFIXES]
    found.sort(key=lambda file: (file.suffix == ".yaml", file.suffix))
    return {file.stem: file for file in found if file.is_file()}


def bare_name(name: str) -> str:
    stem, suffix = os.path.splitext(name)
    return stem if suffix.lower() in SUFFIXES else name
