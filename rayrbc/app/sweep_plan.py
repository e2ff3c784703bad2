"""What a sweep consists of, and the folder by which each of its runs is known again."""

import hashlib
import itertools
import json
import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from rayrbc.app import own_reads
from rayrbc.app.build import solver_options
from rayrbc.app.catalog import Catalog, Config
from rayrbc.app.composer import Composer
from rayrbc.app.conditions import Conditions
from rayrbc.app.config import GROUPS, PIECES, name_of, settings
from rayrbc.app.folder import RunFolder
from rayrbc.app.overrides import Override, as_typed, combinations, parse_sweep
from rayrbc.app.paths import anchored, place_of, problem_files, unnamed_experiment
from rayrbc.app.report.outline import Outline
from rayrbc.app.targets import own_targets
from rayrbc.app.tracking.records import OUTLINE
from rayrbc.core.errors import InputError, check_count
from rayrbc.migrations import configs

SHARED_KEYS = ("output", "resume", "tracking.", "sweep.", "engine.address", "hydra.", "hydra/")


@dataclass(frozen=True)
class Member:
    """One run of a sweep."""

    name: str
    config: Config
    overrides: Sequence[Override]
    tags: dict[str, str] = field(default_factory=dict)
    if_best: bool = False  # it is made only if the tuning chooses its setting

    @classmethod
    def of(
        cls, composer: Composer, overrides: Sequence[Override], name: str, **tags: str
    ) -> "Member":
        config = composer.compose(overrides, in_a_sweep=True)
        if own_targets(config):
            own_reads.watch()
        config = anchored(composer.catalog, config)
        solver_options(config)  # refuses bad settings before any run starts
        if config["resume"]:
            raise InputError("A sweep is resumed by giving the same command again.")
        if config["sweep"]["parallel"] is not None:
            check_count("sweep.parallel", config["sweep"]["parallel"])
        return cls(name, config, overrides, tags)

    def with_first_defaults(self) -> "Member":
        """Itself, unless it leaves a key at a default that has changed since the first release."""
        typed = {one.key for one in self.overrides}
        config = configs.with_first_defaults(self.config, typed, Catalog)
        return self if repr(config) == repr(self.config) else replace(self, config=config)

    @property
    def identity(self) -> tuple[str, str | None]:
        """Members with the same one are the same run."""
        return self.folder_name, self.config["engine"]["mode"]

    @cached_property
    def folder_name(self) -> str:
        """It changes with the settings and with the problem's files; `Conditions` has the rest."""
        files = [(file.stat().st_size, file.stat().st_mtime) for file in problem_files(self.config)]
        config = configs.as_first_released(self.config, Catalog)
        pieces = [config[group] for group in PIECES]
        digest = _digest([settings(config), pieces, files])[:8]
        # Not the name in a sweep, which changes when another key is swept as well.
        stem = self.tags.values() or (name_of(piece) for piece in pieces[:2])
        return f"{slug(' '.join(stem))}-seed{self.config['seed']}-{digest}"


class SweepPlan:
    """The runs of a sweep. An experiment's plan also has the outline of its report."""

    def __init__(
        self, name: str, members: Iterable[Member], outline: Outline | None = None
    ) -> None:
        self.name, self.outline = name, outline
        members = list(members)
        if len({member.config["engine"]["address"] for member in members}) > 1:
            raise _not_shared("engine.address")  # swept options may each name their own
        earlier = [member.with_first_defaults() for member in members]
        folder = self._folder_of(earlier)
        self.keeps_first_defaults = any(
            then is not now and _began_then(then, folder)
            for then, now in zip(earlier, members, strict=True)
        )
        members = earlier if self.keeps_first_defaults else members
        self.members = list({member.identity: member for member in members}.values())
        self.folder = self._folder_of(self.members)
        self.conditions = Conditions(member.config for member in self.members)
        taken: dict[str, Member] = {}
        for member in self.members:
            taken[self._free_name(member, taken)] = member
        self._names = {member.identity: name for name, member in taken.items()}
        self.key = _digest([str(self.folder), *taken])
        self.tags = {OUTLINE: outline.to_json()} if outline else {}

    def folder_for(self, member: Member) -> RunFolder:
        return RunFolder(self.folder / self._names[member.identity])

    def _free_name(self, member: Member, taken: Container[str]) -> str:
        """The member's own, with a number if a run under other conditions has that."""
        numbered = (f"{member.folder_name}-{number}" for number in itertools.count(2))
        return next(
            name
            for name in itertools.chain([member.folder_name], numbered)
            if name not in taken
            and self.conditions.fit(member.config, RunFolder(self.folder / name))
        )

    def _folder_of(self, members: Sequence[Member]) -> Path:
        config, unnamed = members[0].config, configs.UNNAMED_SWEEPS
        experiment = config["tracking"]["experiment"]
        # A sweep that has begun there stays there.
        begun = not self.outline and any((unnamed / one.folder_name).exists() for one in members)
        stays = begun and experiment == unnamed_experiment(config["tracking"])
        default = unnamed if stays else Path("multirun", slug(experiment))
        if not isinstance(folder := place_of(config["output"] or default), Path):
            raise InputError(f"A sweep's output is a folder on this machine, not {folder}.")
        return folder


def _began_then(member: Member, sweep: Path) -> bool:
    try:
        saved = RunFolder(sweep / member.folder_name).config()
    except InputError:
        return False
    return configs.had_first_defaults(member.config, saved)


def multirun(composer: Composer, arguments: Sequence[str]) -> SweepPlan:
    """The plan of `rayrbc -m`."""
    _, from_the_config = composer.launch(arguments)
    axes = parse_sweep([*from_the_config, *arguments], composer.catalog)
    swept = swept_keys(axes)
    members = [
        Member.of(composer, overrides, label(overrides, swept) or "run")
        for overrides in combinations(axes)
    ]
    problems = dict.fromkeys(name_of(member.config["problem"]) for member in members)
    return SweepPlan(f"{', '.join(problems)} by {', '.join(swept) or 'itself'}", members)


def swept_keys(axes: Sequence[Sequence[Override]]) -> list[str]:
    swept = [axis[0].key for axis in axes if len(axis) > 1]
    for key in swept:
        if key.startswith(SHARED_KEYS):
            raise _not_shared(key)
    return swept


def _not_shared(key: str) -> InputError:
    return InputError(f"All runs of a sweep share {key}, so it takes one value.")


def label(overrides: Sequence[Override], keys: Sequence[str]) -> str:
    """Short, since MLflow's tables cut names off: `rcog step=0.1 seed=3`."""
    return " ".join(
        ("" if key in GROUPS else f"{key.removeprefix('algorithm.')}=") + as_typed(value)
        for key, value, _ in overrides
        if key in keys
    )


def slug(text: str) -> str:
    """A name that is safe as a file's."""
    return re.sub(r"[^\w.]+", "-", text)[:80].strip("-.") or "unnamed"


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]
