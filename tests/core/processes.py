"""Finding the actors that a test's own Ray has started."""

import time
from contextlib import suppress

import psutil

from rayrbc.engines.ray import spares


def actors(name, among=None):
    """The living actors of one class, below this process unless other processes are given.

    A worker that is in a run, and not a spare one, has the name `Worker.serve`.
    """
    found = []
    for process in psutil.Process().children(recursive=True) if among is None else among:
        with suppress(psutil.Error):
            if " ".join(process.cmdline()).startswith(f"ray::{name}"):
                found.append(process)
    return found


def end_the_spares():
    """Without waiting for them to expire."""
    for actor in list(spares._waiting):
        spares._end(actor)


def no_actor_is_left():
    end_the_spares()
    return eventually(lambda: not actors("Worker") and not actors("DriverHost"))


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()
