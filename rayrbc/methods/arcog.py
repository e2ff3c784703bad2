"""ARCOG, with the parameters (23) of its paper. A round samples blocks `i`, and takes

    x⁺ = x + θ_k (x - x⁻) - η_k ([Gx]_i - γ_k [Gx⁻]_i) / p_i

`recurrence/method.py` has the hooks that it shares with the others.
"""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.forms.equation.steps import Steps
from rayrbc.methods.momentum import Decay, check_damping
from rayrbc.methods.recurrence.method import AcceleratedRecurrence


@dataclass(frozen=True, kw_only=True)
class ARCOG(AcceleratedRecurrence):
    """Accelerated randomized block-coordinate optimistic gradient, for co-coercive operators.

    This is the method of Tran-Dinh and Luo, section 4, and the default for most equations.
    For each sampled block `i`, whose probability of being sampled is `p_i`, a round takes

        x⁺ = x + θ (x - x⁻) - (ω (k + r)/(k + r + 2) [Gx]_i - ω θ [Gx⁻]_i) / p_i

    where `k` counts the rounds and `θ = k/(k + r + 2)`. The modes are `sync` and, for an `Affine`
    operator, `sweeps`, in which the momentum starts anew with each sweep.

    By default the run adapts. It first rescales a badly scaled matrix. Every 2 to 8 passes it
    measures the residual, fits the step to the co-coercivity along its path, and may restart the
    momentum. If the residual has grown tenfold, it returns to its best point and halves the step.
    It also extrapolates from the last 10 measurements by Anderson's method. If `G` is a function
    and progress is slow, the run estimates the constants again. It then also rescales the unknowns,
    if there are at most 200. After 30 returns to the best point in a row, it ends as `stalled`.

    The default sampling takes one block in a round. Unless you fix the step, several workers take
    all blocks instead, and several threads take more than one if the blocks are very small.

    Args:
        step: A fixed step `ω`. With one, nothing adapts, and the operator is not checked for being
            co-coercive.
        adaptive: Whether the run adapts. False runs the paper's method, with a fixed step that is
            within its bound for the declared or estimated constants.
        anderson: Whether an adaptive run extrapolates. That takes memory for 20 vectors, and up to
            one more evaluation of the operator at each measurement.
        restart: Whether the momentum restarts. By default it does if the step adapts.
        damping: `r`, which must be above 2. The larger it is, the slower the momentum grows.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.ARCOG()).x.round(4)
        array([1., 2.])
    """

    damping: float = 10.0

    name = "arcog"

    def decay(self) -> Decay:
        return Decay.arcog(self.damping)  # θ_k = k / (k + r + 2)

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        omega, r = steps.step, self.damping
        eta = omega * (k + r) / (k + r + 2)
        gamma = k / (k + r)
        return eta * (now - gamma * before)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_damping(self.damping, "arcog")
