"""The coordinator of a market. It sees the public view, prices and bids, and nothing else."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.linalg import norm

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.market import PublicView
from rayrbc.methods.aids.restarts import balanced_rows
from rayrbc.methods.ppdlmp.bidders import Call, Failure
from rayrbc.protocol import Coordinator, Measurement, Reply, Setup, Solution

OPERATOR, AGGREGATORS = 0, 1
UNCONTESTED_STEP = 1000.0  # where only the operator bids, a long step holds nobody back
PASSES_PER_REVIEW = 6
HIGH_PRICE = 10.0  # in the market's units; from here on, a lasting imbalance is suspect sooner
LEAST_SHORTFALL = 1e-7  # that a proof of infeasibility must show; less could be rounding
MOST_CAUSES = 8


class Exchange(Coordinator):
    """Arrays with two rows hold the operator's entries, and then those of all aggregators.

    A `quote` is the price at which a participant's last bid is its best one. The KKT conditions
    say that the bids balance and that the quotes agree.
    """

    saved = keys(
        *("prices", "steps", "bids", "quotes", "average", "averaged"),
        *("reviews", "reviewed_prices", "reviewed_bids"),
    )
    can_diverge = False

    def __init__(
        self,
        setup: Setup,
        public: PublicView,
        rows: list[Indices],
        start: tuple[Vector, Vector],
        dual_step: float | None,
    ) -> None:
        super().__init__(setup)
        self.public, self.rows, self.adapts = public, rows, dual_step is None
        self.prices, self.bids = start
        size, marginals = len(public.rhs), self.sampler.marginals
        self.contested = np.zeros(size, bool)
        self.marginals = np.full((2, size), marginals[0])
        self.bounds = 1 / self.marginals  # Ξ ⪯ blkdiag(A_iᵀ·bound·A_i)
        for own, marginal in zip(rows[1:], marginals[1:], strict=True):
            self.contested[own], self.marginals[AGGREGATORS, own] = True, marginal
            # Aggregators share no rows, so only their overlap with the operator counts.
            overlap = (self.sampler.largest > 1) / max(marginals[0], marginal)
            self.bounds[:, own] = 1 / self.marginals[:, own] + overlap
        self.steps = np.where(self.contested, 1.0, UNCONTESTED_STEP)
        if dual_step is not None:
            self.steps[:] = dual_step * public.power_unit / public.price_unit
        self.quotes, self.reviews = np.zeros((2, size)), 0
        self.verdict: Literal["infeasible", "diverged"] | None = None
        self.notes: list[str] = []

    def begin(self) -> None:
        """Everybody bids once, which gives a start within all limits."""
        owned = dict(enumerate(map(np.array, self.setup.owned)))
        calls = {worker: (self.announce(worker, own), own) for worker, own in owned.items()}
        answers = self.team.ask_each("update", calls)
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
        return Call(self.prices[rows], self.steps[rows] * self.bounds[at], self.bids[at])

    def absorb(self, replies: list[Reply]) -> None:
        before, imbalance = self.bids.copy(), self.imbalance
        self._take_bids(replies)
        extrapolation = ((self.bids - before) / self.marginals).sum(axis=0)
        self.prices = self.prices + self.steps * (extrapolation + self.imbalance)
        # The imbalance of Algorithm 1's average w, for the history.
        self.average = self.average + (imbalance + extrapolation - self.average) / self.averaged
        self.averaged += 1

    def _take_bids(self, replies: list[Reply]) -> None:
        for reply in replies:
            for block, bid in zip(reply.blocks.tolist(), reply.value, strict=True):
                if not isinstance(bid, Failure):
                    at, call = (min(block, AGGREGATORS), self.rows[block]), self._call(block)
                    self.quotes[at] = call.prices + call.stiffness * (bid - call.anchor)
                    self.bids[at] = bid
                elif bid.empty:
                    self._declare_infeasible(bid.causes)
                elif not self.verdict:
                    self.verdict = "diverged"
                    self.divergence_advice = (
                        f"Clarabel could not solve the step of block {block} ({bid.causes[0]}). "
                        "Check the case for impedances, loads or prices of extreme size."
                    )

    def rounds_until_review(self, iteration: int) -> int:
        passes = PASSES_PER_REVIEW if self.contested.any() else 1
        return passes * max(self.sampler.rounds_per_pass, round(0.5 / self.marginals.min()))

    def review(self) -> Measurement:
        size, progress = norm(self.imbalance), norm((self.bids - self.reviewed_bids).sum(axis=0))
        patience = 1.0 if abs(self.prices).max() > HIGH_PRICE else 0.1
        if size > LEAST_SHORTFALL and progress < patience * size:
            self._try_to_prove_infeasible()
        if self.adapts and (rows := self.contested).any():
            moves = np.sqrt(self.bounds / self.marginals) * (self.bids - self.reviewed_bids)
            changes = norm(moves, axis=0)[rows], (self.prices - self.reviewed_prices)[rows]
            self.steps[rows] = balanced_rows(self.steps[rows], *changes, self.reviews)
        self.reviews += 1
        self.reviewed_prices, self.reviewed_bids = self.prices.copy(), self.bids.copy()
        return self.measure()

    def _try_to_prove_infeasible(self) -> None:
        """Farkas: along the prices' drift, no bids within the limits can balance."""
        direction = self.prices - self.reviewed_prices
        direction /= abs(direction).max() or 1.0
        falls, rises = self.public.unlimited
        direction[np.where(direction > 0, falls, rises)] = 0
        answers = self.team.ask("lowest", direction)
        lowest = sum(value for value, _ in answers)
        if lowest - direction @ self.public.rhs > LEAST_SHORTFALL:
            self._declare_infeasible([cause for _, causes in answers for cause in causes])

    def _declare_infeasible(self, causes: list[str]) -> None:
        named = "; ".join(f"the {cause}" for cause in causes[:MOST_CAUSES])
        more = f"; and {len(causes) - MOST_CAUSES} more" if len(causes) > MOST_CAUSES else ""
        self.verdict = "infeasible"
        self.notes = [
            f"The case is infeasible. At fault: {named or 'more load than the lines can carry'}"
            f"{more}. The figures given are those of the last iterate, and no solution."
        ]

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
        objective = self.public.cost_unit * sum(self.team.ask("cost")) + self.public.fixed_cost
        residual = 1.0 if self.verdict else max(errors.values())
        return Measurement(residual, objective, errors | megawatts, self.verdict)

    def solution(self) -> Solution:
        x = np.concatenate(self.team.ask("schedules"))
        solution = self.public.solution(x, self.quotes[OPERATOR], self.bids[AGGREGATORS])
        return replace(solution, notes=self.notes) if self.verdict else solution
