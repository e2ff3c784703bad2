"""Finding the actors that a test's own Ray has started."""

import time
from contextlib import suppress

import psutil


def actors(name, among=None):
    """The living actors of one class, below this process unless other processes are given."""
    found = []
    for process in psutil.Process().children(recursive=True) if among is None else among:
        with suppress(psutil.Error):
            if " ".join(process.cmdline()).startswith(f"ray::{name}"):
                found.append(process)
    return found


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()
