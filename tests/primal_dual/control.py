"""Linear-quadratic control problems, as the arguments of `constrained`."""

import numpy as np
import scipy.sparse

from tests.primal_dual.changes import CHANGES, Case


def control(dynamics, inputs, first, steps, most_input=np.inf, most_state=np.inf):
    """`min Σ (‖x‖² + 0.1·‖u‖²)/2` with `x⁺ = dynamics·x + inputs·u`. The states come first."""
    states, controls = np.shape(inputs)
    before = scipy.sparse.eye_array(steps + 1, k=-1, format="csc")
    of_states = scipy.sparse.eye_array((steps + 1) * states) - scipy.sparse.kron(before, dynamics)
    matrix = scipy.sparse.hstack([of_states, -scipy.sparse.kron(before[:, :steps], inputs)], "csc")
    matrix.eliminate_zeros()
    sizes = (steps + 1) * states, steps * controls
    reach = np.repeat([most_state, most_input], sizes)
    return {
        "matrix": matrix,
        "rhs": np.r_[first, np.zeros(steps * states)],
        "curvature": np.repeat([1.0, 0.1], sizes),
        "lower": -reach,
        "upper": reach,
    }


def textbook(steps, **bounds):
    return control([[0.9, 0.05], [0.05, 0.93]], [[0.1], [0.0]], [5.0, 3.0], steps, **bounds)


def random_plant(states, steps, is_stable, is_bounded, seed=0):
    """Finely stepped, with an input for three states."""
    rng = np.random.default_rng([seed, states, steps])
    dynamics = np.eye(states) + 0.1 * rng.standard_normal((states, states)) / states**0.5
    dynamics *= (0.97 if is_stable else 1.02) / abs(np.linalg.eigvals(dynamics)).max()
    inputs = 0.1 * rng.standard_normal((states, -(-states // 3)))
    bounds = {"most_input": 1.0, "most_state": 10.0} if is_bounded else {}
    return control(dynamics, inputs, rng.uniform(-1, 1, states), steps, **bounds)


def growth(periods, rate=1.1):
    """The most that 1 can become."""
    matrix = scipy.sparse.eye_array(periods) - rate * scipy.sparse.eye_array(periods, k=-1)
    first = np.arange(periods) == 0
    return {"matrix": matrix, "row_upper": first * 1.0, "cost": first[::-1] * -1.0, "lower": 0.0}


def chain_case(rng):
    """A plant with a quadratic or a linear cost, which its bounds may make infeasible."""
    states, steps = rng.integers(1, 5), rng.choice([5, 20, 60])
    plant = random_plant(states, steps, rng.random() < 0.5, True, rng.integers(1000))
    reach = np.where(plant["curvature"] < 1, 10 ** rng.uniform(-1.5, 1), rng.choice([1.2, 10]))
    plant |= {"lower": -reach, "upper": reach, "cost": rng.normal(size=len(reach))}
    plant["cost" if rng.random() < 0.5 else "curvature"] *= 0
    case = Case.of(**plant)
    return chain_case(rng) if case.outcome == "unknown" else case


KINDS = {"chains": (chain_case, CHANGES)}
