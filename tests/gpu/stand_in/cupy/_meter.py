"""What a GPU would have had to do and to hold."""

import weakref
from collections import Counter
from functools import partial

# Launches, syncs, uploads, downloads, the vectors among those, and the bytes held now and at most.
counts = Counter()
calls = set()  # of each kind: the function's name, its number of arguments, and its keywords
sources = set()  # of the kernels that were made
_held = {}


def hold(host):
    """Count the memory under an array, once however many views it has."""
    while getattr(host.base, "nbytes", None) is not None:
        host = host.base
    if (identity := id(host)) not in _held:
        _held[identity] = weakref.ref(host, partial(_release, identity, host.nbytes))
        counts["bytes"] = held = counts["bytes"] + host.nbytes
        if held > counts["peak"]:
            counts["peak"] = held


def _release(identity, size, _):
    del _held[identity]
    counts["bytes"] -= size
