"""What a sweep consists of, and the folder by which each of its runs is known again."""

import contextlib
import hashlib
import itertools
import json
import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from rayrbc.app import first_release, own_reads
from rayrbc.app.build import solver_options
from rayrbc.app.catalog import Config
from rayrbc.app.composer import Composer
from rayrbc.app.config import GROUPS, PIECES, name_of, settings
from rayrbc.app.folder import RunFolder
from rayrbc.app.overrides import Override, as_typed, combinations, parse_sweep
from rayrbc.app.own_code import OwnCode
from rayrbc.app.paths import absolute, anchored, files_in, input_paths, unnamed_experiment
from rayrbc.app.report.outline import Outline
from rayrbc.app.targets import own_targets
from rayrbc.app.tracking.labels import digest_of_files
from rayrbc.app.tracking.records import OUTLINE
from rayrbc.core.errors import InputError, check_count

SHARED_KEYS = ("output", "resume", "tracking.", "sweep.", "engine.address", "hydra.", "hydra/")


@dataclass(frozen=True)
class Member:
    """One run of a sweep."""

    name: str
    config: Config
    overrides: Sequence[Override]
    tags: dict[str, str] = field(default_factory=dict)
    code: str | None = None  # a digest of the user's own, if the run has any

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
        config = first_release.with_first_defaults(self.config, {one.key for one in self.overrides})
        return self if repr(config) == repr(self.config) else replace(self, config=config)

    @property
    def mode(self) -> str | None:
        mode: str | None = self.config["engine"]["mode"]
        return mode

    @cached_property
    def files(self) -> list[Path]:
        paths = input_paths([self.config[group] for group in PIECES])
        return [file for path in paths for file in files_in(path)]

    @cached_property
    def folder_name(self) -> str:
        """It changes with the settings, the input files and the code, so no stale run is reused."""
        files = list(map(own_reads.stamp, self.files))
        config = first_release.as_first_released(self.config)
        pieces = [config[group] for group in PIECES]
        digest = _digest([settings(config), pieces, files, *filter(None, [self.code])])[:8]
        # Not the name in a sweep, which changes when another key is swept as well.
        stem = self.tags.values() or (name_of(piece) for piece in pieces[:2])
        return f"{slug(' '.join(stem))}-seed{self.config['seed']}-{digest}"


class SweepPlan:
    """The runs of a sweep. An experiment's plan also has the outline of its report."""

    def __init__(
        self, name: str, members: Iterable[Member], outline: Outline | None = None
    ) -> None:
        self.name, self.outline = name, outline
        code = OwnCode()
        members = [replace(member, code=code.digest(member.config)) for member in members]
        if len({member.config["engine"]["address"] for member in members}) > 1:
            raise _not_shared("engine.address")  # swept options may each name their own
        earlier = [member.with_first_defaults() for member in members]
        folder = self._folder_of(earlier)
        self.keeps_first_defaults = any(
            then is not now and _began_then(folder / then.folder_name)
            for then, now in zip(earlier, members, strict=True)
        )
        members = earlier if self.keeps_first_defaults else members
        self.members = list({(one.folder_name, one.mode): one for one in members}.values())
        self.folder = self._folder_of(self.members)
        self._in_names = code.files.union(*(member.files for member in self.members))
        self._contents: dict[tuple[Path, ...], str] = {}
        taken: dict[str, Member] = {}
        for member in self.members:
            taken[self._free_name(member, taken)] = member
        self._names = {(one.folder_name, one.mode): name for name, one in taken.items()}
        self.key = _digest([str(self.folder), *taken])
        self.tags = {OUTLINE: outline.to_json()} if outline else {}

    def folder_for(self, member: Member) -> RunFolder:
        return RunFolder(self.folder / self._names[member.folder_name, member.mode])

    def note_conditions(self, member: Member) -> None:
        """With the files that the user's code has read so far."""
        folder, read = self.folder_for(member), own_reads.so_far() if member.code else {}
        read = {file: stamp for file, stamp in read.items() if Path(file) not in self._in_names}
        earlier = (folder.conditions() or {}).get("read", {})
        folder.write_conditions(self._conditions(member) | {"read": read | earlier})

    def _conditions(self, member: Member) -> Config:
        """What a folder's name leaves out, since it has to stay as the first release gave it.

        In the name, a mode that is left open is `sync`, and a file is its size and its date.
        """
        with contextlib.suppress(OSError):  # the reader will say what is wrong with the file
            if (files := tuple(member.files)) not in self._contents:
                self._contents[files] = digest_of_files(files)
        return {"mode": member.mode, "content": self._contents.get(files)}

    def _free_name(self, member: Member, taken: Container[str]) -> str:
        """The member's own, with a number if a run under other conditions has that."""

        def fits(name: str) -> bool:
            noted = RunFolder(self.folder / name).conditions()
            return noted is None or (
                self._conditions(member).items() <= noted.items()
                and all(own_reads.stamp(file) == then for file, then in noted["read"].items())
            )

        numbered = (f"{member.folder_name}-{number}" for number in itertools.count(2))
        names = itertools.chain([member.folder_name], numbered)
        return next(name for name in names if name not in taken and fits(name))

    def _folder_of(self, members: Sequence[Member]) -> Path:
        config, unnamed = members[0].config, Path("multirun", "rayrbc")
        experiment = config["tracking"]["experiment"]
        # A sweep that began when MLflow's variables were not heeded stays where it is.
        begun = not self.outline and any((unnamed / one.folder_name).exists() for one in members)
        stays = begun and experiment == unnamed_experiment(config["tracking"])
        default = unnamed if stays else Path("multirun", slug(experiment))
        return absolute(config["output"] or default)


def _began_then(folder: Path) -> bool:
    try:
        return first_release.began_then(RunFolder(folder).config())
    except InputError:
        return False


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
