"""Which residual turns `0 ∈ Gx + Tx` into an equation."""

from rayrbc.core.arrays import Vector
from rayrbc.pieces.operators import splittings
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.constants import Constants, constants_of
from rayrbc.pieces.operators.splittings import Splitting, Tuning
from rayrbc.pieces.operators.stochastic import Stochastic
from rayrbc.pieces.prox import Prox

SPLITTINGS: dict[str, type[Splitting]] = {
    "forward_backward": splittings.ForwardBackward,
    "backward_forward": splittings.BackwardForward,
    "forward_backward_forward": splittings.ForwardBackwardForward,
    "douglas_rachford": splittings.DouglasRachford,
}
PROBED_ALIKE = (splittings.ForwardBackward, splittings.BackwardForward)  # as for choosing them
WELL_ALIGNED = 0.1  # from this `βL` on, forward steps are long enough to beat a factorisation
LARGEST_FACTORISED = 10_000


def residual_of(operator: Operator, prox: Prox, name: str | None, x: Vector) -> Splitting:
    """The named residual, or the one that suits the operator near `x`."""
    if name:
        return tuned_at(SPLITTINGS[name](operator, prox), x)
    inner = constants_of(operator, x, prox)
    if isinstance(operator, Stochastic):
        return _for_noise(operator, prox, inner)
    kind = suited_to(operator, prox, inner)
    residual = kind(operator, prox)
    if isinstance(operator, Affine) or kind not in PROBED_ALIKE:
        return tuned_at(residual, x)
    return residual.replaced(tuning=residual.tuned_to(inner))


def _for_noise(operator: Operator, prox: Prox, inner: Constants) -> Splitting:
    """The only residual that is linear in `G`, so that unbiased values give an unbiased one."""
    residual, step = splittings.BackwardForward(operator, prox), 1 / inner.lipschitz
    is_aligned = inner.alignment >= WELL_ALIGNED
    return residual.replaced(
        tuning=residual.tuned_to(inner) if is_aligned else Tuning(step, 0.0, 2 / step)
    )


def tuned_at(residual: Splitting, x: Vector) -> Splitting:
    """A matrix has the same constants everywhere, and a resolvent is made for one step."""
    if isinstance(residual.forward, Affine) or isinstance(residual, splittings.DouglasRachford):
        return residual
    return residual.replaced(tuning=residual.tuned_to(residual.constants_at(x)))


def suited_to(operator: Operator, prox: Prox, constants: Constants) -> type[Splitting]:
    has_resolvent = type(operator).resolvent is not Operator.resolvent
    if isinstance(operator, Affine) and operator.dimension > LARGEST_FACTORISED:
        has_resolvent = False
    if has_resolvent and constants.is_monotone and constants.alignment < WELL_ALIGNED:
        return splittings.DouglasRachford
    if not constants.is_cocoercive:
        return splittings.ForwardBackwardForward
    if isinstance(operator, Affine) and prox.coordinatewise(operator.dimension):
        return splittings.ForwardBackward  # it compiles
    return splittings.BackwardForward  # a block needs only its rows of `G`
