"""The handle on a helper process that makes all calls to MLflow.

MLflow takes seconds to load, and a server may never answer. In a process of its own it does
neither on the solver's time, and it outlives a killed run long enough to mark it as killed.
"""

import atexit
import contextlib
import functools
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from rayrbc.app.exits import TrackingError
from rayrbc.app.tracking.uri import QUIET_MLFLOW, without_password

PATIENCE = 120.0  # seconds for one call, after which the helper counts as stuck
SLOW_FAILURE = 5.0  # seconds; a store that takes this long to fail counts as down
WARY_SECONDS = 60.0  # for this long, it then has to answer a ping at once to get a call

# MLflow's own defaults would retry a dead server for four minutes.
QUICK_TO_GIVE_UP = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "8",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
}


class Outage(NamedTuple):
    """Why a store is down, when that was found, and when the latest call to it began."""

    message: str
    noticed: float
    last_tried: float


class Tracker:
    """Passes calls to a `Store` in the helper, in order, without blocking the caller."""

    def __init__(self) -> None:
        self._helper: subprocess.Popen[bytes] | None = None
        self._courier = ThreadPoolExecutor(1)
        self._answered = 0
        self._outages: dict[str, Outage] = {}

    def start(self) -> None:
        """Have MLflow loaded ahead of the first call."""
        self._helper = self._helper or subprocess.Popen(
            [sys.executable, "-P", "-m", "rayrbc.app.tracking.helper"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=QUICK_TO_GIVE_UP | os.environ | QUIET_MLFLOW | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # out of the reach of Ctrl-C
        )

    def send(self, uri: str, action: str, *arguments: Any) -> "Future[Any]":
        return self._courier.submit(self._deliver, (uri, action, arguments), time.monotonic())

    def ask(self, uri: str, action: str, *arguments: Any) -> Any:
        return self.answer(self.send(uri, action, *arguments))

    def answer(self, call: "Future[Any]") -> Any:
        """Wait for a call, for as long as the helper gets on with those before it."""
        while True:
            answered = self._answered
            with contextlib.suppress(TimeoutError):
                return call.result(PATIENCE)
            if self._answered == answered and (helper := self._helper):
                helper.kill()

    def wait(self) -> None:
        """Wait for all calls so far."""
        self.answer(self._courier.submit(lambda: None))

    def close(self) -> None:
        self._courier.shutdown(wait=False, cancel_futures=True)
        if helper := self._helper:
            helper.kill()
        self._courier.shutdown()
        self._end_helper()

    def _end_helper(self) -> None:
        helper, self._helper = self._helper, None
        if helper:
            with contextlib.suppress(OSError), helper:  # leaving closes the pipes and reaps it
                helper.kill()

    def _deliver(self, request: tuple[Any, ...], sent: float) -> Any:
        """A call fails only if the store has failed since it was sent.

        So one try answers all the calls that queued up, and none after a recovery is lost.
        """
        uri, began = request[0], time.monotonic()
        outage = self._outages.get(uri)
        if outage and sent < outage.last_tried:
            raise TrackingError(outage.message)
        if outage and began < outage.noticed + WARY_SECONDS:
            self._outages[uri] = outage._replace(last_tried=began)
            self._exchange((uri, "ping", ()))
        self._outages.pop(uri, None)
        try:
            return self._exchange(request)
        except TrackingError as error:
            if (now := time.monotonic()) - began > SLOW_FAILURE:
                self._outages[uri] = Outage(str(error), now, began)
            raise

    def _exchange(self, request: tuple[Any, ...]) -> Any:
        try:
            self.start()
            helper: Any = self._helper
            pickle.dump(request, helper.stdin)
            helper.stdin.flush()
            failure, answer = pickle.load(helper.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            failure, answer = "the process that writes to it ended or got stuck", None
            self._end_helper()  # the next call gets a new one
        self._answered += 1
        if failure:
            raise TrackingError(without_password(f"MLflow at {request[0]} failed: {failure}."))
        return answer


@functools.cache
def shared() -> Tracker:
    """One that lasts as long as the program."""
    tracker = Tracker()
    atexit.register(tracker.close)
    return tracker
