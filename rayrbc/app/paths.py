"""Making a config independent of the folder in which the command was typed."""

import inspect
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rayrbc.app.catalog import NAME, TARGET, Catalog, Config
from rayrbc.app.config import WITH_TARGETS
from rayrbc.app.interpolation import files_named
from rayrbc.app.quoted import unquoted
from rayrbc.app.targets import own_targets, parameters_of
from rayrbc.app.tracking.experiments import default_experiment
from rayrbc.app.tracking.uri import absolute_uri, writable_store
from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location, children, is_uri, located


def anchored(catalog: Catalog, config: Config) -> Config:
    """The config with absolute paths to its files, its store and the user's own modules."""
    config = config | {"metrics": _named_function(config["metrics"])}
    modules = importable(catalog, config)
    named = (key for key in WITH_TARGETS if isinstance(config[key], dict))
    pieces = {key: _with_absolute_files(config[key]) for key in named}
    if not isinstance(start := config["start"], list | dict | None):
        config["start"] = str(start if is_uri(start) else absolute(start))
    tracking = dict(config["tracking"])
    tracking["uri"] = (writable_store if tracking["enabled"] else absolute_uri)(tracking["uri"])
    tracking["experiment"] = str(tracking["experiment"] or unnamed_experiment(tracking))
    config = config | pieces | {"modules": modules, "tracking": tracking}
    return unquoted(config, catalog.defaults())


def importable(catalog: Catalog, config: Config) -> list[str]:
    """Put the folders of the user's own modules on Python's path, and return them."""
    given = config["modules"] if isinstance(config["modules"], list) else [config["modules"]]
    modules = [str(absolute(folder)) for folder in given]
    if own_targets(config):
        groups = [folder / group for folder in catalog.own_folders for group in WITH_TARGETS]
        beside = [*catalog.own_folders, *(folder for folder in groups if any(folder.glob("*.py")))]
        modules = list(dict.fromkeys([*modules, os.getcwd(), *map(str, beside)]))
    sys.path += [folder for folder in modules if folder not in sys.path]
    return modules


def _named_function(metrics: Any) -> Config | str | None:
    """`metrics=mine.errors` is short for that `_target_`. `solve` itself knows `test`."""
    if isinstance(metrics, str):
        return metrics if metrics == "test" else {TARGET: metrics}
    if isinstance(metrics, dict) and metrics.get(TARGET) == "test":
        raise InputError("metrics=test takes no further keys. Only a function of your own does.")
    if metrics is None or (isinstance(metrics, dict) and TARGET in metrics):
        return metrics
    raise InputError(f"metrics names a function, as in metrics=mine.errors, not {metrics!r}.")


def unnamed_experiment(tracking: Config) -> str:
    return default_experiment(tracking["uri"] if tracking["enabled"] else None)


def absolute(path: object) -> Path:
    return Path(os.path.expanduser(str(path))).absolute()


def place_of(folder: object) -> Location:
    """Of a path or a URI."""
    return located(folder) if is_uri(folder) else absolute(folder)


def named_inputs(piece: Any) -> Iterator[str]:
    """The paths, patterns and URIs in a part of an anchored config."""
    if isinstance(piece, dict | list):
        for item in piece.values() if isinstance(piece, dict) else piece:
            yield from named_inputs(item)
    elif is_uri(piece) or (isinstance(piece, str) and os.path.isabs(piece) and Path(piece).name):
        yield piece  # but not a mere slash


def input_paths(piece: Any) -> list[Location]:
    """The files and folders that those stand for."""
    return [path for text in named_inputs(piece) for path in files_named(text)]


def problem_files(config: Config) -> list[Location]:
    """With what a folder holds, but not its own folders' contents."""
    paths = input_paths(config["problem"])
    return [file for path in paths for file in (children(path) if path.is_dir() else [path])]


def _with_absolute_files(piece: Config) -> Config:
    parameters = parameters_of(piece[TARGET]) if TARGET in piece else {}

    def convert(value: Any, parameter: inspect.Parameter | None) -> Any:
        if isinstance(value, dict):
            return _with_absolute_files(value)
        if isinstance(value, list):
            return [convert(item, parameter) for item in value]
        names_file = isinstance(value, str) and _names_a_file(value, parameter)
        return str(absolute(value)) if names_file else value

    return {
        key: value if key in (NAME, TARGET) else convert(value, parameters.get(key))
        for key, value in piece.items()
    }


def _names_a_file(text: str, parameter: inspect.Parameter | None) -> bool:
    path = os.path.expanduser(text)
    if is_uri(text):
        return False
    if "." in text or os.sep in text:
        return bool(files_named(path))
    # A bare word may as well be a column's name or a choice, so the argument's type decides.
    if parameter is None or parameter.default == text:
        return False
    if parameter.annotation in (parameter.empty, Any, object):
        return os.path.isfile(path)
    return "Path" in str(parameter.annotation) and bool(text and files_named(path))
