"""When rounds should move every block."""

from rayrbc.forms.constrained.form import DEFAULT_BLOCKS, LinearlyConstrained
from rayrbc.protocol import Arrangement
from rayrbc.samplings.distributions import Full

BLOCKS_A_WORKER = 8  # so that shares of whole blocks can be even


def arrangement(problem: LinearlyConstrained, workers: int, may_anchor: bool) -> Arrangement:
    """Only such rounds keep several workers busy, and only they allow Halpern's scheme."""
    if workers > 1:
        blocks = BLOCKS_A_WORKER * workers
        return Arrangement(sampling=Full(), blocks=blocks if blocks > DEFAULT_BLOCKS else None)
    return Arrangement(sampling=Full() if may_anchor else None)
