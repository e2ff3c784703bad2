"""OG, `x⁺ = x - η (Gx - γ Gx⁻)`. It runs the `direction` in `rcog.py`, with every `p_i = 1`."""

from dataclasses import dataclass

from rayrbc.methods.rcog import RCOG


@dataclass(frozen=True, kw_only=True)
class OG(RCOG):
    """The optimistic gradient method (Tran-Dinh and Luo, section 2.2).

    With a given step, the default optimism is ½, which is forward-reflected-backward splitting.
    """

    name = "og"
    updates_all_blocks = True

    def _fixed(self, lipschitz: float, rarest: float) -> tuple[float, float]:
        return 0.9 / lipschitz, 0.5
