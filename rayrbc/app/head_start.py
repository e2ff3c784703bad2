"""Slow starts side by side: Ray comes up while the data load, and Matplotlib while Ray works."""

import importlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from rayrbc.app.catalog import Config
from rayrbc.app.targets import own_targets
from rayrbc.engines.settings import Engine, named_cluster, takes_ray
from rayrbc.linalg.threads import threads_of_a_run

Made = TypeVar("Made")

SECONDS_FOR_A_REFUSAL = 0.1  # most bad input shows by then, and no process starts for it


def while_ray_starts(config: Config, build: Callable[[], Made]) -> Made:
    """Call `build`, and meanwhile start the embedded Ray that the run will need."""
    engine = Engine(**config["engine"])
    # While Ray starts, this process has another home folder, which a user's code might look into.
    if own_targets(config["problem"]) or not takes_ray(engine) or named_cluster(engine.address):
        return build()
    from rayrbc.engines.ray import (  # first, since imports in two threads may deadlock
        cluster,
        spares,
    )

    with threads_of_a_run(1):  # Ray forks, which would hang a BLAS call that is on threads
        built = _in_background(build)
        if not wait([built], SECONDS_FOR_A_REFUSAL).done or not built.exception():
            cluster.connect()
            spares.start_ahead(engine)
    made = built.result()
    _in_background(lambda: importlib.import_module("matplotlib.figure"))
    return made


def _in_background(work: Callable[[], Made]) -> "Future[Made]":
    """An executor would keep an interrupted command from ending."""
    outcome: Future[Made] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome
