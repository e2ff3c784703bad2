"""Sending the user's own modules along with the problem, since other nodes cannot import them."""

import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from ray import cloudpickle


@contextmanager
def sent_by_value() -> Iterator[None]:
    """Inside, classes and functions from loose Python files are pickled with their code."""
    installed = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    known = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if _is_loose(name, module, installed) and name not in known
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_loose(name: str, module: object, installed: tuple[str, ...]) -> bool:
    if type(module) is not ModuleType or module.__name__ != name:
        return False
    file = vars(module).get("__file__") or ""
    ours = name.partition(".")[0] in ("rayrbc", "__main__")
    return file.endswith(".py") and not file.startswith(installed) and not ours
