"""Federated checkpoints of formats 1 and 2. Format 1 centred no columns, and left none out."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.engines.state import State, prefixed, under
from rayrbc.methods.acfeddr import AcFedDR
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.problems.federated import model
from rayrbc.problems.federated.files import FilesOfClients
from rayrbc.problems.federated.regression import SamplesOfClients
from rayrbc.protocol import Method, Problem, Setup

# `acfeddr` chose among these itself. Each is known by a key that the ones before it lack.
SCHEDULES = {"mix": "anderson", "rehearsals": "secant", "held": "none"}


def quirks_of(stored: StoredCheckpoint, problem: Problem) -> list[str]:
    server = under("coordinator", stored.state)
    quirks = [f"schedule={name}" for key, name in SCHEDULES.items() if key in server][:1]
    if (weights := len(server.get("point", server.get("shared.x", ())))) > model.LEAST_LEFT_OUT:
        quirks.append(f"weights={weights}")  # which may be those of empty columns too
    return quirks


def adjusted(quirks: Sequence[str], problem: Problem, method: Method) -> tuple[Problem, Method]:
    found = dict(quirk.split("=") for quirk in quirks)
    if "schedule" in found and isinstance(method, AcFedDR):
        method = replace(method, schedule=found["schedule"])
    if "weights" in found and isinstance(problem, FilesOfClients):
        problem = copy.copy(problem)
        problem.handshake = replace(problem.handshake, most_kept=int(found["weights"]))
    elif "weights" in found and isinstance(problem, SamplesOfClients) and problem.arguments:
        problem = SamplesOfClients(*problem.arguments, most_kept=int(found["weights"]))
    return problem, method


def upgraded(
    stored: StoredCheckpoint, fresh: State, problem: Any, method: Any, setup: Setup
) -> State:
    server, clients = (under(side, stored.state) for side in ("coordinator", "shards"))
    kept = {key: value for key, value in stored.state.items() if key in fresh}
    kept.pop("coordinator/shifts", None)
    if "point" not in server:  # a user's method, whose traffic was not counted
        return kept
    if stored.format == 1:
        extra_rounds = server["traffic.rounds"] - server["round"]
        requests = server["traffic.client_updates"] + extra_rounds * problem.blocks
        kept["coordinator/traffic.client_requests"] = requests
    shared, own = {"x": server["point"]}, {}
    if stored.algorithm == "fedavg":
        shared["step"] = server["step"]
    elif stored.algorithm == "fedog":
        shared |= {key: server[key] for key in ("mean", "previous", "forward_step")}
        own = {"x": clients["points"], "u": clients["forwards"], "residuals": clients["gaps"]}
        own["rounds"] = clients["stamps"] + 1
    else:
        shared, own = _splitting(server, clients, under("coordinator", fresh), method)
    translated = prefixed("coordinator", {f"shared.{key}": value for key, value in shared.items()})
    translated |= prefixed("shards", {f"own.{key}": value for key, value in own.items()})
    return kept | {key: np.asarray(value) for key, value in translated.items() if key in fresh}


def _splitting(server: State, clients: State, fresh: State, method: Any) -> tuple[State, State]:
    """The state of Douglas-Rachford, moved to the variables of today's centring."""
    shifts = server.get("shifts", 0 * fresh["shifts"])
    move = _recentring(server["point"], fresh["shifts"] - shifts, int(fresh["pivot"]))
    x = server["point"] + move
    if fresh["shifts"].any() and not shifts.any():  # its steps and duals suit other columns
        u = x + 0 * clients["steps"]
        return {"x": x, "mean": x, "first_x": x, "u": u}, {"anchors": u}
    shared = {
        "x": x,
        "first_x": server["origin"] + move,
        "first_duals": (clients | server)["duals"],
        "epoch": server["epoch"],
        "epoch_end": server["passes_left"],
        "steps.scale": server["scale"],
        "steps.curvature": server["scale"] / server["steps"],
        "steps.of_clients": clients["steps"],
    }
    own = {"steps": clients["steps"]}
    if "fade" in server:
        k, velocity = server["iterate.count"], server["iterate.scale"] * server["iterate.velocity"]
        mean = server["iterate.anchor"] - method.decay.reach(k) * velocity
        shared |= {"k": k, "velocity": velocity, "fade": server["fade"]}
        shared["previous"] = server["previous"] + move
        own |= {"velocities": clients["velocities"], "gaps": clients["gaps"]}
        own |= {"anchors": clients["anchors"] + move, "fades": clients["fades"]}
        own["rounds"] = clients["stamps"] + 1
    elif "mix" in server:
        mix, used = server["mix"], np.flatnonzero(server["mix"])
        mean = mix[used] @ server["images"][used]
        shared["u"] = mix[used] @ clients["images"][:, used] + move
    else:
        mean, shared["u"] = (
            server["held"],
            (server["positions"] if "positions" in server else clients["held"]) + move,
        )
    return shared | {"mean": mean + move}, own


def _recentring(point: Vector, shifts: Vector, pivot: int) -> Vector:
    """How a point moves if its columns, and last the targets, lose more of the pivot column."""
    move = np.zeros_like(point).reshape(len(shifts) - 1, -1)
    move[pivot] = shifts[:-1] @ point.reshape(move.shape) - shifts[-1]
    return move.ravel()
