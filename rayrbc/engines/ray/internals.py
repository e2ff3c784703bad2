"""All that is used of Ray's internals. Where one has gone, Ray starts in its usual, slower way."""

import os
import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any


def _nothing(*arguments: Any, **options: Any) -> None:
    pass


# An embedded cluster needs no autoscaler, no dashboard, and no metrics from the dashboard's agent.
# Together they would take a third of the time that a small run does.
LEFT_OUT = {
    "ray._private.node:Node.start_monitor": _nothing,
    "ray._private.node:Node.start_api_server": _nothing,
    "ray._private.utils:get_dashboard_dependency_error": lambda: ImportError("not wanted"),
}
# Ray read RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER into this when it was imported.
BINDS_BEYOND_LOOPBACK = "ray._private.ray_constants:ENABLE_RAY_CLUSTER"
HEADS_STORE = "ray.experimental.internal_kv:_internal_kv_"
UV_VARIABLE = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
UPLOADS_UNDER_UV = f"ray._private.ray_constants:{UV_VARIABLE}"


def owner_and_name(path: str) -> tuple[Any, str]:
    """Raises `ImportError` or `AttributeError` unless this Ray has the attribute."""
    pkgutil.resolve_name(path)
    owner, _, name = path.replace(":", ".").rpartition(".")
    return pkgutil.resolve_name(owner), name


def keep_on_loopback() -> None:
    """There is no falling back on Ray's usual way here, so this raises if it cannot be done."""
    setattr(*owner_and_name(BINDS_BEYOND_LOOPBACK), False)


def client_address() -> str | None:
    """The `ray://` address with which this process has joined a cluster, if it has."""
    worker = pkgutil.resolve_name("ray.util.client:ray").get_context().client_worker
    return f"ray://{worker._conn_str}" if worker else None


def leave_at_the_head(key: str, value: bytes) -> None:
    """A task has no other way to tell its caller something before it ends, from any client."""
    pkgutil.resolve_name(f"{HEADS_STORE}put")(key.encode(), value)


def take_from_the_head(key: str) -> bytes | None:
    if value := pkgutil.resolve_name(f"{HEADS_STORE}get")(key.encode()):
        pkgutil.resolve_name(f"{HEADS_STORE}del")(key.encode())
    return value or None


def lean_start() -> AbstractContextManager[None]:
    """Inside, `ray.init` starts only what a run needs."""
    return _replaced(LEFT_OUT)


def without_uv_upload() -> AbstractContextManager[None]:
    """Under `uv run`, `ray.init` would upload the whole current folder. Inside, only on request."""
    return _replaced({} if UV_VARIABLE in os.environ else {UPLOADS_UNDER_UV: False})


@contextmanager
def _replaced(stand_ins: Mapping[str, Any]) -> Iterator[None]:
    with ExitStack() as undo:
        for path, stand_in in stand_ins.items():
            with suppress(ImportError, AttributeError):
                owner, name = owner_and_name(path)
                undo.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, stand_in)
        yield
