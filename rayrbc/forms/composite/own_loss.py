"""What a user's loss can still gain. It is known only by its slopes, and a bound on its curvature.

It may be far flatter than that bound, and flatter still a step away, which would hide the gap. So
Newton's method goes on from the candidate until a quadratic describes its step.
"""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.active_set import ActiveSet
from rayrbc.pieces.losses import Loss
from rayrbc.solvers.least_squares import Step

MOST_STEPS = 80  # a slope that dies away shrinks by the factor e in each
MOST_DOUBLINGS = 60
PROBE = 1e-4  # of the distance over which a slope could vanish
FLATTEST = 1e-8  # of the smoothness, in the steepest row
UNSURE = 1e-2  # of the same; a difference of slopes in float32 may be so far off
SPENT = 1e-24  # of the steepest slope; such a row brakes no step


def least_by_slopes(active: ActiveSet, large: float) -> tuple[Step, Vector] | None:
    """The whole gain, and the slopes where it ends. None if it does not settle below `large`."""
    loss, z, slopes = active.fit.model.loss, active.fit.z, active.fit.slopes
    pulls, l2, steepest = active.pulls, active.penalty.terms.l2, np.abs(slopes).max()
    if not active.count:
        return Step(0.0 * pulls, 0.0), slopes
    best, gained = None, 0.0
    for _ in range(MOST_STEPS):
        probe = PROBE * np.abs(slopes).max() / loss.smoothness + 1e-8 * np.abs(z) + 1e-300
        scales = loss.smoothness * np.abs(slopes) / (np.abs(slopes).max() or 1.0)
        bends = np.maximum(_bends(loss, z, probe), FLATTEST * scales)
        if not (found := active.newton_step(slopes, bends, pulls, large)):
            break
        step, change = found
        penalty = float(pulls @ step.direction), float(l2 @ step.direction**2)
        length, gain = _downhill(loss, z, slopes, change, *penalty)
        flattens = _bends(loss, z + change, probe) < bends / 2 - UNSURE * scales
        if gain <= 4 * step.gain and not np.any(flattens & (np.abs(slopes) > SPENT * steepest)):
            whole = step._replace(gain=gained + max(gain, step.gain))
            if not best or whole.gain < best[0].gain:
                best = whole, slopes + bends * change
            if gain >= step.gain / 4 or not length:  # else a kink is in the way, and it errs high
                break
        if not (gained := gained + gain) <= large or not length:
            break
        pulls = pulls + l2 * step.direction * length
        slopes = loss.gradient(z := z + length * change)
    return best


def _bends(loss: Loss, z: Vector, probe: Vector) -> Vector:
    bends = (loss.gradient(z + probe) - loss.gradient(z - probe)) / (2 * probe)
    return np.asarray(np.clip(np.nan_to_num(bends), 0.0, loss.smoothness))


def _downhill(
    loss: Loss, z: Vector, slopes: Vector, change: Vector, pull: float, bend: float
) -> tuple[float, float]:
    """From a short length to where the slopes turn uphill: that length, and its gain."""
    if not (fall := -float(slopes @ change) - pull) > 0:
        return 0.0, 0.0
    safe = float(fall / np.float64(loss.smoothness * (change @ change) + bend))
    length = max(safe, FLATTEST / 100)
    reached = gain = 0.0
    for _ in range(MOST_DOUBLINGS):
        before = fall
        fall = -float(loss.gradient(z + length * change) @ change) - pull - length * bend
        if not fall > 0:
            rest = (length - reached) * float(np.nan_to_num(before / (before - fall)))
            return reached + rest, gain + rest * before / 2
        gain += (length - reached) * (before + fall) / 2
        reached, length = length, 2 * length
    return reached, gain
