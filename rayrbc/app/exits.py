"""How the command ends: its exit codes, and the errors that need no traceback."""

from collections.abc import Mapping

from rayrbc.core.errors import ClusterError, InputError

SUCCESS, FAILURE, BAD_INPUT, UNSOLVED, INTERRUPTED = 0, 1, 2, 3, 130


class NotSaved(RuntimeError):
    """The work is done, but its folder would not take the results."""


class TrackingError(RuntimeError):
    """MLflow could not be reached, or refused."""


EXPLAINED = (InputError, ClusterError, NotSaved, TrackingError)


def status_code(status: str) -> int:
    if status == "interrupted":
        return INTERRUPTED
    return (
        SUCCESS
        if status in ("converged", "stalled", "finished") or status.startswith("max_")
        else FAILURE
    )


def run_code(status: str, stop: Mapping[str, float | None]) -> int:
    """Of a run made alone. One that a budget of the user's ends has done what was asked."""
    has_budget = any(value is not None for key, value in stop.items() if key != "tol")
    gave_up = status == "stalled" or (status.startswith("max_") and not has_budget)
    return UNSOLVED if gave_up and stop["tol"] else status_code(status)


def error_code(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILURE


def record_of_error(error: BaseException) -> dict[str, str]:
    if isinstance(error, KeyboardInterrupt):
        return {"status": "interrupted"}
    return {"status": "failed", "error": describe(error)}


def describe(error: BaseException) -> str:
    """An error in a line."""
    while type(error).__name__.startswith("RayTaskError"):  # it wraps what a worker raised
        error = vars(error)["cause"]
    if isinstance(error, EXPLAINED):
        return str(error)
    return f"{type(error).__name__}: {error}".splitlines()[0]
