"""What a sweep's run depends on beyond its folder's name, which has to stay as it was released.

In the name, an `engine.mode` that is left open is `sync`, a file of the problem is its size and
its date, and the user's code does not count. The rest is noted in a file in the run's folder.
"""

import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from rayrbc.app import own_code, own_reads
from rayrbc.app.catalog import Config
from rayrbc.app.config import WITH_TARGETS
from rayrbc.app.folder import RunFolder
from rayrbc.app.paths import input_paths, problem_files
from rayrbc.app.site_files import digests_at_the_sites, site_files
from rayrbc.app.targets import own_targets
from rayrbc.core.contents import content_digest, last_change
from rayrbc.core.locations import Location, files_under
from rayrbc.migrations.configs import fits_by_dates


class Inputs(NamedTuple):
    """The files that a config leads to, with the user's code, and a digest of them all."""

    files: list[Location]
    digest: str


class Conditions:
    """Of the runs of one sweep. They all see the files as these were when it was planned."""

    def __init__(self, configs: Iterable[Config]) -> None:
        self._inputs_from = functools.cache(_inputs_from)
        self._digests_at_the_sites = functools.cache(digests_at_the_sites)
        self._known = {str(file) for config in configs for file in self._inputs(config).files}

    def note(self, config: Config, folder: RunFolder) -> None:
        earlier = (folder.conditions() or {}).get("read", {})
        folder.write_conditions(self._planned(config) | {"read": self._read(config) | earlier})

    def fit(self, config: Config, folder: RunFolder) -> bool:
        """Whether the folder holds no run yet, or one that was made under today's conditions."""
        if noted := folder.conditions():
            return self._planned(config).items() <= noted.items() and all(
                content_digest(file) == then for file, then in noted["read"].items()
            )
        if not (saved := folder.path / "config.yaml").is_file():
            return True
        files = {*self._inputs(config).files, *map(Path, self._read(config))}
        files -= {*problem_files(config)}
        changed_at, mode = max(map(last_change, files), default=0), config["engine"]["mode"]
        return fits_by_dates(folder.config_as_written(), saved.stat().st_mtime, mode, changed_at)

    def _planned(self, config: Config) -> Config:
        engine = config["engine"]
        planned = {"mode": engine["mode"], "content": self._inputs(config).digest}
        if files := site_files(config):
            digests = self._digests_at_the_sites(files, engine["address"], engine["wait_seconds"])
            planned["sites"] = " ".join(digests)
        return planned

    def _read(self, config: Config) -> dict[str, str]:
        """The further files that the user's code has read so far."""
        read = own_reads.so_far() if own_targets(config) else {}
        return {file: digest for file, digest in read.items() if file not in self._known}

    def _inputs(self, config: Config) -> Inputs:
        paths = input_paths([config[key] for key in (*WITH_TARGETS, "start")])
        return self._inputs_from(tuple(paths), frozenset(own_targets(config)))


def _inputs_from(paths: tuple[Location, ...], targets: frozenset[str]) -> Inputs:
    data = {str(file): file for path in paths for file in files_under(path)}
    # Code goes by its modules' names, so that it may move together with its results.
    files = data | own_code.files(targets)
    contents = [(name, content_digest(files[name])) for name in sorted(files)]
    return Inputs(list(files.values()), hashlib.sha256(ascii(contents).encode()).hexdigest())
