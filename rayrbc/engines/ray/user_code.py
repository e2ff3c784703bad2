"""Sending the user's own modules along with the problem, since other nodes cannot import them."""

import functools
import pickle
import re
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import ModuleType

from ray import cloudpickle

from rayrbc.core.errors import InputError

_AMONG_PACKAGES = re.compile(r"[/\\]((site|dist)-packages|[^/\\]+\.egg)[/\\]")


@contextmanager
def sent_by_value() -> Iterator[None]:
    """Inside, classes and functions from the user's own files are pickled with their code."""
    known = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in own_modules() if module.__name__ not in known]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@contextmanager
def refusing_the_unsendable() -> Iterator[None]:
    try:
        yield
    except (TypeError, pickle.PicklingError) as error:
        cause = error.__cause__ or error
        raise InputError(f"The problem cannot be sent to Ray's workers: {cause}") from error


def own_modules() -> list[ModuleType]:
    """The loaded modules that no installer put there, wherever `PYTHONPATH` or a .pth file leads.

    A package with compiled parts cannot travel, so it has to be on every node too.
    """
    folders = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    installed, compiled = tuple(str(Path(folder, "_"))[:-1] for folder in folders), set()
    loose = []
    for name, module in list(sys.modules.items()):
        if type(module) is ModuleType and module.__name__ == name:
            file, package = vars(module).get("__file__") or "", name.partition(".")[0]
            if file.startswith(installed) or _AMONG_PACKAGES.search(file):
                continue
            if file.endswith(tuple(EXTENSION_SUFFIXES)):
                compiled.add(package)
            elif file.endswith(".py") and not _has_a_record(name, file):
                loose.append((package, module))
    return [module for top, module in loose if top not in {*compiled, "rayrbc", "__main__"}]


@functools.cache
def _has_a_record(name: str, file: str) -> bool:
    """Whether an installer lists the module, as `pip install --target` does."""
    parts = Path(file).parts
    depth = name.count(".") + 1 + (parts[-1] == "__init__.py")
    return "/".join(parts[-depth:]) in _recorded(Path(*parts[:-depth]))


@functools.cache
def _recorded(folder: Path) -> frozenset[str]:
    files: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD"):
        with suppress(OSError):
            lines = record.read_text(errors="replace").splitlines()
            files.update(line.partition(",")[0] for line in lines)
    return frozenset(files)
