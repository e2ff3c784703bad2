"""The errors that rayrbc raises on purpose, and the checks that most inputs need."""

import difflib
import math
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral, Real


class InputError(ValueError):
    """A `ValueError` for an invalid problem, file or setting. Its message names the cause."""


class FileNotHere(InputError):
    """A worker's machine lacks a file that the user's has."""


class ClusterError(RuntimeError):
    """A `RuntimeError` for a cluster that is unreachable, too small, or keeps losing processes."""


class ProcessLost(ClusterError):
    """An actor died. The loop answers this by going back to its last checkpoint."""


class OutOfStep(Exception):
    """The workers' copies of the coordinator no longer agree."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among the choices."""
    known = list(choices)
    if value not in known:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(str(value), known)}")


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    check_limit(name, int(value), most)


def check_limit(name: str, value: float, most: float, advice: str = "") -> None:
    """Refuse a size above its limit."""
    if value > most:
        shown = [f"{size:,}" if size < 10**15 else f"{Decimal(size):.3g}" for size in (value, most)]
        raise InputError(f"{name} is {shown[0]}, above the limit of {shown[1]}. {advice}".rstrip())


def check_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Refuse anything but a finite number above zero (or equal to it, with `or_zero`)."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and (number >= 0 if or_zero else number > 0)):
        kind = "non-negative" if or_zero else "positive"
        raise InputError(f"{name} must be a finite {kind} number, not {value!r}.")


def check_flags(*, or_none: bool = False, **flags: object) -> None:
    """Refuse anything but True or False (or None, with `or_none`); the text "no" would be true."""
    import numpy as np  # late, since `rayrbc --help` loads this module

    for name, value in flags.items():
        if not (isinstance(value, bool | np.bool_) or (or_none and value is None)):
            raise InputError(f"{name} must be true or false, not {value!r}.")
