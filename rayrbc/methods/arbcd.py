"""Accelerated RBCD, in a form whose iteration costs one block.

The paper's `z` is `own.x`, and its `x - z` is `scale·drift`. Forming `y` only multiplies `scale` by
`1 - β`, and a step `δ` of a block with marginal `p` adds `(β/p - 1)·δ/scale` to `drift`.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Batch
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.views import CompositeView, StrayFit
from rayrbc.linalg.sharded import each
from rayrbc.methods.bregman.base import Bregman
from rayrbc.methods.bregman.constants import rules_for
from rayrbc.methods.bregman.momentum import Momentum
from rayrbc.methods.bregman.steps import BregmanSteps
from rayrbc.protocol import Arrangement, Measurement, Problem
from rayrbc.samplings.distributions import Nice
from rayrbc.samplings.rounds import Rounds
from rayrbc.solvers.line_search import rose
from rayrbc.solvers.linear_model import Fit

RESTART_GAIN = 0.02  # of the residual, since the last restart


@dataclass(frozen=True, kw_only=True)
class ARBCD(Bregman):
    """Accelerated RBCD for convex problems: Algorithm 2 of Gao, Lu, Liu and Chu.

    It is written in a form in which an iteration costs only one block's work. It runs only in
    `sync` mode, and on several workers its default sampling is `nice`.

    Args:
        constants: `"local"`, `"paper"` or a number `L` for steps of `1/L`, as for `RBCD`.
        exponent: The paper's γ, the scaling exponent of the kernel.
        first_weight: The paper's β₀, at most 1. By default it is the least probability with which a
            block is sampled, which keeps `x` in the kernel's domain. With the paper's choice of 1,
            `x` can leave it.
        restart: Whether to undo a pass that raises the objective. The momentum then restarts,
            as it also does whenever the residual has fallen fiftyfold.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(30, 5))
        >>> problem = rayrbc.problems.lasso((X, X[:, 0]), l1=0.1)
        >>> rayrbc.solve(problem, rayrbc.methods.ARBCD()).status
        'converged'
    """

    exponent: float = 2.0
    first_weight: float | None = None
    restart: bool = True

    name = "arbcd"
    solves: ClassVar[type[Problem]] = Composite
    modes = ("sync",)
    alternative = "rbcd"
    divergence_advice = "Use restart=true, a larger exponent, or rbcd."

    def schedule(self, shared: State, count: int) -> tuple[Vector, Vector]:
        """β and `scale` in the next rounds."""
        ages = shared.age + np.arange(count)  # the rounds since a restart
        weights = self.exponent / (ages + self.exponent / shared._first_weight)
        # Multiplied in turn, so that it does not matter where a run pauses.
        return weights, np.cumprod(np.append(shared.scale, np.where(ages > 0, 1 - weights, 1)))[1:]

    def announce(self, problem: CompositeView, shared: State) -> tuple[Any, ...]:
        weights, scales = self.schedule(shared, 1)
        return shared.image, shared.drift_product, weights.item(), scales.item(), shared.caution

    def update(self, batch: Batch, own: State, message: tuple[Any, ...]) -> tuple[Array, Array]:
        """For each drawn block `i`, whose marginal is `p`:

        y    = (1 - β)·x + β·z
        z_i⁺ = argmin_u ∇_i f(y)·u + (β/p)^(γ-1)·L_i·D_h(u, z_i) + r_i(u)
        x⁺   = y + β/p·(z⁺ - z)
        """
        image, drift_product, weight, scale, caution = message
        if compiled := own._steps.compiled:
            drift_change = np.zeros_like(image)
            momentum = self._momentum(own, [weight], [scale], caution, drift_product, drift_change)
            return compiled.change(batch.local, own.x, image, momentum), drift_change
        image = image + scale * drift_product  # Ay
        slopes, change, drift_change = own._steps.loss.gradient(image), 0.0, 0.0
        for block in own._steps.blocks(batch):
            z, ratio = own.x[block.span], weight / own._marginals.item(block.first)
            y = z + scale * own.drift[block.span]
            gradient = block.matrix.T @ slopes
            constants = block.constants(z, y, gradient, image) * caution
            new = block.step(z, gradient, ratio ** (self.exponent - 1) * constants)
            shift, lead = block.matrix @ (new - z), (ratio - 1) / scale
            change, drift_change = change + shift, drift_change + lead * shift
            own.drift[block.span] += lead * (new - z)
            own.x[block.span] = new
        return change, drift_change

    def absorb(self, problem: CompositeView, shared: State, replies: list[Any]) -> None:
        for change, drift_change in replies:
            shared.image += change
            shared.drift_product += drift_change
        shared.age, shared.scale = shared.age + 1, self.schedule(shared, 1)[1].item()

    def kernel(self, batch: Batch, own: State, problem: Any, shared: State, rounds: Rounds) -> bool:
        if compiled := own._steps.compiled:
            (weights, scales), held = self.schedule(shared, len(rounds)), shared.drift_product
            momentum = self._momentum(own, weights, scales, shared.caution, held, held)
            compiled.run(rounds, own.x, shared.image, shared.image, momentum)
            shared.age, shared.scale = shared.age + len(rounds), scales.item(-1)
        return bool(compiled)

    def _momentum(self, own: State, weights: Any, scales: Any, *rest: Any) -> Momentum:
        return Momentum.of(weights, scales, self.exponent, own._marginals, own.drift, *rest)

    def answer(self, problem: CompositeView, shared: State) -> Fit:
        x = each(_papers_x, problem.parts, problem.own, shared.scale)
        z = problem.on_host(shared.image + shared.scale * shared.drift_product)
        return StrayFit(problem.model, x, z=z)

    def review(self, problem: CompositeView, shared: State) -> Measurement | None:
        """With restarts, a pass that goes uphill is undone."""
        if not self.restart:
            return None
        measurement, model = problem.measure(), problem.model
        objective = math.inf if measurement.objective is None else measurement.objective
        # A user's own penalty need not report its value, so then only the residual steers.
        is_uphill = model.has_terms and rose(shared.lowest, objective, model.size)
        if is_uphill or not math.isfinite(measurement.residual):
            if shared.age <= problem.sampler.rounds_per_pass:  # momentum is not to blame
                shared.caution *= 2
            return self._restart(problem, shared)
        shared.lowest, problem.own.best = objective, model.penalty.clipped(problem.fit().x)
        if measurement.residual > RESTART_GAIN * shared.restarted_at:
            return measurement
        shared.caution = max(shared.caution / 2, 1.0)
        return self._restart(problem, shared)

    def _restart(self, problem: CompositeView, shared: State) -> Measurement:
        problem.move_to(Fit(problem.model, problem.own.best))
        return self._begin(problem, shared)

    def _begin(self, problem: CompositeView, shared: State) -> Measurement:
        """Without momentum, from `own.x`."""
        problem.own.drift, shared.drift_product = problem.own.x * 0.0, shared.image * 0.0
        shared.age, shared.scale = 0, 1.0
        measurement = problem.measure()
        shared.lowest, shared.restarted_at = measurement.objective or 0.0, measurement.residual
        return measurement

    def init_block(self, batch: Batch, own: State, x: Array) -> None:
        own.drift, own.best = batch.device.xp.zeros_like(own.x), batch.device.get(own.x).copy()
        own._marginals = batch.probabilities

    def init(self, problem: CompositeView, shared: State, replies: list[Any]) -> None:
        rules = rules_for(problem, self.constants, 1.0)
        problem.own._steps = each(BregmanSteps, problem.parts, rules, True)
        shared._first_weight = self.first_weight or float(problem.probabilities.min())
        shared.caution = 1.0  # multiplies the constants
        self._begin(problem, shared)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("algorithm.exponent", self.exponent)
        check_flags(restart=self.restart)
        if self.first_weight is not None:
            check_positive("algorithm.first_weight", self.first_weight)
            if self.first_weight > 1:
                raise InputError(f"algorithm.first_weight is at most 1, not {self.first_weight}.")

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        one_block = self.default_sampling(problem).largest(problem.blocks) == 1
        return Arrangement(sampling=Nice() if workers > 1 and one_block else None)


def _papers_x(part: Any, own: State, scale: float) -> Vector:
    """It may break a bound, but not by mere rounding."""
    x: Vector = part.device.get(own.x + scale * own.drift)
    inside = np.clip(x, part.terms.lower, part.terms.upper)
    return inside if np.abs(inside - x).max() <= 1e-10 * np.abs(x).max() else x


@dataclass(frozen=True, kw_only=True)
class ABPG(ARBCD):
    """The accelerated Bregman proximal gradient method: `ARBCD` with every block in every round.

    Args:
        constants: `"local"`, `"paper"` or a number `L` for steps of `1/L`, as for `RBCD`.
        exponent: The paper's γ, the scaling exponent of the kernel.
        first_weight: The paper's β₀. It is at most 1, which is the default.
        restart: Whether to undo a pass that raises the objective, and restart the momentum.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(30, 5))
        >>> problem = rayrbc.problems.lasso((X, X[:, 0]), l1=0.1)
        >>> rayrbc.solve(problem, rayrbc.methods.ABPG()).status
        'converged'
    """

    name = "abpg"
    whole_case_of = "arbcd"
