"""Passing a worker's notice that it compiles to the user's process, by way of the head.

An actor takes no call while it compiles, and what it prints does not reach the user.
"""

import math
import threading
import time
from contextlib import suppress
from functools import partial

import ray

from rayrbc.engines.ray import internals
from rayrbc.linalg import compile_notice

ASKING_SECONDS = 1.0

_next_time = 0.0


def own_key() -> str:
    """Ask only while Ray is up, since the question would start one."""
    return f"rayrbc-compiling-{ray.get_runtime_context().get_job_id()}"


def send_to_the_user() -> None:
    """For the process of an actor or a task."""
    compile_notice.deliver = partial(_leave, own_key())


def look(key: str) -> None:
    """For the user's process, while it waits. It asks on a thread, since the head may be silent."""
    global _next_time
    if time.monotonic() >= _next_time and not compile_notice.is_given():
        _next_time = math.inf
        threading.Thread(target=_ask, args=[key], daemon=True).start()


def _leave(key: str) -> None:
    with suppress(Exception):  # no run may fail for the sake of a notice
        internals.leave_at_the_head(key, b"yes")


def _ask(key: str) -> None:
    global _next_time
    with suppress(Exception):
        if internals.take_from_the_head(key):
            compile_notice.give()
    _next_time = time.monotonic() + ASKING_SECONDS
