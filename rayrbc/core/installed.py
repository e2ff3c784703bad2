"""Telling installed modules from the user's own, wherever `PYTHONPATH` or a .pth file leads."""

import functools
import os
import re
import site
import sysconfig
from contextlib import suppress
from pathlib import Path

_AMONG_PACKAGES = re.compile(r"[/\\]((site|dist)-packages|[^/\\]+\.egg)[/\\]")
_FOLDERS = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_PREFIXES = tuple(os.path.join(folder, "") for folder in _FOLDERS)


def is_among_packages(file: str) -> bool:
    """Whether a file lies in the standard library, or in a folder of installed packages."""
    return file.startswith(_PREFIXES) or bool(_AMONG_PACKAGES.search(file))


@functools.cache
def is_installed(module: str, file: str) -> bool:
    """Also where only an installer's record says so, as after `pip install --target`."""
    parts = Path(file).parts
    depth = module.count(".") + 1 + (parts[-1] == "__init__.py")
    return is_among_packages(file) or "/".join(parts[-depth:]) in _recorded(Path(*parts[:-depth]))


@functools.cache
def _recorded(folder: Path) -> frozenset[str]:
    files: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD"):
        with suppress(OSError):
            lines = record.read_text(errors="replace").splitlines()
            files.update(line.partition(",")[0] for line in lines)
    return frozenset(files)
