"""Keeping a file's content out of the messages about it, where they leave its owner's machine."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from rayrbc.core.errors import InputError
from rayrbc.readers.cells import is_missing

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_IS_PRIVATE = ContextVar("is_private", default=False)


def disclosed(content: str) -> str:
    """Whatever a message repeats from a file passes through here."""
    return "(withheld)" if _IS_PRIVATE.get() else content


def quoted(cell: str) -> str:
    """A cell for a message, cut short if it would flood it. A mark such as `NA` is no secret."""
    return repr(cell) if is_missing(cell) else disclosed(repr(cell[:40]))


def private(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Its messages withhold what files hold, and its errors carry no other error along."""

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        token = _IS_PRIVATE.set(True)
        try:
            return function(*arguments, **options)
        except InputError as error:
            bare: Exception = type(error)(str(error))
        except Exception as error:  # a library's message may quote anything
            bare = RuntimeError(f"A client's samples caused a {type(error).__name__}.")
        finally:
            _IS_PRIVATE.reset(token)
        raise bare  # out here, so that it has no context

    return guarded
