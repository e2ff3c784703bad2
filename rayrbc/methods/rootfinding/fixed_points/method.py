"""The default method for fixed points."""

from dataclasses import dataclass

from rayrbc.forms.equation.form import Equation
from rayrbc.methods.rootfinding.fixed_points.relay import Relay
from rayrbc.methods.rootfinding.fixed_points.shard import Forgiving, MapShard
from rayrbc.methods.rootfinding.whole import AllBlocksAtOnce
from rayrbc.protocol import Coordinator, Setup, Shard


@dataclass(frozen=True, kw_only=True)
class Anderson(AllBlocksAtOnce):
    """`x⁺ = T(x)`, with Anderson's extrapolation for as long as that does better."""

    name = "anderson"

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        fits = problem.criteria.is_fixed_point and not problem.criteria.prox
        self.check(problem, setup, fits, "a FixedPoint operator without a proximal map")
        operator = Forgiving(problem.forward)
        shards = [MapShard(operator, None, problem.partition, o) for o in setup.owned]
        return Relay(problem, setup), [*shards]
