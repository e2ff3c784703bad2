"""Two ways to take the forward-backward steps of a shard's blocks: compiled, and on any arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, read_only
from rayrbc.forms.constrained.part import Part
from rayrbc.linalg.products import groups_for, packed
from rayrbc.methods.primal_dual.compiled import run_round, run_rounds
from rayrbc.methods.primal_dual.duals import Duals, Move
from rayrbc.methods.primal_dual.steps import ARRIVED, Policy, matrix_bound
from rayrbc.pieces.costs import Costs
from rayrbc.samplings.rounds import Rounds

LARGE_DENSE_BLOCK = 20_000  # entries, from which BLAS beats the compiled loop
RIDGE = 1e-6  # of the scalar metric, to make a matrix metric invertible


class Announcement(NamedTuple):
    prices: Vector  # of the shard's rows
    step: float  # σ_k, or what is left of it for `AΔx` in a relaxed round
    total: float  # S_k
    stiffness: float  # what multiplies the bound on Ξ in the metric
    overshoot: float = 0.0  # the share of its step by which a coordinate goes further


@dataclass
class Steps:
    """A shard's blocks, counted from its own first, and the lengths of their steps."""

    bounds: Indices
    metric: Array  # the diagonal bound on Ξ
    lipschitz: Array
    marginals: Array
    with_matrices: list[int]  # the blocks whose bound on Ξ is a matrix
    share_of_a_round: float  # of all blocks, on average


def stepper_for(part: Part, steps: Steps, threads: int) -> "CompiledStepper | ArrayStepper":
    large = part.matrix.size > LARGE_DENSE_BLOCK * (len(steps.bounds) - 1)
    for_blas = large and not scipy.sparse.issparse(part.matrix)
    if part.device.on_host and part.costs.plain and not (steps.with_matrices or for_blas):
        return CompiledStepper(part, steps, threads)
    return ArrayStepper(part, steps)


class CompiledStepper:
    def __init__(self, part: Part, steps: Steps, threads: int) -> None:
        self.columns = part.products.packed or packed(part.matrix)
        self.costs, self.steps, self.height = part.terms, steps, part.matrix.shape[0]
        groups = groups_for(len(self.columns.values) * steps.share_of_a_round, self.height)
        self.parts, self.is_wide = min(threads, groups), groups > 1
        self.changes = {
            even: np.empty((groups, (2 - even) * self.height)) for even in (True, False)
        }
        self.moves = np.empty(part.matrix.shape[1])

    def warm_up(self, alone: bool) -> None:
        """Load the code that the rounds will run, so that this counts as set-up."""
        nothing, none = np.zeros(0), np.zeros(0, np.int64)
        if alone and not self.is_wide:
            duals = Duals(nothing, Policy(0.0, 0.0, 1.0))
            self.run(Rounds.singles(none), duals, 0.0, nothing, nothing)
        else:
            self.update(Announcement(np.zeros(self.height), 0.0, 0.0, 0.0), none, nothing, nothing)

    def run(self, rounds: Rounds, duals: Duals, overshoot: float, x: Vector, lag: Vector) -> None:
        steps = self.steps
        duals.forget_prices()
        run_rounds(
            tuple(map(read_only, (rounds.starts, rounds.blocks, steps.bounds))),
            self.columns,
            self.costs,
            (steps.metric, steps.marginals, overshoot, *duals.policy),
            (x, lag, self.moves, duals.table, duals.clock),
        )

    def update(self, message: Announcement, blocks: Indices, x: Vector, lag: Vector) -> Move:
        firsts, stops = self.steps.bounds[blocks], self.steps.bounds[blocks + 1]
        shares = message.step / self.steps.marginals[firsts] - message.total
        changes = self.changes[even := bool(len(shares) and (shares == shares[0]).all())]
        given = read_only(message.prices), self.steps.metric, message.stiffness, message.overshoot
        run_round(
            self.parts, (firsts, stops, shares), self.columns, self.costs, given, (x, lag), changes
        )
        moved, lagged = changes[0, : self.height], changes[0, self.height :]
        return Move(moved, float(shares[0]) if even else lagged)


class ArrayStepper:
    def __init__(self, part: Part, steps: Steps) -> None:
        self.part, self.steps, self.device = part, steps, part.device
        self._pieces: dict[int, tuple[Matrix, Matrix, Costs]] = {}
        self._matrix_bounds: dict[int, Array] = {}
        self._inverses: dict[int, tuple[float, Array]] = {}

    def bound_by_matrices(self, crowded_weights: Vector) -> None:
        self._inverses = {}
        for block in self.steps.with_matrices:
            span = self._span(block)
            marginal = float(self.steps.marginals[span.start])
            bound = matrix_bound(self.part.matrix[:, span], crowded_weights, marginal)
            ridge = np.diag(RIDGE * self.device.get(self.steps.metric[span]))
            self._matrix_bounds[block] = self.device.put(bound + ridge)

    def update(self, message: Announcement, blocks: Indices, xs: Array, lag: Array) -> Move:
        prices, steps = self.device.put(message.prices), self.steps
        moved = lagged = 0.0
        shares = set()
        for block in blocks.tolist():
            span = self._span(block)
            matrix, transposed, costs = self._piece(block, span)
            x = xs[span]
            gradient = costs.gradient(x) + transposed @ prices
            if block in self._matrix_bounds:
                target = x - self._inverse(block, span, message) @ (gradient + costs.l2 * x)
            else:
                lengths = 1 / (message.stiffness * steps.metric[span] + steps.lipschitz[span])
                target = costs.prox(x - lengths * gradient, lengths)
                if message.overshoot:
                    far = abs(target - x) >= ARRIVED * lengths * (abs(gradient) + costs.l1)
                    target = self.device.xp.where(
                        far, target + message.overshoot * (target - x), target
                    )
            shares.add(share := message.step / float(steps.marginals[span.start]) - message.total)
            bid = matrix @ (target - x)
            moved, lagged = moved + bid, lagged + share * bid
            lag[span] += share * (target - x)
            xs[span] = target
        return Move(self.device.get(moved), share if len(shares) == 1 else self.device.get(lagged))

    def _span(self, block: int) -> slice:
        return slice(*self.steps.bounds[block : block + 2].tolist())

    def _piece(self, block: int, span: slice) -> tuple[Matrix, Matrix, Costs]:
        if block not in self._pieces:
            matrix = self.device.put(self.part.matrix[:, span])
            self._pieces[block] = matrix, matrix.T, self.part.costs.part(span)
        return self._pieces[block]

    def _inverse(self, block: int, span: slice, message: Announcement) -> Array:
        if self._inverses.get(block, (None,))[0] != message.stiffness:
            xp, diagonal = self.device.xp, self.steps.lipschitz[span] + self.part.costs.l2[span]
            identity = xp.eye(span.stop - span.start, dtype=xp.float64, device=diagonal.device)
            metric = message.stiffness * self._matrix_bounds[block] + identity * diagonal
            self._inverses[block] = message.stiffness, xp.linalg.inv(metric)
        return self._inverses[block][1]
