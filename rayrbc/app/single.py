"""`rayrbc KEY=VALUE ...`: one run, new or resumed, with its progress on the console."""

from collections.abc import Sequence

from rayrbc.app import console
from rayrbc.app.build import Builder
from rayrbc.app.catalog import Catalog, Config
from rayrbc.app.composer import Composer
from rayrbc.app.config import name_of
from rayrbc.app.exits import run_code
from rayrbc.app.folder import RunFolder
from rayrbc.app.overrides import Override, parse
from rayrbc.app.paths import absolute, anchored
from rayrbc.app.progress import ProgressView, summarise
from rayrbc.app.run import Run
from rayrbc.app.tracking.labels import unusual_settings
from rayrbc.app.tracking.log import RunLog
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.core.errors import ClusterError, InputError


def composer_for(catalog: Catalog, words: Sequence[str], own: Config | None) -> Composer:
    """The config of a resumed run starts from what its folder holds."""
    named = parse(word for word in words if word.lstrip("+").startswith("resume="))
    resume = named[-1].value if named else (own or {}).get("resume")
    if resume:
        own = RunFolder(absolute(resume)).config_as_written() | {"resume": resume}
    return Composer(catalog, own)


def configure(composer: Composer, overrides: Sequence[Override]) -> Config:
    config = composer.compose(overrides)
    resume = config["resume"]
    if resume and absolute(config["output"] or resume).resolve() != absolute(resume).resolve():
        raise InputError("resume continues a run in place, so leave `output` out.")
    return anchored(composer.catalog, config)


def run_alone(catalog: Catalog, config: Config, tracker: Tracker) -> int:
    named = config["resume"] or config["output"]
    folder = RunFolder(absolute(named)) if named else RunFolder.dated(name_of(config["problem"]))
    with folder.held(new_run=not config["resume"], has_tables="test" in config["problem"]) as key:
        if config["resume"] and not folder.has_checkpoint():
            console.warn(
                f"{folder.path} holds no checkpoint, so the run starts from the beginning."
            )
        log = RunLog(tracker, config, key, folder.path, unusual=unusual_settings(catalog, config))
        try:
            with ProgressView() as view:
                run = Run(config, folder, log, view.show)
                result = run.execute(Builder(catalog))
        except InputError:
            if not (config["resume"] or folder.has_checkpoint()):
                folder.discard()
            raise
        except ClusterError as error:
            if folder.has_checkpoint():
                advice = f"Go on with: rayrbc resume={console.quoted(folder.path)}"
                raise ClusterError(f"{error} {advice}") from error
            raise
        summarise(result, folder.path, view.warnings)
    if failure := log.failure():
        console.warn(f"{failure} To log the run later: rayrbc resume={console.quoted(folder.path)}")
    elif log.enabled:
        log.announce()
    return run_code(result.status, run.config["stop"])
