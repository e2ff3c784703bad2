"""PDHG's rounds and restarts. The coordinator holds the strategies, and the shards the payoffs."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.game import GameCriteria
from rayrbc.linalg.norms import top_eigenvalue
from rayrbc.methods.rootfinding.control import RestartRule
from rayrbc.methods.rootfinding.games.shard import GameShard
from rayrbc.methods.rootfinding.games.supports import Supports
from rayrbc.methods.rootfinding.stalls import NOISE
from rayrbc.pieces.prox import Simplex
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution
from rayrbc.solvers.stalls import StallWatch

ROUNDS_PER_REVIEW = 25
SAFE_SHARE = 0.99  # of the longest step
WIDEST_BALANCE = 30.0  # of the players' steps, either way
WORTH_A_JUMP = 0.3  # what solving on the supports must bring the exploitability down to
ROUNDING = 1e-12  # of the exploitability, over the spread
PATIENCE = 20  # reviews at that level


class GameCoordinator(Coordinator):
    """`point` is Halpern's iterate, which leaves the simplices, and `strategies` is the answer."""

    can_diverge = False
    saved = keys(
        "start",
        "point",
        "anchor",
        "strategies",
        "step",
        "balance",
        "rounds",
        "restarted_at",
        "distance",
        supports=("supports", Supports.saved),
        restarts=("restarts", RestartRule.saved),
        lowest="floor.lowest",
        looks="floor.looks",
        last_gain="floor.last_gain",
    )

    point: Vector
    anchor: Vector
    restarted_at: int

    def __init__(self, problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        assert isinstance(problem.criteria, GameCriteria)
        assert problem.game
        self.criteria = replace(problem.criteria, level=problem.game.level)
        self.start = problem.origin if problem.start is None else problem.start
        self.rows, self.columns = slice(self.criteria.height), slice(self.criteria.height, None)
        self.moves, self.unit = problem.game.moves, problem.game.largest

    def begin(self) -> None:
        self.supports = Supports(self.team, self.criteria.height, self.moves)
        # Strategies keep their sums, so constants in a row or column do not limit the step.
        top = top_eigenvalue(self._centred_gram, self.criteria.width)
        norm = self.unit * math.sqrt(max(top, 0.0))
        self.step, self.balance = SAFE_SHARE / max(norm, 1e-6 * self.criteria.spread), 1.0
        self.rounds = 0
        self.distance = math.inf  # that the last round's step went
        self.restarts, self.floor = RestartRule(math.inf), StallWatch(PATIENCE, ratio=0.0)
        self._restart(self._feasible(self.start))

    def announce(self, worker: int, blocks: Indices) -> Vector:
        return self.point[self.columns]

    def absorb(self, replies: list[Reply]) -> None:
        x, y = self.point[self.rows], self.point[self.columns]
        losses = np.concatenate([reply.value for reply in replies])
        new_x = _projected(x - self.step / self.balance * losses, self.moves[0])
        gains = self._gains(2 * new_x - x)
        new_y = _projected(y + self.step * self.balance * gains, self.moves[1])
        self.strategies = np.concatenate([new_x, new_y])
        move = self.strategies - self.point
        self.rounds += 1
        pull = 1 / (self.rounds - self.restarted_at + 1)
        self.point = (1 - pull) * (self.strategies + move) + pull * self.anchor
        self.distance = math.sqrt(move @ move)

    def rounds_until_review(self, iteration: int) -> int:
        return ROUNDS_PER_REVIEW

    def review(self) -> Measurement:
        error = self._error(self.strategies)
        if error > self.setup.tol:
            values, gap = self._values(self.strategies), self.criteria.exploitability
            solved = self.supports.solved(self.strategies, values, self.rounds)
            if solved is not None and gap(self._values(solved)) < WORTH_A_JUMP * gap(values):
                error = self._error(solved)
                self._restart(solved)
            elif self.restarts.is_due(self.distance, 1 - self.restarted_at / self.rounds):
                self._rebalance()
                self._restart(self.strategies)
        measurement = Measurement(error, metrics={"step": self.step})
        if error < ROUNDING and self.floor.is_stalled(error):
            return replace(measurement, verdict="stalled", advice=NOISE)
        return measurement

    def measure(self) -> Measurement:
        return Measurement(self._error(self.strategies), metrics={"step": self.step})

    def solution(self) -> Solution:
        return Solution(self.criteria.arrays_of(self.strategies.copy()))

    def judge(self, arrays: Arrays) -> Judgement:
        evidence_at = partial(self.criteria.probed, self._values)
        return self.criteria.examine(self.criteria.point_of(arrays), evidence_at).judgement

    def _restart(self, strategies: Vector) -> None:
        self.point = self.anchor = self.strategies = strategies
        self.restarted_at = self.rounds

    def _rebalance(self) -> None:
        """Lean towards the steps at which both players' moves would weigh alike."""
        move = self.strategies - self.anchor
        of_x, of_y = (float(np.linalg.norm(move[side])) for side in (self.rows, self.columns))
        if of_x and of_y:
            balance = self.balance**0.75 * (of_y / of_x) ** 0.25
            self.balance = min(max(balance, 1 / WIDEST_BALANCE), WIDEST_BALANCE)

    def _feasible(self, point: Vector) -> Vector:
        sides = point[self.rows], point[self.columns]
        return np.concatenate(list(map(_projected, sides, self.moves)))

    def _error(self, strategies: Vector) -> float:
        return self.criteria.judgement(strategies, self._values).error

    def _values(self, point: Vector) -> Vector:
        return np.concatenate([self._losses(point[self.columns]), -self._gains(point[self.rows])])

    def _losses(self, y: Vector) -> Vector:
        return np.concatenate(self.team.ask(GameShard.update, y, None))

    def _gains(self, x: Vector) -> Vector:
        return np.concatenate(self.team.ask(GameShard.gains, x))

    def _centred_gram(self, y: Vector) -> Vector:
        rows, columns = self.moves
        losses = self._losses(_centred(y, columns)) / self.unit
        return _centred(self._gains(_centred(losses, rows)) / self.unit, columns)


def _projected(point: Vector, moves: Indices) -> Vector:
    """The nearest strategy that plays only these moves."""
    if moves.size == point.size:
        return np.asarray(Simplex()(point, 1.0))
    strategy = np.zeros_like(point)
    strategy[moves] = Simplex()(point[moves], 1.0)
    return strategy


def _centred(vector: Vector, moves: Indices) -> Vector:
    centred = np.zeros_like(vector)
    centred[moves] = vector[moves] - vector[moves].mean()
    return centred
