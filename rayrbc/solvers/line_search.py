"""How far to go along a move, so that `f(Ax) + r(x)` does not rise."""

from rayrbc.core.arrays import Array
from rayrbc.linalg.sharded import total
from rayrbc.solvers.linear_model import Fit

ROUNDING = 1e-14  # of an objective; a rise below this is noise
STRETCH = 1.8  # of the best length along a move; anything below 2 still descends
HALVINGS = 40
WILD = 10  # times the size of the loss


def rose(before: float, after: float, size: float) -> bool:
    """Whether an objective did, beyond rounding. `size` is that of the loss."""
    return not after <= before + ROUNDING * (abs(before) + size / 10)


def line_search(fit: Fit, target: Array, stretch: float = STRETCH, shortest: float = 0.0) -> Fit:
    """A point on the way to `target`, more than the share `shortest` along; else `fit` itself.

    The length comes from derivatives, which stay exact when values differ only by rounding.
    """
    model = fit.model
    found = model.penalty.along(fit.x, target)
    move, (slope, bend) = found[0], total(found[1:])
    change = model.matrix @ move
    loss_slope, loss_bend, at_target = fit.towards(target, change)
    if not (fall := -(loss_slope + slope)) > 0:
        return fit
    length = min(1.0, stretch * fall / (loss_bend + bend + 1e-300))
    for _ in range(HALVINGS):
        if length <= shortest:
            break
        if length == 1:
            trial = at_target or fit.moved(target, change)[0]
        else:
            trial = fit.moved(fit.x + move * length, change * length)[0]
        if not rose(fit.value, trial.value + length * (slope + length / 2 * bend), model.size):
            return trial
        length /= 2
    return fit


def tamed(fit: Fit) -> Fit:
    """The cold start, if `fit` is far worse. Far out a loss is nearly linear, and steps crawl."""
    model = fit.model
    if not (gain := fit.value - model.origin_value - WILD * model.size) > 0:
        return fit
    slope, bend = total(model.penalty.along(fit.x, model.origin)[1:])
    return model.at_origin() if slope + bend / 2 < gain else fit
