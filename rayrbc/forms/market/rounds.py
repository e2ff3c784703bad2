"""A block method on a `Market`. Prices go out and bids come in; costs and limits stay private."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import norm

from rayrbc.core.arrays import Indices, Vector, as_vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.market import endings
from rayrbc.forms.market.form import Market
from rayrbc.forms.market.judge import LEAST_SHORTFALL, Participants, causes_of_infeasibility, judge
from rayrbc.forms.market.parties import Participant
from rayrbc.forms.market.responses import Call, Unsolved
from rayrbc.forms.market.views import AGGREGATORS, OPERATOR, Bid, MarketBlock, MarketView
from rayrbc.linalg.sharded import gather
from rayrbc.pieces.conic import EMPTY, LEAST_ACCURACY
from rayrbc.protocol import (
    Arrays,
    Coordinator,
    Judgement,
    Measurement,
    Reply,
    Setup,
    Shard,
    Solution,
)
from rayrbc.solvers.stalls import StallWatch

HIGH_PRICE = 10.0  # in the market's units; from here on, a lasting imbalance is suspect sooner
PATIENCE = 30  # reviews without a gain, at least


class MarketShard(shard.BlockShard):
    def __init__(
        self, method: BlockMethod, owned: range, seed: int, participants: list[Participant]
    ) -> None:
        super().__init__(method, owned, seed)
        self.given = participants

    def load(self) -> None:
        self.participants = Participants(self.owned.start, self.given)

    def view(self, basics: shard.Basics) -> MarketBlock:
        return MarketBlock(*basics, self.participants.responders[basics[0]])

    def first_state(self, block: MarketBlock, x: Any) -> State:
        return State(x=np.zeros(block.coupling.shape[1]))

    def update(self, message: tuple[int, Any], blocks: Indices) -> list[Any]:
        (round_, calls), replies = message, list[Any]()
        for block, call in zip(blocks.tolist(), calls, strict=True):
            try:
                replies += super().update((round_, call), np.array([block]))
            except Unsolved as step:
                causes = self.participants.blamed(block, step.limits)
                replies.append(endings.Failure(block, step.status, causes))
        return replies

    def cost(self) -> float:
        """The total cost of the present schedules, for the reported objective."""
        return sum(one.cost(own.x) for one, own in zip(self.given, self.states, strict=True))

    def schedules(self) -> Vector:
        return np.concatenate([one.units for one in self.given]) * self.own_x()


class MarketCoordinator(coordinator.BlockCoordinator):
    """It sees the public view, prices and bids, and nothing else."""

    saved = coordinator.BlockCoordinator.saved | keys(
        "reviewed_prices", "reviewed_bids", stalls=("stalls", StallWatch.saved)
    )
    reviews_beside_updates = False
    divergence_advice = Coordinator.divergence_advice
    problem: MarketView

    def __init__(self, method: BlockMethod, problem: Market, setup: Setup) -> None:
        super().__init__(method, setup)
        self.public, self.rows = problem.public, [one.rows for one in problem.participants]
        self.contested = np.isin(np.arange(len(self.public.rhs)), np.hstack([[], *self.rows[1:]]))
        ends = np.cumsum([len(one.units) for one in problem.participants])
        self.cuts = ends[[owned.stop - 1 for owned in setup.owned[:-1]]]  # between the shards
        self.first_prices, self.first_bids = _start(problem, setup.start, ends)
        self.failures: dict[int, endings.Failure] = {}  # of the blocks whose last step failed
        self.proof: tuple[Vector, list[str]] | None = None  # of infeasibility: a ray, and causes
        self.stalls, self.constants = StallWatch(PATIENCE), np.zeros(problem.blocks)

    def open(self) -> tuple[Vector, State]:
        bids = self.first_bids
        return np.zeros(0), State(prices=self.first_prices, bids=bids, quotes=0 * bids)

    def begin(self) -> None:
        super().begin()
        self._mark_reviewed()

    def view(self, basics: coordinator.Basics) -> MarketView:
        rounds = self.sampler.largest, self.sampler.rounds_per_pass
        return MarketView(*basics, self, self.public, self.rows, self.contested, *rounds)

    def announce(self, worker: int, blocks: Indices) -> tuple[int, list[Call]]:
        call = self.method.announce(self.problem, self.shared)
        return self.round, list(map(call, blocks.tolist()))

    def absorb(self, replies: list[Reply]) -> None:
        super().absorb([one._replace(value=self.without_failures(one.value)) for one in replies])

    def without_failures(self, replies: list[Bid | endings.Failure]) -> list[Bid]:
        for reply in replies:
            self.failures.pop(reply.block, None)
            if isinstance(reply, endings.Failure):
                self.failures[reply.block] = reply
                if reply.status in EMPTY:
                    self.proof = np.zeros(len(self.contested)), reply.causes
        return [reply for reply in replies if isinstance(reply, Bid)]

    def review(self) -> Measurement:
        self._try_to_prove_infeasible()
        measurement = super().review()
        self._mark_reviewed()
        if measurement.verdict:
            return measurement
        tol, advice = self.setup.tol, ""
        if measurement.residual <= tol and self.public.breach(self._schedules()).size > tol:
            advice = self.public.advice(self.solution())
        elif self.stalls.is_stalled(measurement.residual):
            if self.failures:
                advice = endings.unsolved_step(next(iter(self.failures.values())))
            elif self.stalls.lowest < LEAST_ACCURACY:
                advice = endings.AT_THE_SOLVERS_FLOOR
        return replace(measurement, verdict="stalled", advice=advice) if advice else measurement

    def _mark_reviewed(self) -> None:
        self.reviewed_prices = self.shared.prices.copy()
        self.reviewed_bids = self.shared.bids.copy()

    def _try_to_prove_infeasible(self) -> None:
        """Where no bids can balance, the prices drift along a ray that proves it."""
        (bids, ray), size = self.problem.moves, norm(self.problem.imbalance)
        patience = 1.0 if abs(self.shared.prices).max() > HIGH_PRICE else 0.1
        if size > LEAST_SHORTFALL and norm(bids.sum(axis=0)) < patience * size:
            ray[np.where(ray > 0, *self.public.remote)] = 0
            causes = causes_of_infeasibility(self.public, ray, self.team.shards.participants)
            self.proof = self.proof if causes is None else (ray, causes)

    def measure(self) -> Measurement:
        public, imbalance = self.public, self.problem.imbalance
        prices, others = self.shared.quotes
        scale = max(1.0, abs(prices).max())
        errors = {
            "primal_residual": float(norm(imbalance)),
            "dual_residual": float(abs(others - prices)[self.contested].max(initial=0) / scale),
            "gap": float(abs(prices @ imbalance) / scale),
        }
        metrics = errors | {
            "imbalance": public.power_unit * errors["primal_residual"],
            "average_imbalance": public.power_unit * float(norm(self.shared.average)),
        }
        objective = public.cost_unit * sum(gather(self.team.shards.cost())) + public.fixed_cost
        if self.proof:
            advice = endings.infeasible(self.proof[1])
            return Measurement(1.0, objective, metrics, "infeasible", advice)
        return Measurement(1.0 if self.failures else max(errors.values()), objective, metrics)

    def keep_best(self) -> None:
        self._best = self.solution()

    def _schedules(self) -> Vector:
        return np.concatenate(gather(self.team.shards.schedules()))

    def solution(self) -> Solution:
        prices, bids = self.shared.quotes[OPERATOR], self.shared.bids[AGGREGATORS]
        found = self.public.solution(self._schedules(), prices, bids)
        if not self.proof:
            return found
        arrays = found.arrays | {"dual_ray": self.proof[0]}
        return Solution(arrays, found.summary, self.public.notes)

    def judge(self, arrays: Arrays) -> Judgement:
        schedules = self.team.communicator.scatter(np.split(arrays["x"], self.cuts))
        found = judge(self.public, arrays, self.team.shards.participants, schedules)
        self.proof = self.proof if found.proves else None
        return found


def _start(problem: Market, start: Arrays, ends: Indices) -> tuple[Vector, Vector]:
    """The first prices, and the bids from which the first steps are taken."""
    public, size = problem.public, len(problem.public.rhs)
    prices, bids = public.usual_prices, np.array([public.rhs, np.zeros(size)])
    if "y" in start:
        prices = as_vector("The start's y", start["y"], size) / public.price_unit
    if "x" in start:
        schedules = np.split(as_vector("The start's x", start["x"], ends[-1]), ends[:-1])
        for block, (one, x) in enumerate(zip(problem.participants, schedules, strict=True)):
            bids[min(block, AGGREGATORS), one.rows] = one.coupling @ (x / one.units)
    return prices, bids


def split(method: BlockMethod, problem: Market, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    if not setup.device.on_host:
        raise InputError(
            f"{method.name} solves its steps with Clarabel, which runs on the CPU. "
            "Use engine.device=cpu."
        )
    seed, participants = setup.sampler.seed, problem.participants
    shards: list[Shard] = [
        MarketShard(method, own, seed, participants[own.start : own.stop]) for own in setup.owned
    ]
    return MarketCoordinator(method, problem, setup), shards
