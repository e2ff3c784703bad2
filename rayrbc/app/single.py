"""`rayrbc KEY=VALUE ...`: one run, new or resumed, with its progress on the console."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from rayrbc.app import console
from rayrbc.app.build import Builder
from rayrbc.app.catalog import Catalog, Config
from rayrbc.app.composer import Composer
from rayrbc.app.config import name_of
from rayrbc.app.exits import TrackingError, run_code
from rayrbc.app.folder import RunFolder
from rayrbc.app.mirror import Mirror, mirrored
from rayrbc.app.overrides import Override, parse
from rayrbc.app.paths import anchored, place_of
from rayrbc.app.progress import ProgressView, summarise
from rayrbc.app.run import Run
from rayrbc.app.tracking.labels import unusual_settings
from rayrbc.app.tracking.log import RunLog
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.core.errors import ClusterError, InputError
from rayrbc.core.result import Result

# The record and the history go to MLflow again if the resumed run fails.
NEEDED_TO_RESUME = ("config.yaml", ".*", "checkpoint-*.npz", "result.json", "history.csv")


def composer_for(catalog: Catalog, words: Sequence[str], own: Config | None) -> Composer:
    """The config of a resumed run starts from what its folder holds."""
    named = parse(word for word in words if word.lstrip("+").startswith("resume="))
    resume = named[-1].value if named else (own or {}).get("resume")
    if resume:
        with mirrored(place_of(resume), ["config.yaml"]) as mirror:
            own = RunFolder(mirror.path).config_as_written() | {"resume": resume}
    return Composer(catalog, own)


def configure(composer: Composer, overrides: Sequence[Override]) -> Config:
    config = composer.compose(overrides)
    resume = config["resume"]
    if resume and _resolved(config["output"] or resume) != _resolved(resume):
        raise InputError("resume continues a run in place, so leave `output` out.")
    return anchored(composer.catalog, config)


def _resolved(folder: object) -> object:
    place = place_of(folder)
    return place.resolve() if isinstance(place, Path) else place


def run_alone(catalog: Catalog, config: Config, tracker: Tracker) -> int:
    named = config["resume"] or config["output"]
    dated = None if named else RunFolder.dated(name_of(config["problem"]))
    place = dated.path if dated else place_of(named)
    with mirrored(place, NEEDED_TO_RESUME if config["resume"] else ()) as mirror:
        try:
            run, result, shown = _run(catalog, config, tracker, dated, mirror)
        finally:
            if mirror.path != place:  # MLflow copies files from it
                with contextlib.suppress(TrackingError):
                    tracker.wait()
    summarise(result, place, shown)
    if failure := run.log.failure():
        console.warn(f"{failure} To log the run later: rayrbc resume={console.quoted(place)}")
    elif run.log.enabled:
        run.log.announce()
    return run_code(result.status, run.config["stop"])


def _run(
    catalog: Catalog, config: Config, tracker: Tracker, dated: RunFolder | None, mirror: Mirror
) -> tuple[Run, Result, list[str]]:
    """Also returns the warnings that were shown."""
    folder, place = dated or RunFolder(mirror.path), mirror.place
    with folder.held(new_run=not config["resume"], has_tables="test" in config["problem"]) as key:
        mirror.upload()  # storage that takes nothing is refused before any work
        if config["resume"] and not folder.has_checkpoint():
            console.warn(f"{place} holds no checkpoint, so the run starts from the beginning.")
        log = RunLog(tracker, config, key, place, unusual=unusual_settings(catalog, config))
        try:
            with ProgressView() as view:
                run = Run(config, folder, log, view.show)
                return run, run.execute(Builder(catalog)), view.warnings
        except InputError:
            if not (config["resume"] or folder.has_checkpoint()):
                folder.discard()
            raise
        except ClusterError as error:
            if folder.has_checkpoint():
                advice = f"Go on with: rayrbc resume={console.quoted(place)}"
                raise ClusterError(f"{error} {advice}") from error
            raise
