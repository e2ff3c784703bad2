"""From a ray that nearly proves a cone program infeasible to one that does.

Between flat faces the prices' drift soon becomes exact. Along a cone's curved one it only tends to
a proof, which may lie much nearer than its limit does.
"""

from typing import Any

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.constrained.judge import ProgramJudge
from rayrbc.linalg.sharded import total

STEPS = 100


def sharpened(ray: Array, judge: ProgramJudge, parts: Any, reach: float) -> Array:
    """A ray nearby, along which `ray·Ax` falls only where a bound within `reach` ends that."""
    from scipy.optimize import minimize  # which takes long to import

    device, amounts = judge.device, judge.device.get(judge.amounts)
    start = device.get(ray) * amounts
    units = abs(start).max() / amounts

    def fall(point: Vector) -> tuple[float, Vector]:
        value, gradient = total(parts.unchecked_fall(device.put(point * units), reach))
        return float(value) * weight, device.get(gradient) * units * weight

    weight, options = abs(start).max() ** -2, {"maxfun": STEPS, "ftol": 0, "gtol": 0}
    found = minimize(fall, start / abs(start).max(), jac=True, method="L-BFGS-B", options=options)
    return device.put(found.x * units)
