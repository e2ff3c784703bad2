"""Rounds in which each worker runs many updates in a row, against its own copy of `Ax`.

Workers that move at once touch different rows, so a sweep is the method's sequential recurrence.
Only `side_by_side` is not, and a method has to ask for it.
"""

from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.forms.composite.shard import CompositeShard
from rayrbc.linalg.sharded import each
from rayrbc.protocol import Team
from rayrbc.samplings.distributions import Shuffle
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.samplings.stream import Sampler
from rayrbc.solvers.line_search import line_search
from rayrbc.solvers.linear_model import Fit

STRETCH = 1.5  # of the best length along the sum of the workers' sweeps


def orders(shards: Any, sampler: Sampler, sweep: int, wanted: Any, passes: int) -> Any:
    """Each worker's blocks for a sweep, counted from its first, and among the `wanted` if any."""
    if type(sampler.sampling) in (Shuffle, LocalShuffle):  # which spares drawing all blocks
        seed = sampler.seed, sweep
        return each(_shuffled, shards.owned, wanted, sampler.sampling, passes, seed)
    return each(_own_share, shards.owned, wanted, sampler.whole_pass(sweep).blocks)


def _shuffled(
    owned: range, wanted: Indices | None, shuffle: Shuffle, passes: int, seed: tuple[int, int]
) -> Indices:
    if not (count := len(owned if wanted is None else wanted)):
        return np.empty(0, np.int64)
    rng = np.random.default_rng([*seed, owned.start])
    order = shuffle.draw_many(rng, count, passes * count).blocks
    return order if wanted is None else wanted[order]


def _own_share(owned: range, wanted: Indices | None, drawn: Indices) -> Indices:
    own = drawn[(owned.start <= drawn) & (drawn < owned.stop)] - owned.start
    return own if wanted is None else own[np.isin(own, wanted)]


def in_turns(team: Team, fit: Fit, order: Any) -> Vector:
    """One worker after another. Return the new `Ax`."""
    z, team.shards.order = fit.z, order
    for worker, rows in enumerate(fit.model.matrix.windows):
        [z[rows]] = team.ask_each(CompositeShard.take_turn, {worker: (z[rows],)})
    return np.asarray(z)


def in_bands(shards: Any, fit: Fit, order: Any, overlap: int) -> Array:
    """All sweep what stays clear of the band above, and then the rest. Return the new `Ax`."""
    z, halo = fit.z, fit.model.matrix.halo
    assert halo
    is_near = each(_begins_before, shards.columns, order, overlap)
    for blocks in order[~is_near], order[is_near]:
        window = halo.read(z)
        z = z + halo.add(shards.sweep(blocks, window) - window)
    return z


def _begins_before(columns: Any, order: Indices, row: int) -> Any:
    return columns.packed.starts[order] < row


def overlap_of(windows: list[slice]) -> int | None:
    """The most rows that two neighbours share, if those lie far enough apart for `in_bands`."""
    if len(windows) == 1 or windows[0].stop is None:
        return None
    overlap = max(upper.stop - lower.start for upper, lower in pairwise(windows))
    least = min(lower.start - upper.start for upper, lower in pairwise(windows))
    return overlap if 2 * overlap <= least else None


def side_by_side(team: Team, fit: Fit, order: Any) -> Fit:
    """The workers' sweeps descend one by one, so their average does; often their sum does."""
    shards, model, average = team.shards, fit.model, 1 / team.size
    before = Fit(model, fit.x + 0.0, z=fit.z)
    shards.sweep(order, each(getitem, fit.z, shards.rows))
    moved = line_search(before, target := shards.point(), STRETCH, shortest=average)
    if moved is not before:
        return moved
    move = (target - before.x) * average
    return Fit(model, before.x + move, z=before.z + model.matrix @ move)
