"""The accelerated Bregman proximal gradient method."""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array, Indices
from rayrbc.methods.bregman.arbcd import ARBCD
from rayrbc.methods.bregman.steps import ArraySteps, Lazy
from rayrbc.protocol import Coordinator, Setup, Shard
from rayrbc.samplings.distributions import Full, Sampling


@dataclass(frozen=True, kw_only=True)
class ABPG(ARBCD):
    """The accelerated Bregman proximal gradient method: `ARBCD` with every block in every round."""

    name = "abpg"

    @staticmethod
    def update(
        own: ArraySteps, drawn: Indices, z: Array, image: Array, change: Array, lazy: Lazy
    ) -> None:
        """With the weights β of `ARBCD`:

        y  = (1 - β)·x + β·z
        z⁺ = argmin_u ∇f(y)·u + β^(γ-1)·L·D_h(u, z) + r(u)
        x⁺ = y + β·(z⁺ - z)
        """
        whole = own.whole
        y, seen = z + lazy.scale * lazy.drift, image + lazy.scale * lazy.image
        gradient = whole.matrix.T @ own.loss.gradient(seen)
        constants = whole.constants(z, y, gradient, seen) * lazy.caution
        new = whole.step(z, gradient, lazy.weight ** (lazy.exponent - 1) * constants)
        change += (shift := whole.matrix @ (new - z))
        lazy.add_to_lead(whole.span, new - z, shift, lazy.weight - 1)
        z[...] = new

    def default_sampling(self, problem: Any) -> Sampling:
        return Full()

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        self._check_full(setup)
        return super().split(problem, setup)
