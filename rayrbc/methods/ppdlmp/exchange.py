"""The coordinator of a market. It sees the public view, prices and bids, and nothing else."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.market.judge import LEAST_SHORTFALL, Appraisal, causes_of_infeasibility, judge
from rayrbc.forms.market.parties import PublicView
from rayrbc.forms.market.responses import Call
from rayrbc.methods.ppdlmp import endings, update
from rayrbc.methods.ppdlmp.bidders import Bidders, Failure
from rayrbc.pieces.conic import EMPTY, LEAST_ACCURACY
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution
from rayrbc.solvers.restarts import balanced_rows
from rayrbc.solvers.stalls import StallWatch

OPERATOR, AGGREGATORS = 0, 1
UNCONTESTED_STEP = 1000.0  # where only the operator bids, a long step holds nobody back
LONE_STEP = 3e4  # with no aggregators at all; from 1e6 on, the cone solver loses accuracy
PASSES_PER_REVIEW = 6
HIGH_PRICE = 10.0  # in the market's units; from here on, a lasting imbalance is suspect sooner
PATIENCE = 30  # reviews without a gain, at least


class Exchange(Coordinator):
    """Arrays with two rows hold the operator's entries, and then those of all aggregators.

    A `quote` is the price at which a participant's last bid is its best one. The KKT conditions
    say that the bids balance and that the quotes agree.
    """

    saved = keys(
        *("prices", "steps", "bids", "quotes", "average", "averaged"),
        *("reviews", "reviewed_prices", "reviewed_bids"),
    )

    def __init__(
        self,
        setup: Setup,
        public: PublicView,
        rows: list[Indices],
        cuts: Indices,  # of all schedules, between the shards
        start: tuple[Vector, Vector],
        dual_step: float | None,
    ) -> None:
        super().__init__(setup)
        self.public, self.rows, self.adapts = public, rows, dual_step is None
        (self.prices, self.bids), self.cuts = start, cuts
        size, marginals = len(public.rhs), self.sampler.marginals
        self.contested = np.zeros(size, bool)
        self.marginals = np.full((2, size), marginals[0])
        self.weights = 1 / self.marginals  # Ξ ⪯ blkdiag(A_iᵀ·weight·A_i)
        for own, marginal in zip(rows[1:], marginals[1:], strict=True):
            self.contested[own], self.marginals[AGGREGATORS, own] = True, marginal
            # Aggregators share no rows, so only their overlap with the operator counts.
            overlap = (self.sampler.largest > 1) / max(marginals[0], marginal)
            self.weights[:, own] = 1 / self.marginals[:, own] + overlap
        self.steps = np.where(self.contested, 1.0, UNCONTESTED_STEP if rows[1:] else LONE_STEP)
        if dual_step is not None:
            self.steps[:] = dual_step * public.power_unit / public.price_unit
        self.quotes, self.reviews = np.zeros((2, size)), 0
        self.failures: dict[int, Failure] = {}  # of the blocks whose last step failed
        self.proof: tuple[Vector, list[str]] | None = None  # of infeasibility: a ray, and causes
        self.plateau = StallWatch(PATIENCE)

    def begin(self) -> None:
        """Everybody bids once, which gives a start within all limits."""
        owned = dict(enumerate(map(np.array, self.setup.owned)))
        calls = {worker: (self.announce(worker, own), own) for worker, own in owned.items()}
        answers = self.team.ask_each(Bidders.update, calls)
        self._take_bids([Reply(w, owned[w], answer) for w, answer in enumerate(answers)])
        self.average, self.averaged = self.imbalance, 1 / float(self.sampler.marginals.min())
        self.reviewed_prices, self.reviewed_bids = self.prices.copy(), self.bids.copy()

    @property
    def imbalance(self) -> Vector:
        return self.bids.sum(axis=0) - self.public.rhs

    def announce(self, worker: int, blocks: Indices) -> list[Call]:
        return [self._call(block) for block in blocks.tolist()]

    def _call(self, block: int) -> Call:
        at = _, rows = min(block, AGGREGATORS), self.rows[block]
        return update.call_for_bid(
            self.prices[rows], self.steps[rows], self.weights[at], self.bids[at]
        )

    def absorb(self, replies: list[Reply]) -> None:
        before, imbalance = self.bids.copy(), self.imbalance
        self._take_bids(replies)
        moves = update.extrapolation(self.bids, before, self.marginals)
        self.prices = update.next_prices(self.prices, self.steps, moves, self.bids, self.public.rhs)
        # The imbalance of Algorithm 1's average w, for the history.
        self.average = self.average + (imbalance + moves - self.average) / self.averaged
        self.averaged += 1

    def _take_bids(self, replies: list[Reply]) -> None:
        for reply in replies:
            for block, bid in zip(reply.blocks.tolist(), reply.value, strict=True):
                if not isinstance(bid, Failure):
                    at, call = (min(block, AGGREGATORS), self.rows[block]), self._call(block)
                    self.quotes[at] = call.prices + call.stiffness * (bid - call.anchor)
                    self.bids[at] = bid
                    self.failures.pop(block, None)
                else:
                    self.failures[block] = bid
                    if bid.status in EMPTY:
                        self.proof = np.zeros(len(self.prices)), bid.causes

    def rounds_until_review(self, iteration: int) -> int:
        passes = PASSES_PER_REVIEW if self.contested.any() else 1
        return passes * max(self.sampler.rounds_per_pass, round(0.5 / self.marginals.min()))

    def review(self) -> Measurement:
        size, progress = norm(self.imbalance), norm((self.bids - self.reviewed_bids).sum(axis=0))
        patience = 1.0 if abs(self.prices).max() > HIGH_PRICE else 0.1
        if size > LEAST_SHORTFALL and progress < patience * size:
            self._try_to_prove_infeasible()
        if self.adapts and (rows := self.contested).any():
            moves = np.sqrt(self.weights / self.marginals) * (self.bids - self.reviewed_bids)
            changes = norm(moves, axis=0)[rows], (self.prices - self.reviewed_prices)[rows]
            self.steps[rows] = balanced_rows(self.steps[rows], *changes, self.reviews)
        self.reviews += 1
        self.reviewed_prices, self.reviewed_bids = self.prices.copy(), self.bids.copy()
        measurement = self.measure()
        is_cleared = measurement.residual <= self.setup.tol and not measurement.verdict
        if is_cleared and self.public.breach(self._schedules()).size > self.setup.tol:
            return replace(
                measurement, verdict="stalled", advice=self.public.advice(self.solution())
            )
        if self.plateau.is_stalled(measurement.residual) and not measurement.verdict:
            if self.failures:
                advice = endings.unsolved_step(*next(iter(self.failures.items())))
                return replace(measurement, verdict="stalled", advice=advice)
            if self.plateau.lowest < LEAST_ACCURACY:
                return replace(measurement, verdict="stalled", advice=endings.AT_THE_SOLVERS_FLOOR)
        return measurement

    def _lowest(self, direction: Vector) -> list[tuple[float, list[str]]]:
        return self.team.ask(Bidders.lowest, direction)

    def _try_to_prove_infeasible(self) -> None:
        """Where no bids can balance, the prices drift along a ray that proves it."""
        ray, (falls, rises) = self.prices - self.reviewed_prices, self.public.remote
        ray[np.where(ray > 0, falls, rises)] = 0
        causes = causes_of_infeasibility(self.public, ray, self._lowest)
        self.proof = self.proof if causes is None else (ray, causes)

    def measure(self) -> Measurement:
        prices = self.quotes[OPERATOR]
        disagreement = abs(self.quotes[AGGREGATORS] - prices)[self.contested].max(initial=0)
        scale = max(1.0, abs(prices).max())
        errors = {
            "primal_residual": float(norm(self.imbalance)),
            "dual_residual": float(disagreement / scale),
            "gap": float(abs(prices @ self.imbalance) / scale),
        }
        megawatts = {
            "imbalance": self.public.power_unit * errors["primal_residual"],
            "average_imbalance": self.public.power_unit * float(norm(self.average)),
        }
        cost = sum(self.team.ask(Bidders.cost))
        objective = self.public.cost_unit * cost + self.public.fixed_cost
        if self.proof:
            advice = endings.infeasible(self.proof[1])
            return Measurement(1.0, objective, errors | megawatts, "infeasible", advice)
        return Measurement(
            1.0 if self.failures else max(errors.values()), objective, errors | megawatts
        )

    def _schedules(self) -> Vector:
        return np.concatenate(self.team.ask(Bidders.schedules))

    def solution(self) -> Solution:
        found = self.public.solution(
            self._schedules(), self.quotes[OPERATOR], self.bids[AGGREGATORS]
        )
        if not self.proof:
            return found
        return Solution(
            found.arrays | {"dual_ray": self.proof[0]}, found.summary, self.public.notes
        )

    def judge(self, arrays: Arrays) -> Judgement:
        def appraise(prices: Vector) -> list[Appraisal]:
            schedules = enumerate(np.split(arrays["x"], self.cuts))
            return self.team.ask_each(Bidders.appraise, {at: (x, prices) for at, x in schedules})

        found = judge(self.public, arrays, appraise, self._lowest)
        self.proof = self.proof if found.proves else None
        return found
