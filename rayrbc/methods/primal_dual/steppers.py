"""Two ways to take the forward-backward steps of a shard's blocks: compiled, and on any arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, read_only
from rayrbc.forms.constrained.part import Part
from rayrbc.linalg.placed import Rows
from rayrbc.linalg.products import groups_for, packed
from rayrbc.methods.primal_dual.blocks import Bids, Block
from rayrbc.methods.primal_dual.compiled import run_round, run_rounds
from rayrbc.methods.primal_dual.duals import Duals
from rayrbc.methods.primal_dual.steps import Policy, matrix_bound
from rayrbc.samplings.rounds import Rounds

LARGE_DENSE_BLOCK = 20_000  # entries, from which BLAS beats the compiled loop
RIDGE = 1e-6  # of the scalar metric, to make a matrix metric invertible


class Announcement(NamedTuple):
    prices: Vector  # of the shard's rows
    step: float  # σ_k
    total: float  # S_k
    policy: Policy


@dataclass
class Steps:
    """A shard's blocks, counted from its own first, and the lengths of their steps."""

    first_block: int
    bounds: Indices
    metric: Array  # the diagonal bound on Ξ
    lipschitz: Array
    marginals: Array
    with_matrices: list[int]  # the blocks whose bound on Ξ is a matrix
    share_of_a_round: float  # of all blocks, on average


def suits_compiled_code(part: Part, blocks: int) -> bool:
    for_blas = isinstance(part.matrix, np.ndarray) and part.matrix.size > LARGE_DENSE_BLOCK * blocks
    return part.device.on_host and part.costs.plain and not for_blas


def stepper_for(part: Part, steps: Steps, threads: int) -> "CompiledStepper | ArrayStepper":
    if suits_compiled_code(part, len(steps.bounds) - 1) and not steps.with_matrices:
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
        nothing, none, policy = np.zeros(0), np.zeros(0, np.int64), Policy(0.0, 0.0, 1.0)
        if alone and not self.is_wide:
            self.run(Rounds.singles(none), Duals(nothing, policy), nothing, nothing)
        else:
            self.update(
                Announcement(np.zeros(self.height), 0.0, 0.0, policy), none, nothing, nothing
            )

    def run(self, rounds: Rounds, duals: Duals, x: Vector, lag: Vector) -> None:
        steps = self.steps
        duals.forget_prices()
        run_rounds(
            tuple(map(read_only, (rounds.starts, rounds.blocks, steps.bounds))),
            self.columns,
            self.costs,
            (steps.metric, steps.marginals, *duals.policy),
            (x, lag, self.moves, duals.table, duals.clock),
        )

    def update(self, message: Announcement, blocks: Indices, x: Vector, lag: Vector) -> Bids:
        firsts, stops = self.steps.bounds[blocks], self.steps.bounds[blocks + 1]
        (prices, step, total, policy), marginals = message, self.steps.marginals[firsts]
        changes = self.changes[even := bool(len(blocks) and (marginals == marginals[0]).all())]
        given = read_only(prices), self.steps.metric, step, total, step + policy.beta
        spans = firsts, stops, marginals
        run_round(self.parts, spans, self.columns, self.costs, given, (x, lag), changes)
        plain = changes[0, : self.height]
        return Bids(plain, plain / marginals[0] if even else changes[0, self.height :])


class ArrayStepper:
    def __init__(self, part: Part, steps: Steps) -> None:
        self.part, self.steps, self.device = part, steps, part.device
        self._blocks: dict[int, Block] = {}
        self._marginals = self.device.get(steps.marginals)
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

    def update(self, message: Announcement, blocks: Indices, xs: Array, lag: Array) -> Bids:
        y, step, rule = self.device.put(message.prices), message.step, message.policy.rule
        plain = over_chances = 0.0
        for number in blocks.tolist():
            span, block = self._span(number), self._block(number)
            x, chance = xs[span], float(self._marginals[span.start])
            if number in self._matrix_bounds:
                gradient = block.costs.gradient(x) + block.costs.l2 * x + block.transposed @ y
                target = x - self._inverse(number, step) @ gradient
            else:
                target = rule.update_block(block, x, y, step)
            bid = block.matrix @ (target - x)
            plain, over_chances = plain + bid, over_chances + bid / chance
            lag[span] += (step / chance - message.total) * (target - x)
            xs[span] = target
        return Bids(self.device.get(plain), self.device.get(over_chances))

    def _span(self, block: int) -> slice:
        return slice(*self.steps.bounds[block : block + 2].tolist())

    def _block(self, number: int) -> Block:
        if number not in self._blocks:
            span, steps = self._span(number), self.steps
            placed, costs = self.part.products.placed, self.part.costs.part(span)
            matrix = Rows(placed, span).matrix.T if placed else self.part.matrix[:, span]
            self._blocks[number] = Block(
                matrix, matrix.T, costs, steps.metric[span], steps.lipschitz[span]
            )
        return self._blocks[number]

    def _inverse(self, number: int, step: float) -> Array:
        if self._inverses.get(number, (None,))[0] != step:
            xp, block = self.device.xp, self._block(number)
            diagonal = block.lipschitz + block.costs.l2
            identity = xp.eye(diagonal.shape[0], dtype=xp.float64, device=diagonal.device)
            metric = step * self._matrix_bounds[number] + identity * diagonal
            self._inverses[number] = step, xp.linalg.inv(metric)
        return self._inverses[number][1]
