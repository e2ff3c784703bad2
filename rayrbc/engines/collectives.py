"""How workers sum, gather and exchange among themselves, as one worker's side of it.

Each is a generator. It yields what to send to whom, with the workers to hear from, and is given
their messages. So real workers and simulated ones run the same code.
"""

from collections.abc import Generator, Sequence
from typing import Any, TypeAlias

import numpy as np

from rayrbc.linalg.sharded import Combine

Messages: TypeAlias = dict[int, Any]
Collective: TypeAlias = Generator[tuple[Messages, Sequence[int]], Messages, Any]

WORTH_HALVING = 200_000  # bytes, which take about as long as a message's latency


def all_reduce(rank: int, size: int, value: Any, combine: Combine) -> Collective:
    """Recursive doubling, or Rabenseifner's halving of long vectors. It rounds as `in_pairs`."""
    if isinstance(value, tuple) and size > 3 and any(map(_is_long, value)):
        entries = []
        for entry in value:
            entries.append((yield from all_reduce(rank, size, entry, combine)))
        return getattr(value, "_make", tuple)(entries)
    core = 1 << size.bit_length() - 1  # the workers beyond a power of two go through a partner
    if rank >= core:
        return (yield {rank - core: value}, [rank - core])[rank - core]
    if has_partner := rank + core < size:
        value = combine(value, (yield {}, [rank + core])[rank + core])
    value = yield from _in_pairs(rank, core, value, combine, 1)
    if has_partner:
        yield {rank + core: value}, []
    return value


def _in_pairs(rank: int, size: int, value: Any, combine: Combine, distance: int) -> Collective:
    if distance >= size:
        return value
    partner, order = rank ^ distance, -1 if rank & distance else 1
    kept = given = value
    if halves := 2 * distance < size and _is_long(value):
        kept, given = np.array_split(value, 2)[::order]
    theirs = (yield {partner: given}, [partner])[partner]
    kept = yield from _in_pairs(
        rank, size, combine(*(kept, theirs)[::order]), combine, 2 * distance
    )
    if not halves:
        return kept
    theirs = (yield {partner: kept}, [partner])[partner]
    return np.concatenate((kept, theirs)[::order]).view(type(kept))


def _is_long(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.nbytes > WORTH_HALVING and len(value) > 1


def all_gather(rank: int, size: int, value: Any) -> Collective:
    """Bruck's algorithm: what a worker knows doubles in each step."""
    known = [value]  # of the workers from `rank` on, in a circle
    while (distance := len(known)) < size:
        sender = (rank + distance) % size
        known += (yield {(rank - distance) % size: known[: size - distance]}, [sender])[sender]
    return known[size - rank :] + known[: size - rank]


def with_neighbours(rank: int, outgoing: Messages, senders: Sequence[int]) -> Collective:
    others = {to: message for to, message in outgoing.items() if to != rank}
    incoming = yield others, [sender for sender in senders if sender != rank]
    return {at: outgoing[at] if at == rank else incoming[at] for at in senders}
