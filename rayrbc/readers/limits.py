"""Refusing what cannot fit in memory before any of it is allocated."""

import functools
from pathlib import Path

import psutil

from rayrbc.core.errors import InputError

MAX_DIMENSION = 2**31 - 1
MAX_LIBSVM_INDEX = 100_000_000
MAX_PIXELS = 178_956_970  # Pillow's limit, for the pictures that others decode too
# No stretch of a compressed file may unpack to more than this many times its size, plus the bytes.
MAX_COMPRESSION, FREELY_UNPACKED_BYTES = 200, 250_000_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory_bytes() -> int:
    """The memory of this machine, or of this container if that has less."""
    limits = [psutil.virtual_memory().total]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def check_memory(where: object, what: str, needed: int) -> None:
    """Refuse `what` if its `needed` bytes are more than there are."""
    if needed > memory_bytes():
        raise InputError(
            f"{where}: {what} needs at least {needed / 1e9:.3g} GB, "
            f"above the limit of {memory_bytes() / 1e9:.3g} GB, this machine's memory."
        )


def check_shape(where: object, shape: tuple[int, ...], entries: int = 0) -> None:
    """Refuse an array unless its stored `entries` fit, with a vector as long as each side."""
    what = f"a size of {' × '.join(map(str, shape))}"
    if not all(0 <= side <= MAX_DIMENSION for side in shape):
        raise InputError(
            f"{where}: {what} is outside the limit of {MAX_DIMENSION} rows or columns."
        )
    check_memory(where, what, 8 * (entries + sum(shape)))


def check_picture(where: object, height: int, width: int, channels: int = 1) -> None:
    """Refuse a picture that is too large to unpack."""
    if height * width > MAX_PIXELS:
        raise InputError(f"{where} is too large: {height} × {width} is over {MAX_PIXELS} pixels.")
    check_shape(where, (height, width), height * width * channels)
