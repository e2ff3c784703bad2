"""The command's flags. Those that Hydra also has are spelled as there."""

import argparse
from typing import NoReturn

from rayrbc.app.catalog import Catalog, Config
from rayrbc.core.errors import InputError

USAGE = """\
rayrbc problem=NAME [algorithm=NAME] [KEY=VALUE ...]    solve one problem
       rayrbc resume=FOLDER [KEY=VALUE ...]                    continue a run
       rayrbc -m algorithm=rcog,arcog 'seed=range(10)' ...     run every combination
       rayrbc experiment=NAME [experiment.size=quick]          repeat a paper's experiment
       rayrbc report EXPERIMENT                                plot the runs in MLflow
       rayrbc ui [--port PORT]                                 browse the runs in MLflow
       rayrbc compile                                          compile all code in advance"""

AS_IT_RUNS = "run"  # --cfg with no value: checked, resolved and with absolute paths
INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See rayrbc --help.")


def command_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rayrbc", usage=USAGE, add_help=False, allow_abbrev=False)
    add, shown = parser.add_argument, (AS_IT_RUNS, "job", "hydra", "all")
    add("words", nargs="*", help=argparse.SUPPRESS)
    add("-h", "--help", action="store_true", help="show this help, or with problem=NAME its keys")
    add("--version", action="store_true", help="show the version")
    add("-m", "--multirun", action="store_true", help="run every combination of the values")
    add("-c", "--cfg", nargs="?", const=AS_IT_RUNS, choices=shown, help="show the config and exit")
    add("--resolve", action="store_true", help="with --cfg job, fill in each ${...}")
    add("-p", "--package", metavar="KEY", help="with --cfg, show only what is under this key")
    topic = "show how Hydra composes the config, and exit"
    add("-i", "--info", nargs="?", const="all", choices=INFO, metavar="TOPIC", help=topic)
    add("--config-dir", action="append", default=[], metavar="DIR", help="add your own configs")
    add("--config-name", metavar="NAME", help="start from NAME.yaml in that folder")
    completion = 'for completion, run: eval "$(rayrbc -sc install=bash)"'
    add("-sc", "--shell-completion", action="store_true", help=completion)
    add("--port", type=int, default=5000, help="the port of `rayrbc ui`; 5000 by default")
    add("-cd", "-cp", "--config-path", dest="config_dir", action="append", help=argparse.SUPPRESS)
    add("-cn", dest="config_name", help=argparse.SUPPRESS)
    return parser


def own_config(options: argparse.Namespace, catalog: Catalog) -> Config:
    return catalog.primary(options.config_name or "config")


def flags_for_hydra(options: argparse.Namespace) -> list[str]:
    """The flags that Hydra answers itself, if there are any."""
    if (options.resolve or options.package) and not options.cfg:
        raise InputError("--resolve and --package go with --cfg.")
    if options.info and options.cfg:
        raise InputError("Give either --cfg or --info.")
    if options.info:
        return ["--info", options.info]
    package = ["--package", options.package] if options.package else []
    if options.cfg == AS_IT_RUNS:
        return ["--cfg", "job", "--resolve", *package] if package else []
    return ["--cfg", options.cfg, *["--resolve"] * options.resolve, *package] if options.cfg else []
