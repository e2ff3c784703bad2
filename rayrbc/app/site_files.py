"""The clients' files that a sweep cannot read itself, since they lie on other nodes."""

from contextlib import closing
from pathlib import Path

from rayrbc.app.catalog import Config
from rayrbc.app.interpolation import files_named
from rayrbc.app.paths import named_inputs
from rayrbc.core.hosts import NodePath, is_on_a_node
from rayrbc.core.locations import is_uri
from rayrbc.engines.settings import Cores, Engine, named_cluster
from rayrbc.readers.copies import StoredFiles


def site_files(config: Config) -> tuple[Path | NodePath, ...]:
    data, files = config["problem"].get("data"), list[Path | NodePath]()
    may_be_elsewhere = isinstance(data, list) and named_cluster(config["engine"]["address"])
    for text in named_inputs(data):
        if is_on_a_node(text):
            files.append(NodePath.of(text))
        elif may_be_elsewhere and not (is_uri(text) or files_named(text)):
            files.append(Path(text))
    return tuple(files)


def digests_at_the_sites(
    files: tuple[Path | NodePath, ...], address: str | None, wait_seconds: float
) -> list[str]:
    """A missing site is waited for, as by a run."""
    if not named_cluster(address):
        here = (file.here() if isinstance(file, NodePath) else file for file in files)
        return [StoredFiles(file).copy().digest for file in here]
    from rayrbc.engines.ray.session import RaySession

    engine = Engine("ray", address=address, wait_seconds=wait_seconds)
    with closing(RaySession(engine, Cores(on_ray=True, workers=1, threads=1), files)) as session:
        return session.placement.digests()
