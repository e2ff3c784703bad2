"""The helper process: it answers a `Tracker` until that closes the pipe or dies."""

import contextlib
import os
import pickle
import sys
import time
from typing import Any

from rayrbc.core.collector import collect_rarely

SLOW_FAILURE = 5.0  # seconds; a store that takes this long to fail gets a rest
REST = 60.0


class Stores:
    """The stores that have been opened, and those that are not worth a try just now."""

    def __init__(self) -> None:
        from rayrbc.app.tracking.store import Store  # late, so that `collect_rarely` covers it

        self.opener, self.open = Store, dict[str, Store]()
        self._resting: dict[str, tuple[float, str]] = {}

    def call(self, uri: str, action: str, arguments: tuple[Any, ...]) -> tuple[str | None, Any]:
        """The cause of a failure, or else the answer."""
        began = time.monotonic()
        until, failure = self._resting.get(uri, (began, ""))
        if began < until:
            return failure, None
        try:
            if uri not in self.open:
                self.open[uri] = self.opener(uri)
            return None, getattr(self.open[uri], action)(*arguments)
        except Exception as error:
            failure = _cause(error)
        if time.monotonic() - began > SLOW_FAILURE:
            self._resting[uri] = time.monotonic() + REST, failure
        return failure, None


def _cause(error: BaseException) -> str:
    """The system's own words if there are any, since MLflow wraps them in several lines."""
    inner: BaseException | None = error
    while inner:
        if isinstance(inner, OSError) and (inner.strerror or isinstance(inner, TimeoutError)):
            return inner.strerror or "no answer in time"
        inner = inner.__cause__ or inner.__context__
    return (str(error) or repr(error)).splitlines()[0].rstrip(".")


def serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # MLflow prints
    collect_rarely()
    stores = Stores()
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            pickle.dump(stores.call(*pickle.load(sys.stdin.buffer)), answers)
            answers.flush()
    for uri in stores.open:
        stores.call(uri, "abandon", ())


if __name__ == "__main__":
    serve()
