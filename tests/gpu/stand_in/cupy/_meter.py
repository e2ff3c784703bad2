"""What a GPU would have had to do and to hold."""

import weakref
from collections import Counter

counts = Counter()  # launches, syncs, uploads, downloads, and the bytes held now and at most
calls = set()  # of each kind: the function's name, its number of arguments, and its keywords
_held = set()


def hold(host):
    """Count the memory under an array, once however many views it has."""
    while getattr(host.base, "nbytes", None) is not None:
        host = host.base
    if id(host) not in _held:
        _held.add(id(host))
        counts["bytes"] += host.nbytes
        counts["peak"] = max(counts["peak"], counts["bytes"])
        weakref.finalize(host, _release, id(host), host.nbytes)


def _release(identity, size):
    _held.remove(identity)
    counts["bytes"] -= size
