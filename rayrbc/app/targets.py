"""The functions and classes that a config names with `_target_`."""

import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Any

import hydra.utils

from rayrbc.app.catalog import TARGET, Config
from rayrbc.app.config import flatten
from rayrbc.core.errors import InputError

NAMING_CODE = TARGET, "model", "loss"  # keys whose value may be a function's dotted name


def own_targets(config: Config) -> list[str]:
    """Those that are neither rayrbc's nor PyTorch's."""
    named = (value for key, value in flatten(config) if key.rpartition(".")[2] in NAMING_CODE)
    names = (name.replace(":", ".") for name in named if isinstance(name, str))
    return [name for name in names if "." in name and not name.startswith(("rayrbc.", "torch."))]


def parameters_of(target: object) -> Mapping[str, inspect.Parameter]:
    function = locate(target)
    try:
        return inspect.signature(function).parameters
    except ValueError:  # compiled functions may have none
        return {}


def locate(target: object) -> Callable[..., Any]:
    """The function or class that a `_target_` names."""
    try:
        found = _found(str(target))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        if not isinstance(cause, ImportError | AttributeError) and cause is not error:
            raise cause from None  # the module is there, and its own code failed
        raise InputError(f"Cannot import {target}: {cause}") from error
    if inspect.ismodule(found):
        raise InputError(f"{target} is a module. Name a function or class in it: {target}.NAME")
    if not callable(found):
        raise InputError(f"{target} is neither a function nor a class.")
    return found


def _found(target: str) -> Any:
    """Hydra also logs a failure, which would only repeat the message."""
    logging.getLogger(hydra.utils.__name__).disabled = True
    return hydra.utils.get_object(target)
