"""The Bregman proximal gradient method."""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array, Indices
from rayrbc.methods.bregman.rbcd import RBCD
from rayrbc.methods.bregman.steps import ArraySteps
from rayrbc.protocol import Coordinator, Setup, Shard
from rayrbc.samplings.distributions import Full, Sampling


@dataclass(frozen=True, kw_only=True)
class BPG(RBCD):
    """The Bregman proximal gradient method: `RBCD` with every block in every round."""

    name = "bpg"
    modes = ("sync",)
    alternative = "rbcd"

    @staticmethod
    def update(own: ArraySteps, drawn: Indices, x: Array, image: Array, change: Array) -> None:
        """`x⁺ = argmin_u ∇f(x)·u + L·D_h(u, x) + r(u)`."""
        whole = own.whole
        gradient = whole.matrix.T @ own.loss.gradient(image)
        new = whole.step(x, gradient, whole.constants(x, x, gradient, image))
        change += whole.matrix @ (new - x)
        x[...] = new

    def default_sampling(self, problem: Any) -> Sampling:
        return Full()

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        self._check_full(setup)
        return super().split(problem, setup)
