"""Rounds of RBCD in which every shard makes many updates. Each gives the new `z` and the count."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Array
from rayrbc.linalg.sharded import total
from rayrbc.methods.bregman.bands import Band
from rayrbc.methods.bregman.descent_shard import DescentShard, Plan
from rayrbc.protocol import Team
from rayrbc.solvers.line_search import line_search
from rayrbc.solvers.linear_model import Fit


def in_turns(team: Team, fit: Fit, plan: Plan) -> tuple[Array, int]:
    """The few columns of a sparse answer are too entangled to move at once."""
    z, updates = fit.z, 0
    for worker, rows in enumerate(fit.model.matrix.windows):
        [(z[rows], made)] = team.ask_each(DescentShard.take_turn, {worker: (z[rows], plan)})
        updates += made
    return z, updates


def side_by_side(team: Team, fit: Fit, plan: Plan) -> tuple[Array, int]:
    """The shards' sweeps descend one by one, so their average does; often their sum does."""
    swept, model, average = team.shards.sweep(fit.z, plan), fit.model, 1 / team.size
    moved = line_search(fit, swept[0], 1.5, shortest=average) if model.has_terms else fit
    if moved is fit:
        move = (swept[0] - fit.x) * average
        moved = Fit(model, fit.x + move, z=fit.z + model.matrix @ move)
    team.shards.move_to(moved.x, False)
    return moved.z, total(swept[1])


def in_bands(team: Team, fit: Fit, plan: Plan) -> tuple[Array, int]:
    """Bands take turns at each seam, so that the result is that of one sequential sweep."""
    halo: Any = fit.model.matrix.halo
    team.shards.window = halo.read(fit.z)
    seams = [np.empty(0), *team.ask(Band.sweep_inside, plan)[:-1]]
    answers = team.ask_each(Band.sweep_seam, {at: (seam,) for at, seam in enumerate(seams)})
    team.tell_each(Band.take_back, {at: (seam,) for at, (seam, _) in enumerate(answers[1:])})
    return team.shards.own_rows(), sum(updates for _, updates in answers)
