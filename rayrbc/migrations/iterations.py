"""Runs of `krylov` and `anderson` in format 2.

`krylov` kept its vectors as columns of one array, and each recurrence's numbers in another.
`anderson` took turns with a run of `arcog`, its "helper".
"""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.engines.state import State, prefixed, under
from rayrbc.migrations.stored import StoredCheckpoint

ALGORITHMS = ("krylov", "anderson")
_COLUMNS = (
    *("safe", "aside", "rows", "columns"),
    *("x", "residual", "move", "direction", "product", "gradient", "shadow"),
)
_HELPERS_DELAY = 11  # in the lazy form of its momentum, x = anchor - count/delay·scale·velocity


def start_of(stored: StoredCheckpoint) -> dict[str, Vector]:
    """The point that a run of `anderson` showed last."""
    if stored.algorithm != "anderson":
        return {}
    old, shown = under("coordinator", stored.state), stored.history[-1]["residual"]
    if shown == old["at_rest"]:
        return {"x": old["rest"]}
    if not old["runner"]:
        return {"x": old["own.mixer.x"]}
    if shown == old["helper.control.safe_norm"] / old["helper.gauge.reference"]:
        return {"x": stored.state["shards/history"][:, 2]}
    lazy = under("helper", {key.replace(".iterate.", "/"): value for key, value in old.items()})
    return {"x": lazy["anchor"] - lazy["count"] / _HELPERS_DELAY * lazy["scale"] * lazy["velocity"]}


def upgraded(stored: StoredCheckpoint) -> State:
    old = under("coordinator", stored.state)
    if stored.algorithm == "anderson":
        new = {"rounds": old["rounds"], "reference": old["own.gauge.reference"]}
    else:
        new = _krylov(old, stored.state["shards/vectors"].T)
    return prefixed("coordinator", {key: np.asarray(value) for key, value in new.items()})


def _krylov(old: State, columns: Vector) -> dict[str, Any]:
    vectors, numbers = dict(zip(_COLUMNS, columns, strict=False)), old["numbers"].tolist()
    solver: dict[str, Any] = dict(vectors)
    if len(numbers) == 4:  # conjugate gradients
        solver |= {"size": numbers[1], "is_definite": bool(numbers[2])}
        if old["ladder.at"] == len(old["ladder.paces"]) - 1:  # on the normal equations
            solver["residual"] = vectors["gradient"]
    elif len(numbers) == 6:  # BiCGSTAB
        solver |= zip(("shadow_squares", "overlap", "length"), numbers[1:], strict=False)
        solver["is_halfway"] = bool(numbers[4])
    else:  # GMRES
        basis = columns[len(_COLUMNS) :]
        solver |= {"origin": vectors["x"], "basis": basis, "first_norm": numbers[0] ** 0.5}
        solver["count"] = int(numbers[1])
        solver["hessenberg"] = np.reshape(numbers[3:], (len(basis), -1))
    renamed = {
        "rounds": "rounds",
        "reference": "gauge.reference",
        "is_fitted": "detour.has_won",
        "portfolio.current": "ladder.at",
        "portfolio.first": "first_size",
        "portfolio.steps": "ladder.passes",
    } | {f"portfolio.{key}": f"ladder.{key}" for key in ("paces", "lowest", "marks")}
    return (
        {key: old[earlier] for key, earlier in renamed.items()}
        | {f"solver.{key}": value for key, value in solver.items()}
        | {"safe": vectors["safe"], "was_on_host": True}
    )
