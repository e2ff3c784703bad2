"""PDHG on a matrix game, whose proximal maps project on the two simplices."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Vector, dense
from rayrbc.core.saved import keys
from rayrbc.core.work import spend, unmetered
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.game import GameCriteria
from rayrbc.forms.equation.supports import Supports
from rayrbc.linalg.device_matrix import SPEED
from rayrbc.linalg.norms import STEP_MARGIN, top_eigenvalue
from rayrbc.linalg.products import Products
from rayrbc.linalg.sharded import gather, whole
from rayrbc.linalg.sharded_matrix import ShardedMatrix
from rayrbc.pieces.prox import Simplex
from rayrbc.protocol import Arrays, Iteration, Judgement, Measurement, Setup, Shard, Solution
from rayrbc.solvers.pdhg import HalpernPDHG
from rayrbc.solvers.stalls import StallWatch

ROUNDS_PER_REVIEW = 25
WORTH_A_JUMP = 0.3  # what solving on the supports must bring the exploitability down to
ROUNDING = 1e-12  # of the exploitability, over the spread
PATIENCE = 20  # reviews at that level
AT_REST = "What is left of the exploitability is rounding in the payoffs. Raise stop.tol."


class GameShard(Shard):
    """An equal share of the rows of the payoffs."""

    def __init__(self, problem: Equation, worker: int, workers: int) -> None:
        assert problem.game
        height = problem.game.payoff.shape[0]
        self.span = slice(height * worker // workers, height * (worker + 1) // workers)
        self.rows = problem.game.payoff[self.span]

    def load(self) -> None:
        if scipy.sparse.issparse(self.rows):  # SciPy's products take no threads
            self.matrix = Products(self.rows.T, self.device, self.threads).matrix.T
        else:
            self.matrix = self.device.put(self.rows)

    def own(self, x: Array) -> Array:
        return self.device.put(x[self.span]) if isinstance(x, np.ndarray) else x[self.span]

    def payoffs(self, rows: Indices, columns: Indices) -> Vector:
        own = rows[(self.span.start <= rows) & (rows < self.span.stop)] - self.span.start
        return np.asarray(dense(self.rows[own][:, columns]))


class GameIteration(Iteration):
    """The row player's `x` is sharded, and the column player's `y` is whole.

    `strategies` are both of them in one vector on the host.
    """

    can_diverge = False
    saved = keys(
        "rounds",
        solver=("solver", HalpernPDHG.saved),
        supports=("supports", Supports.saved),
        stalls=("stalls", StallWatch.saved),
    )

    def __init__(self, problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        assert isinstance(problem.criteria, GameCriteria)
        assert problem.game
        game, self.criteria = problem.game, replace(problem.criteria, level=problem.game.level)
        self.start = self.criteria.point_of(setup.start) if "x" in setup.start else problem.origin
        self.moves, self.unit, self.entries = game.moves, game.largest, game.payoff.size
        self.rounds, self.stalls = 0, StallWatch(PATIENCE, ratio=0.0)
        self._likeliest: tuple[Vector, Vector] | None = None

    def begin(self) -> None:
        shards, communicator, criteria = self.team.shards, self.team.communicator, self.criteria
        self.device = communicator.device
        self.payoff = ShardedMatrix.of(
            shards.matrix, by_rows=True, device=communicator.shard_device
        )
        work = self.entries / (1 if communicator.shard_device.on_host else SPEED)
        self.supports = Supports(self._table, work, criteria.height, self.moves)
        # A move that is not worth playing is projected from infinitely far below.
        self.barriers = [
            self.device.put(np.where(np.isin(np.arange(size), moves), 0.0, -np.inf))
            if moves.size < size
            else None
            for size, moves in zip((criteria.height, criteria.width), self.moves, strict=True)
        ]
        # Strategies keep their sums, so constants in a row or column do not limit the step.
        top = top_eigenvalue(self._centred_gram, criteria.width)
        step = 1 / max(self.unit * math.sqrt(STEP_MARGIN * max(top, 0.0)), 1e-6 * criteria.spread)
        maps, start = (self._row_strategy, self._column_strategy), self._feasible(self.start)
        self.solver = HalpernPDHG(self.payoff.T, maps, start, (step, step), weight=1.0)

    def _row_strategy(self, x: Array, step: float = 1.0) -> Array:
        return self.team.shards.own(_projected(whole(x), self.barriers[0]))

    def _column_strategy(self, y: Array, step: float = 1.0) -> Array:
        return _projected(y, self.barriers[1])

    def step(self) -> None:
        self.run(1)

    def run(self, rounds: int) -> None:
        self.solver.run(rounds)
        self.rounds += rounds

    def rounds_until_review(self, iteration: int) -> int:
        return ROUNDS_PER_REVIEW

    def review(self) -> Measurement:
        solver, (strategies, values) = self.solver, self._strategies_and_values()
        measurement = self._measurement(strategies, values)
        if measurement.residual > self.setup.tol:
            solved = self.supports.solved(strategies, values, self.rounds)
            gap = self.criteria.exploitability
            if solved is not None and gap(self._values(solved)) < WORTH_A_JUMP * gap(values):
                solver.restart_at(*self._split(solved))
                with unmetered():
                    measurement = self.measure()
            elif solver.is_restart_due(ROUNDS_PER_REVIEW):
                solver.rebalance()
                solver.restart()
        if measurement.residual < ROUNDING and self.stalls.is_stalled(measurement.residual):
            return replace(measurement, verdict="stalled", advice=AT_REST)
        return measurement

    @property
    def strategies(self) -> Vector:
        point = self.solver.point
        return self._joined(whole(point.x), point.y)

    def measure(self) -> Measurement:
        return self._measurement(*self._strategies_and_values())

    def _strategies_and_values(self) -> list[Vector]:
        """In one copy."""
        x, y = self.solver.point.x, self.solver.point.y
        return np.split(self._joined(whole(x), y, *self._values_at(x, y)), 2)

    def _measurement(self, strategies: Vector, values: Vector) -> Measurement:
        error = self.criteria.judgement(strategies, values, self._pure_values).error
        return Measurement(error, metrics={"step": self.solver.primal_steps})

    def _pure_values(self, moves: Vector) -> Vector:
        """Of the likeliest pair of moves, which seldom changes from one review to the next."""
        if not (self._likeliest and np.array_equal(moves, self._likeliest[0])):
            with unmetered():
                self._likeliest = moves, self._values(moves)
        return self._likeliest[1]

    def solution(self) -> Solution:
        return Solution(self.criteria.arrays_of(self.strategies))

    def judge(self, arrays: Arrays) -> Judgement:
        evidence_at = partial(self.criteria.probed, self._values)
        return self.criteria.examine(self.criteria.point_of(arrays), evidence_at).judgement

    def _split(self, strategies: Vector) -> tuple[Array, Array]:
        x, y = np.split(strategies, [self.criteria.height])
        return self.team.shards.own(x), self.device.put(y)

    def _feasible(self, strategies: Vector) -> tuple[Array, Array]:
        x, y = self._split(strategies)
        return self._row_strategy(x), self._column_strategy(y)

    def _values(self, strategies: Vector) -> Vector:
        return self._joined(*self._values_at(*self._split(strategies)))

    def _values_at(self, x: Array, y: Array) -> tuple[Array, Array]:
        return whole(self.payoff @ y), -(self.payoff.T @ x)

    def _joined(self, *vectors: Array) -> Vector:
        return self.device.get(self.device.xp.concat(vectors))

    def _losses(self, y: Vector) -> Vector:
        """What each row loses against this `y`."""
        return self.device.get(whole(self.payoff @ y))

    def _gains(self, x: Vector) -> Vector:
        """What each column gains against this `x`."""
        return self.device.get(self.payoff.T @ self.team.shards.own(x))

    def _table(self, rows: Indices, columns: Indices) -> Vector:
        spend(rows.size * columns.size / self.criteria.height / self.criteria.width)
        return np.concatenate(gather(self.team.shards.payoffs(rows, columns)))

    def _centred_gram(self, y: Vector) -> Vector:
        rows, columns = self.moves
        losses = self._losses(_centred(y, columns)) / self.unit
        return _centred(self._gains(_centred(losses, rows)) / self.unit, columns)


def _projected(strategy: Array, barrier: Array | None) -> Array:
    return Simplex()(strategy if barrier is None else strategy + barrier, 1.0)


def _centred(vector: Vector, moves: Indices) -> Vector:
    centred = np.zeros_like(vector)
    centred[moves] = vector[moves] - vector[moves].mean()
    return centred
