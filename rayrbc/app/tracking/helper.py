"""The helper process: it answers a `Tracker` until that closes the pipe or dies."""

import contextlib
import os
import pickle
import sys
from typing import Any

from rayrbc.core.collector import collect_rarely


class Stores:
    """The stores that have been opened."""

    def __init__(self) -> None:
        from rayrbc.app.tracking.store import Store  # late, so that `collect_rarely` covers it

        self.opener, self.open = Store, dict[str, Store]()

    def call(self, uri: str, action: str, arguments: tuple[Any, ...]) -> tuple[str | None, Any]:
        """The cause of a failure, or else the answer."""
        try:
            if uri not in self.open:
                self.open[uri] = self.opener(uri)
            return None, getattr(self.open[uri], action)(*arguments)
        except Exception as error:
            return _cause(error), None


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
