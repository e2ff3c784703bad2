"""The `rayrbc` command: which of its jobs the arguments ask for, and its exit code.

Imports are made late, so that --help is quick and MLflow loads while the rest does.
"""

import argparse
import atexit
import gc
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import rayrbc
from rayrbc.app import console
from rayrbc.app.arguments import command_parser, flags_for_hydra, own_config
from rayrbc.app.catalog import Catalog
from rayrbc.app.exits import EXPLAINED, INTERRUPTED, error_code
from rayrbc.app.help import help_text
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.core.collector import collect_rarely
from rayrbc.core.errors import InputError, suggestion

COMMANDS = ("compile", "report", "ui")


def main(arguments: Sequence[str] | None = None, tracker: Tracker | None = None) -> int:
    """Run the command and return its exit code. Calls may share a `tracker`, to start it once."""
    if arguments is not None:
        return _command(arguments, tracker)
    collect_rarely()  # the process is ours
    atexit.register(gc.freeze)  # or a last collection would walk all that was imported
    code = _command(sys.argv[1:], tracker)
    if (cluster := sys.modules.get("rayrbc.engines.ray.cluster")) and cluster.is_headless:
        os._exit(code)  # Ray's own exit would wait for the head, and then end with another code
    return code


def _command(arguments: Sequence[str], tracker: Tracker | None) -> int:
    own_tracker = Tracker()
    try:
        with _sigterm_as_interrupt():
            try:
                return _explaining(arguments, tracker or own_tracker)
            finally:
                own_tracker.wait()
    except KeyboardInterrupt:
        return INTERRUPTED
    finally:
        own_tracker.close()


def _explaining(arguments: Sequence[str], tracker: Tracker) -> int:
    try:
        return _dispatch(list(arguments), tracker)
    except KeyboardInterrupt:
        console.say("Interrupted.")
        return INTERRUPTED
    except EXPLAINED as error:
        console.complain(str(error))
        return error_code(error)
    except Exception:
        traceback.print_exc()
        return 1


def _dispatch(arguments: list[str], tracker: Tracker) -> int:
    parser = command_parser()
    options = parser.parse_intermixed_args(arguments)
    catalog = Catalog(options.config_dir)
    if options.help or not arguments:
        console.say(help_text(parser.format_help(), options.words, catalog))
        return 0
    if options.version:
        console.say(f"rayrbc {rayrbc.__version__}")
        return 0
    if options.shell_completion:
        from rayrbc.app.completion import complete

        return complete(options.words)
    command, *rest = options.words or ["="]
    if command == "compile":
        from rayrbc.app.compile_command import fill_cache

        return fill_cache(rest)
    if command == "ui":
        from rayrbc.app.ui import serve

        return serve(rest, options.port, tracker)
    if "=" not in command and command not in COMMANDS and not command.startswith("~"):
        hint = "Settings are written KEY=VALUE."
        raise InputError(f"Unknown command {command!r}. {suggestion(command, COMMANDS)} {hint}")
    if not (options.cfg or options.info) and "tracking.enabled=false" not in options.words:
        tracker.start()
    if command == "report":
        from rayrbc.app.report.command import report

        return report(rest, tracker)
    return _solve(options, catalog, tracker)


def _solve(options: argparse.Namespace, catalog: Catalog, tracker: Tracker) -> int:
    from omegaconf import OmegaConf

    from rayrbc.app import overrides, own_reads, presets, single, sweep, sweep_plan
    from rayrbc.app.escaping import escaped

    own_reads.forget()
    words, own, flags = options.words, own_config(options, catalog), flags_for_hydra(options)
    composer, plan = single.composer_for(catalog, words, own), None
    if presets.names_a_preset(catalog, words):
        plan = presets.experiment(catalog, words, own)
    elif options.multirun or composer.launch(words)[0]:
        plan = sweep_plan.multirun(composer, words)
    first = plan.members[0].overrides if plan else overrides.parse(words, catalog)
    if flags:
        composer.show(first, flags)
        return 0
    if plan and not options.cfg:
        return sweep.Sweep(catalog, plan, tracker).run()
    config = plan.members[0].config if plan else single.configure(composer, first)
    if options.cfg:
        console.say(OmegaConf.to_yaml(escaped(config)).rstrip())
        return 0
    return single.run_alone(catalog, config, tracker)


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """The solver answers both signals with a checkpoint; this covers the time around it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
