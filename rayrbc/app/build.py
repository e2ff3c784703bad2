"""From a config to the arguments of `solve`."""

import inspect
import json
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import hydra.utils
import numpy as np
from hydra.errors import InstantiationException

from rayrbc.app.catalog import NAME, TARGET, Catalog, Config
from rayrbc.app.config import completed, name_of, unknown_key, whole
from rayrbc.app.escaping import escaped, for_instantiate
from rayrbc.app.head_start import while_ray_starts
from rayrbc.app.interpolation import resolved
from rayrbc.app.quoted import unquoted_arguments
from rayrbc.app.targets import locate
from rayrbc.core.errors import InputError
from rayrbc.engines.settings import Engine, in_a_sweep
from rayrbc.protocol import Method, Problem
from rayrbc.run.arrangement import arranged, default_method
from rayrbc.run.metrics import Metrics
from rayrbc.run.stopping import Limits
from rayrbc.samplings.distributions import Sampling


@dataclass(frozen=True)
class Job:
    """A run that is ready to be solved."""

    config: Config  # complete: it names the algorithm and the sampling
    problem: Problem
    method: Method
    options: dict[str, Any]
    seconds: float  # that it took to read or generate the problem
    notes: list[str]  # on what was chosen for it


class Builder:
    """Builds jobs. Consecutive ones that have the same problem share it."""

    def __init__(self, catalog: Catalog, for_a_sweep: bool = False) -> None:
        self.catalog, self.for_a_sweep = catalog, for_a_sweep
        self._last: dict[str, tuple[Problem, float]] = {}
        self._lock = threading.Lock()  # Hydra's state is global

    def build(self, config: Config) -> Job:
        options = solver_options(config)
        with self._lock:
            metrics = config["metrics"]
            options["metrics"] = _metrics(metrics) if isinstance(metrics, dict) else metrics
            make = partial(self._problem, config["problem"])
            problem, seconds = make() if self.for_a_sweep else while_ray_starts(config, make)
            if options["tol"] is None:
                options["tol"] = problem.default_tol
                config = config | {"stop": config["stop"] | {"tol": options["tol"]}}
            if TARGET not in config["algorithm"]:
                began = time.perf_counter()
                named, engine = self._named_sampling(config, problem), self._engine(options)
                name = default_method(problem, engine, named, config["algorithm"])  # may probe it
                seconds += time.perf_counter() - began
                default = self.catalog.option("algorithm", name)
                config = self._with_default(config, "algorithm", default)
            method = _instantiate("algorithm", config["algorithm"], Method)
            config = config | {"algorithm": _named_as_it_runs(config["algorithm"], method)}
            notes: list[str] = []
            # A method for other problems may know no sampling for this one; `solve` refuses it.
            if isinstance(problem, method.solves):
                config, problem, notes = self._arranged(config, problem, method, options)
        return Job(config, problem, method, options, seconds, notes)

    def _named_sampling(self, config: Config, problem: Problem) -> Sampling | None:
        """Settings without a name count as the problem's own sampling."""
        if TARGET in config["sampling"]:
            named: Sampling = _instantiate("sampling", config["sampling"], Sampling)
            return named
        return problem.default_sampling() if config["sampling"] else None

    def _arranged(
        self, config: Config, problem: Problem, method: Method, options: dict[str, Any]
    ) -> tuple[Config, Problem, list[str]]:
        """Make the run's choices now, so that its config names them."""
        if TARGET not in config["sampling"] and config["sampling"].keys() - {NAME}:
            default = self._describe(method.default_sampling(problem))
            config = self._with_default(config, "sampling", default)
        named = None
        if TARGET in config["sampling"]:
            named = _instantiate("sampling", config["sampling"], Sampling)
        elif config["sampling"]:  # a method's private one, by name
            named = method.default_sampling(problem)
        run = arranged(problem, method, self._engine(options), named)
        keys = {"mode": run.mode}
        if run.chosen.mode != "sync":  # once it is named, it would call for Ray
            keys["name"] = run.engine.name
        config = config | {"engine": config["engine"] | keys}
        options |= {"sampling": run.sampling, "engine": replace(options["engine"], **keys)}
        if named is None:
            config = self._with_default(config, "sampling", self._describe(run.sampling))
        if run.problem.blocks != problem.blocks:
            config = config | {"problem": config["problem"] | {"blocks": run.problem.blocks}}
        return config, run.problem, run.notes

    def _engine(self, options: dict[str, Any]) -> Engine:
        engine: Engine = options["engine"]
        return in_a_sweep(engine) if self.for_a_sweep else engine

    def _problem(self, piece: Config) -> tuple[Problem, float]:
        key = json.dumps(piece)
        if key not in self._last:
            self._last.clear()
            began = time.perf_counter()
            problem = _instantiate("problem", piece, Problem)
            self._last[key] = problem, time.perf_counter() - began
        return self._last[key]

    def _with_default(self, config: Config, group: str, default: Config) -> Config:
        config = escaped(config)
        piece = completed(self.catalog, group, default, config[group])
        config = whole(resolved(config | {group: piece}, {}))
        return config | {group: unquoted_arguments(config[group])}

    def _describe(self, sampling: Sampling) -> Config:
        """The config of this very sampling; just its name if it is a method's private one."""
        kind = type(sampling)
        if kind.__name__.lower() in self.catalog.files("sampling"):
            option = self.catalog.option("sampling", kind.__name__.lower())
            if locate(option[TARGET]) is kind:
                return {key: _plain(getattr(sampling, key, held)) for key, held in option.items()}
        return {NAME: kind.__name__.strip("_").lower()}


