"""The experiment that MLflow's environment variables name."""

import functools
import logging
import os

from rayrbc.app.exits import TrackingError
from rayrbc.app.tracking import tracker


def default_experiment(store: str | None) -> str:
    """`mlflow.set_experiment` and `mlflow run` leave only a number, for the `store` to look up."""
    number = os.environ.get("MLFLOW_EXPERIMENT_ID")
    numbered = _name(store, number) if store and number else None
    return numbered or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "rayrbc"


@functools.cache
def _name(store: str, number: str) -> str | None:
    try:
        return str(tracker.shared().ask(store, "experiment_name", number))
    except TrackingError as error:
        logging.getLogger("rayrbc").warning(f"MLFLOW_EXPERIMENT_ID is left aside. {error}")
        return None
