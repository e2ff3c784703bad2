"""Telling the user, once in a process, that it waits for the compiler."""

import logging
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

log = logging.getLogger("rayrbc")

NOTICE = (
    "Compiling, which may take a minute. Later runs reuse the code, "
    "and `rayrbc compile` makes all of it in advance."
)


def _show() -> None:
    """It is no warning. But Python hides INFO by default, and the user would wait in silence."""
    if log.level or log.isEnabledFor(logging.INFO):
        log.info(NOTICE)
    else:
        with suppress(OSError, ValueError):
            print(NOTICE, file=sys.stderr, flush=True)


deliver: Callable[[], None] = _show  # a process that the user does not see replaces this
_given = threading.Lock()


def give() -> None:
    if _given.acquire(blocking=False):
        deliver()


def is_given() -> bool:
    return _given.locked()