def solver_options(config: Config) -> dict[str, Any]:
    """The arguments of `solve` that need no problem, checked before any data is read."""
    stop = config["stop"]
    Limits.of(stop["tol"] or 0, stop["max_passes"], stop["max_iterations"], stop["max_seconds"])
    return stop | {
        "engine": Engine(**config["engine"]),
        "seed": config["seed"],
        "record_every": config["record_every"],
        "checkpoint_every": config["checkpoint"]["every_seconds"],
    }


def _named_as_it_runs(piece: Config, method: Method) -> Config:
    """A setting may ask for another method. An option of the user's own keeps its name."""
    is_ours = piece[TARGET].startswith("rayrbc.") and name_of(piece) in Catalog().files("algorithm")
    return piece | {NAME: method.in_effect().name} if is_ours else piece


def _metrics(piece: Config) -> Metrics:
    """The target with its arguments. If they are all that it needs, it makes the function."""
    arguments = {key: value for key, value in piece.items() if not key.startswith("_")}
    try:
        inspect.signature(locate(piece[TARGET])).bind(*piece.get("_args_", ()), **arguments)
    except TypeError:
        piece = {"_partial_": True} | piece
    function: Metrics = _instantiate("metrics", piece, cast(type, Callable))
    return function


def _instantiate(group: str, piece: Config, kind: type) -> Any:
    title = f"{group}={name_of(piece)}"
    arguments = {key: value for key, value in piece.items() if not key.startswith("_")}
    signature = inspect.signature(locate(piece[TARGET]))
    try:
        bind = signature.bind_partial if piece.get("_partial_") else signature.bind
        bind(*piece.get("_args_", ()), **arguments)
    except TypeError as error:
        for key in sorted(arguments.keys() - signature.parameters.keys()):
            known = [f"{group}.{name}" for name in signature.parameters]
            raise unknown_key(f"{group}.{key}", known or [group]) from error
        raise InputError(f"{title} does not fit {piece[TARGET]}: {error}.") from error
    try:
        nameless = {key: value for key, value in piece.items() if key != NAME}
        made = hydra.utils.instantiate(for_instantiate(nameless), _convert_="all")
    except InstantiationException as error:
        raise error.__cause__ or InputError(f"{title}: {error}") from None
    if not isinstance(made, kind):
        raise InputError(f"{title} gives a {type(made).__name__}, not a {kind.__name__}.")
    return made


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
