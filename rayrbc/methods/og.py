"""OG, `x⁺ = x - η (Gx - γ Gx⁻)`. It runs the `direction` in `rcog.py`, with every `p_i = 1`."""

from dataclasses import dataclass

from rayrbc.methods.rcog import RCOG


@dataclass(frozen=True, kw_only=True)
class OG(RCOG):
    """The optimistic gradient method, the default for operators that are not co-coercive.

    This is `RCOG` with all blocks in every round (Tran-Dinh and Luo, section 2.2):

        x⁺ = x - η (Gx - γ Gx⁻)

    Args:
        step: A fixed step `η`. With one, nothing adapts, and the operator is not checked.
        adaptive: Whether the step adapts, as described under `ARCOG`. False takes a fixed step
            within the bound of the method's analysis.
        anderson: Whether an adaptive run extrapolates by Anderson's method.
        optimism: A fixed `γ` between 0 and 1, which also fixes the step. With a fixed step, the
            default is ½, which gives the forward-reflected-backward method.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.OG()).x.round(4)
        array([1., 2.])
    """

    name = "og"
    updates_all_blocks = True

    def _fixed(self, lipschitz: float, rarest: float) -> tuple[float, float]:
        return 0.9 / lipschitz, 0.5
