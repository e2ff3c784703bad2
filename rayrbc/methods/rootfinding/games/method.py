"""The default method for matrix games."""

from dataclasses import dataclass

from rayrbc.forms.equation.form import Equation
from rayrbc.methods.rootfinding.games.coordinator import GameCoordinator
from rayrbc.methods.rootfinding.games.shard import GameShard
from rayrbc.methods.rootfinding.whole import AllBlocksAtOnce
from rayrbc.protocol import Coordinator, Setup, Shard


@dataclass(frozen=True, kw_only=True)
class PDHG(AllBlocksAtOnce):
    """Lu and Yang, "Restarted Halpern PDHG for linear programming", with steps on simplices."""

    name = "pdhg"

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        self.check(problem, setup, problem.game, "a matrix game")
        assert problem.game
        payoff, workers = problem.game.payoff, len(setup.owned)
        shards = [GameShard(payoff, worker, workers) for worker in range(workers)]
        return GameCoordinator(problem, setup), [*shards]
