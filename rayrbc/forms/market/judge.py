"""Whether schedules and prices clear a market, and whether a ray proves that none do.

They do if the bids balance, all keep their limits, and nobody could gain by another schedule.
"""

from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.forms.market.parties import Breach, Participant, PublicView
from rayrbc.forms.market.responses import Call, Responder, Unsolved
from rayrbc.linalg.sharded import gather
from rayrbc.protocol import Arrays, Judgement

TETHER = 1e-3  # a stiffness that keeps a best response finite where supply has no limit
LEAST_TRADE = 1e-3  # in the market's units, for one in which next to nothing is traded
STEP_NOISE = 3e-7  # in those units: what the cone solver leaves, however little is traded
NOTABLE = 1e-4  # a breach that gets a note
LEAST_SHORTFALL = 1e-7  # that a proof of infeasibility must show; less could be rounding


class Appraisal(NamedTuple):
    """What some participants tell of their schedules, in the market's units."""

    bids: Vector
    volumes: Vector  # the sizes of the bids
    regret: float  # what they could gain at these prices
    breach: Breach


class Participants:
    """Those of one shard. The network's limits are public; an aggregator gives its name."""

    def __init__(self, first_block: int, participants: list[Participant]) -> None:
        self.responders = dict(enumerate(map(Responder, participants), first_block))
        ends = np.cumsum([0, *(len(participant.linear) for participant in participants)]).tolist()
        self.spans = {block: slice(*ends[i : i + 2]) for i, block in enumerate(self.responders)}

    def appraise(self, schedules: Vector, prices: Vector) -> Appraisal:
        """The schedules are in the user's variables."""
        (bids, volumes), regret, breach = np.zeros((2, len(prices))), 0.0, Breach()
        for block, responder in self.responders.items():
            own = responder.participant
            x = schedules[self.spans[block]] / own.units
            bid, faced = own.coupling @ x, prices[own.rows]
            bids[own.rows] += bid
            volumes[own.rows] += abs(bid)
            regret += _regret(responder, x, bid, faced)
            broken = own.feasible.excess(x)
            name = own.feasible.names[broken.argmax()] or "laws of the power flow"
            breach = max(breach, Breach(float(broken.max()), self.blamed(block, [name])[0]))
        return Appraisal(bids, volumes, regret, breach)

    def lowest(self, direction: Vector) -> tuple[float, list[str]]:
        """The least `direction·bids` that the limits allow, and who or what stands in the way."""
        total, causes = 0.0, []
        for block, responder in self.responders.items():
            own = direction[responder.participant.rows]
            least, limits = responder.lowest(own)
            total += least
            if block == 0 or abs(own).max() > 0.01 * abs(direction).max():
                causes += self.blamed(block, limits)
        return total, causes

    def blamed(self, block: int, limits: list[str]) -> list[str]:
        return [f"limits of {self.responders[block].participant.name}"] if block else limits


def _regret(responder: Responder, x: Vector, bid: Vector, prices: Vector) -> float:
    try:
        best = responder.best_schedule(Call(prices, np.full(len(bid), TETHER), bid))
    except Unsolved:
        return np.inf
    own = responder.participant
    change = own.coupling @ best - bid
    return max(own.cost(x) - own.cost(best) - (prices + TETHER / 2 * change) @ change, 0.0)


def causes_of_infeasibility(public: PublicView, ray: Vector, participants: Any) -> list[str] | None:
    """Farkas: along the ray, no bids within the limits can balance. None if that is not so."""
    direction = ray / (abs(ray).max() or 1.0)
    answers = gather(participants.lowest(direction))
    if sum(least for least, _ in answers) - direction @ public.rhs > LEAST_SHORTFALL:
        return [cause for _, causes in answers for cause in causes]
    return None


def judge(public: PublicView, arrays: Arrays, participants: Any, schedules: Any) -> Judgement:
    """The `participants` and their parts of `x` may be sharded."""
    size = len(public.rhs)
    prices = as_vector("The solution's y", arrays["y"].ravel(), size) / public.price_unit
    appraisals = gather(participants.appraise(schedules, prices))
    bids, volumes, regrets, breaches = zip(*appraisals, strict=True)
    imbalance, volume = sum(bids) - public.rhs, (sum(volumes) + abs(public.rhs)) / 2
    broken, worst = max(breaches), int(abs(imbalance).argmax())
    gap = float(sum(regrets) + abs(prices @ imbalance))
    figures: dict[str, float | str | bool] = {
        "largest_imbalance": public.power_unit * float(abs(imbalance[worst])),
        "imbalance_at": public.balance_name(worst),
    }
    if np.isfinite(gap):
        figures["duality_gap"] = public.cost_unit * gap
    if "dual_ray" in arrays:
        ray = as_vector("dual_ray", arrays["dual_ray"].ravel(), size)
        if causes_of_infeasibility(public, ray, participants) is not None:
            return Judgement(1.0, figures, "infeasible")
    trade = min(max(float(volume.sum()), LEAST_TRADE), 1.0)
    turnover = max(float(abs(prices) @ volume), trade)
    sizes = np.array([abs(imbalance[worst]), gap / max(turnover, 1.0)])
    relative = (sizes - STEP_NOISE) / [trade, min(turnover, 1.0)]
    breach = public.breach(arrays["x"])
    error = float(np.max([*sizes, *relative, broken.size, breach.size]))
    notes = [f"The schedules break the {name}." for by, name in (broken, breach) if by > NOTABLE]
    return Judgement(error, figures, notes=notes)
