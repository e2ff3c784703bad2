"""`rayrbc ui`: MLflow's pages for the store, on loopback."""

import os
import socket
import sys
from collections.abc import Sequence

from rayrbc.app import console
from rayrbc.app.config import unknown_key
from rayrbc.app.overrides import parse
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.app.tracking.uri import QUIET_MLFLOW, existing_store, without_password
from rayrbc.core.errors import InputError

HOST = "127.0.0.1"


def serve(arguments: Sequence[str], port: int, tracker: Tracker) -> int:
    """Become the server, so that whatever ends this process ends the server too."""
    given = {key: value for key, value, _ in parse(arguments)}
    for key in given.keys() - {"tracking.uri"}:
        raise unknown_key(key, ["tracking.uri"])
    uri = existing_store(given.get("tracking.uri"))
    if uri.startswith(("http:", "https:")):
        console.say(f"The store is a server already. Open {without_password(uri)}")
        return 0
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"Port {port} is not free ({error}). Name another with --port.") from error
    uri, remark = tracker.ask(uri, "location")
    tracker.close()
    if remark:
        console.say(f"Note:    {remark}")
    page = f"http://{HOST}:{port}/#/experiments"
    console.say(f"MLflow will be at {page} in a few seconds. Ctrl-C ends it.")
    # The browser remembers this choice, whereas one made in the address is lost at the first click.
    console.say("Choose 'Model training' at the top left, since 'GenAI' does not list the runs.")
    server = ["server", "--host", HOST, "--port", str(port), "--workers", "1"]
    only_the_pages = {
        "MLFLOW_BACKEND_STORE_URI": uri,
        "MLFLOW_REGISTRY_STORE_URI": uri,
        "MLFLOW_TRACKING_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
    }
    command = [sys.executable, "-P", "-m", "mlflow", *server, "--uvicorn-opts=--log-level warning"]
    os.execve(sys.executable, command, os.environ | QUIET_MLFLOW | only_the_pages)
