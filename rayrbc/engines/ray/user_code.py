"""Sending the user's own modules along with the problem, since other nodes cannot import them."""

import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import EXTENSION_SUFFIXES
from types import ModuleType

from ray import cloudpickle

from rayrbc.core.errors import InputError
from rayrbc.core.installed import is_among_packages, is_installed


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
    compiled, loose = set(), []
    for name, module in list(sys.modules.items()):
        if type(module) is ModuleType and module.__name__ == name:
            file, package = vars(module).get("__file__") or "", name.partition(".")[0]
            if is_among_packages(file):
                continue
            if file.endswith(tuple(EXTENSION_SUFFIXES)):
                compiled.add(package)
            elif file.endswith(".py") and not is_installed(name, file):
                loose.append((package, module))
    return [module for top, module in loose if top not in {*compiled, "rayrbc", "__main__"}]
