"""The functions and classes that a config names with `_target_`."""

import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Any

import hydra.utils

from rayrbc.app.catalog import TARGET, Config
from rayrbc.app.config import flatten
from rayrbc.core.errors import InputError

NETWORK = "rayrbc.problems.federated_network"


def own_targets(config: Config) -> list[str]:
    """Those that are not rayrbc's."""
    values = dict(flatten(config))
    targets = [str(value) for key, value in values.items() if key.endswith(TARGET)]
    for key, value in values.items():
        if key.endswith(TARGET) and value == NETWORK:  # which takes functions by their names
            named = (values.get(key.removesuffix(TARGET) + name) for name in ("model", "loss"))
            dotted = (name.replace(":", ".") for name in named if isinstance(name, str))
            targets += [name for name in dotted if not name.startswith("torch.")]
    return [target for target in targets if not target.startswith("rayrbc.")]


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
    if not callable(found):
        raise InputError(f"{target} is neither a function nor a class.")
    return found


def _found(target: str) -> Any:
    """Hydra also logs a failure, which would only repeat the message."""
    logging.getLogger(hydra.utils.__name__).disabled = True
    return hydra.utils.get_object(target)
