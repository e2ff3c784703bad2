"""What tells a run from others in MLflow's list: its name and its data sets."""

import contextlib
import hashlib
import json
from pathlib import PurePath
from typing import Any

from rayrbc.app.catalog import NAME, Catalog, Config
from rayrbc.app.config import PIECES, flatten, settings
from rayrbc.app.overrides import as_typed
from rayrbc.app.paths import input_paths, named_inputs
from rayrbc.app.tracking.records import DataSet
from rayrbc.core.contents import content_digest
from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location, RemotePath, files_under, is_uri, located

LONGEST_NAME = 120
SAMPLED_BYTES = 1 << 20  # at each end of a file, since the whole may take minutes to read
MOST_DATA_SETS = 10


def run_name(algorithm: str, problem: str, unusual: Config) -> str:
    """Such as `rcog on lasso: data=a9a step=0.1 seed=3`."""
    words = " ".join(f"{_short_key(key)}={_short(value)}" for key, value in unusual.items())
    name = f"{algorithm} on {problem}" + (f": {words}" if words else "")
    return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}…"


def unusual_settings(catalog: Catalog, config: Config) -> Config:
    """Those that are not at their default, but for the names of the problem and the algorithm."""
    usual = catalog.defaults()
    for group in PIECES:
        if (name := config[group].get(NAME)) in catalog.files(group):
            usual[group] = catalog.option(group, name)
    known = dict(flatten(usual)) | {"sampling": "default", "engine": "auto"}
    given = {k: value for k, value in settings(config).items() if k not in ("problem", "algorithm")}
    given = {key: value for key, value in given.items() if key.partition(".")[0] != "metrics"}
    unusual = {key: value for key, value in given.items() if value != known.get(key)}
    return dict(sorted(unusual.items(), key=lambda item: item[0].startswith(("engine", "stop"))))


def data_sets(config: Config) -> list[DataSet]:
    """The files or folders that the problem reads, or else the instance that it generates."""
    found: dict[Location, DataSet] = {}
    with contextlib.suppress(OSError, InputError):  # the reader will say what is wrong
        for text in named_inputs(config["problem"]):
            if len(found) < MOST_DATA_SETS and (paths := input_paths(text)):
                source = paths[0] if len(paths) == 1 else located(text)  # a pattern is one set
                files = [file for path in paths for file in files_under(path)]
                found[source] = DataSet(source.name, _digest_of_files(files), str(source))
    keys = {key: value for key, value in config["problem"].items() if key != "blocks"}
    digest = hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:8]
    return [*found.values()] or [DataSet(settings(config)["problem"], digest)]


def _digest_of_files(files: list[Location]) -> str:
    """Of their sizes, and of what they begin and end with."""
    digest = hashlib.sha256()
    for file in files:
        size, sampled = file.stat().st_size, SAMPLED_BYTES // len(files)
        if isinstance(file, RemotePath):
            digest.update(ascii(content_digest(file)).encode())
            continue
        with file.open("rb") as stream:
            head = stream.read(sampled)
            stream.seek(max(0, size - sampled))
            digest.update(b"%d %b %b" % (size, head, stream.read()))
    return digest.hexdigest()[:8]


def _short_key(key: str) -> str:
    heading, _, rest = key.partition(".")
    return rest if heading in (*PIECES, "stop", "engine") and rest not in ("", "seed") else key


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_short, value))}]"
    if is_uri(value):
        return PurePath(value.partition("?")[0]).name
    is_path = isinstance(value, str) and PurePath(value).is_absolute()
    return PurePath(value).name if is_path else as_typed(value)
