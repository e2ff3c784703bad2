"""Where the MLflow store is."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

from rayrbc.core.errors import InputError

SQLITE = "sqlite:///"
QUIET_MLFLOW = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}

# Before the host, or as a parameter, also one inside an ODBC string.
_PASSWORD = re.compile(
    r"(://[^/:@\s]*:)[^/\s]*(?=@)|((?:[?&;]|%3B)(?:password|passwd|pwd)(?:=|%3D))[^&\s]*", re.I
)


def absolute_uri(given: object) -> str:
    """The store that was named, else that of the environment, else a file in the current folder."""
    uri = str(given or os.environ.get("MLFLOW_TRACKING_URI") or "mlflow.db")
    if uri.startswith(SQLITE):
        path, mark, query = uri.removeprefix(SQLITE).partition("?")
        return _sqlite_uri(unquote(path)) + mark + query
    return uri if is_a_uri(uri) else _sqlite_uri(uri)


def is_a_uri(text: str) -> bool:
    """And not the path of a file."""
    return bool(re.match(r"[\w+-]{2,}:|databricks(-uc)?$", text))


def writable_store(given: object) -> str:
    """Like `absolute_uri`, but a folder of runs, which MLflow no longer takes, is refused."""
    uri = absolute_uri(given)
    file = sqlite_file(uri)
    is_folder = file is not None and (
        file.is_dir() or (file.name == "mlruns" and not file.exists())
    )
    if not (is_folder or uri.startswith("file:")):
        return uri
    if os.environ.get("MLFLOW_ALLOW_FILE_STORE", "").lower() in ("true", "1"):
        return file.as_uri() if file else uri
    source = "tracking.uri" if given else "MLFLOW_TRACKING_URI"
    raise InputError(
        f"{source} names the folder {file or uri}, and MLflow no longer keeps runs in folders. "
        "Name an SQLite file, such as sqlite:///mlflow.db, or a server."
    )


def existing_store(given: object) -> str:
    """Like `absolute_uri`, for a command that only reads."""
    uri = writable_store(given)
    if (file := sqlite_file(uri)) and not file.is_file():
        raise InputError(
            f"There is no MLflow store at {file}. Go to the folder where the runs were started, "
            "or name the store with tracking.uri."
        )
    return uri


def sqlite_file(uri: str) -> Path | None:
    if not uri.startswith(SQLITE):
        return None
    return Path(unquote(uri.removeprefix(SQLITE).partition("?")[0]))


def has_password(uri: str) -> bool:
    return bool(_PASSWORD.search(uri))


def without_password(text: str) -> str:
    return _PASSWORD.sub(r"\1\2***", text)


def _sqlite_uri(path: str) -> str:
    absolute = str(Path(path).expanduser().absolute())
    return SQLITE + re.sub("[%?]", lambda special: quote(special[0]), absolute)
