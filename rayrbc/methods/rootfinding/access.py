"""The equation as the coordinator sees it: through the shards, which hold the data."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.equation.evidence import Evidence, by_probes
from rayrbc.forms.equation.judge import Finding, Judge
from rayrbc.methods.rootfinding.shard import EquationShard
from rayrbc.pieces.prox import projection
from rayrbc.protocol import Team


class Access:
    """Evaluates and judges whole vectors."""

    def __init__(self, team: Team, rules: Judge) -> None:
        self.team, self.rules = team, rules
        self._last: tuple[Vector, Finding] | None = None

    def residual(self, point: Vector) -> Vector:
        """The operator that is iterated on."""
        return np.concatenate(self.team.ask(EquationShard.evaluate, point), dtype=float)

    def forward(self, x: Vector) -> Vector:
        """The user's own `G`, in the precision that it has."""
        return np.concatenate(self.team.ask(EquationShard.forward, x))

    def recover(self, point: Vector) -> Vector:
        return np.concatenate(self.team.ask(EquationShard.recover, point), dtype=float)

    def objective(self, x: Vector) -> float | None:
        objective: float | None = self.team.ask_each(EquationShard.objective, {0: (x,)})[0]
        return objective

    def examine(self, x: Vector) -> Finding:
        if not (self._last and np.array_equal(self._last[0], x)):
            with np.errstate(all="ignore"):
                self._last = x.copy(), self.rules.examine(x, self._evidence)
        return self._last[1]

    def _evidence(self, x: Vector) -> Evidence:
        if self.rules.is_matrix:
            return Evidence.joined(self.team.ask(EquationShard.evidence, x))
        return by_probes(self.forward, x, projection(self.rules.prox))
