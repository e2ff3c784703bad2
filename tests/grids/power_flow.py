"""An AC power flow on the bus admittance matrix of MATPOWER's manual. It knows no cones."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rayrbc.readers.matpower import read_matpower


class Flow(NamedTuple):
    voltage: np.ndarray  # complex, for each bus
    bought: np.ndarray  # MVA, at each reference bus
    at_from: np.ndarray  # MVA that enter each closed branch
    at_to: np.ndarray


def power_flow(case, injected, held):
    """From the MVA that each bus feeds in, and the voltages, of which the references' are held."""
    bus, closed = case.bus, case.branch["BR_STATUS"] == 1
    branch, position = case.branch.where(closed), {n: at for at, n in enumerate(bus["BUS_I"])}
    f, t = (np.array([position[n] for n in branch[end]]) for end in ("F_BUS", "T_BUS"))
    tap = np.where(branch["TAP"] == 0, 1, branch["TAP"]) * np.exp(1j * np.radians(branch["SHIFT"]))
    series = 1 / (branch["BR_R"] + 1j * branch["BR_X"])
    ytt = series + (case.branch_conductance[closed] + 1j * branch["BR_B"]) / 2
    yff, yft, ytf = ytt / abs(tap) ** 2, -series / tap.conj(), -series / tap
    every, shunts = np.arange(len(bus)), (bus["GS"] + 1j * bus["BS"]) / case.base
    places = np.r_[f, f, t, t, every], np.r_[f, t, f, t, every]
    admittance = scipy.sparse.csr_array((np.r_[yff, yft, ytf, ytt, shunts], places))

    roots, rest = np.flatnonzero(bus["BUS_TYPE"] == 3), np.flatnonzero(bus["BUS_TYPE"] != 3)
    impedance = scipy.sparse.linalg.splu(admittance[rest][:, rest].tocsc())
    voltage = np.array(held, complex)
    voltage[rest] = unloaded = impedance.solve(-admittance[rest][:, roots] @ voltage[roots])
    for _ in range(300):
        before = voltage[rest]
        voltage[rest] = unloaded + impedance.solve(np.conj(injected[rest] / case.base / before))
        if abs(voltage[rest] - before).max() < 1e-14:
            break
    assert abs(voltage[rest] - before).max() < 1e-9
    return Flow(
        voltage,
        (case.base * voltage * np.conj(admittance @ voltage) - injected)[roots],
        case.base * voltage[f] * np.conj(yff * voltage[f] + yft * voltage[t]),
        case.base * voltage[t] * np.conj(ytf * voltage[f] + ytt * voltage[t]),
    )


def injections(case, arrays):
    """The file's loads, and what the result has its generators supply, without the substations."""
    injected, generators = -(case.bus["PD"] + 1j * case.bus["QD"]), []
    waiting = np.flatnonzero(case.bus["BUS_TYPE"] == 3).tolist()
    for number in case.gen["GEN_BUS"][case.gen["GEN_STATUS"] > 0]:
        if (at := case.bus["BUS_I"].tolist().index(number)) in waiting:
            waiting.remove(at)
        else:
            generators.append(at)
    supplied = (arrays["active_supply"] + 1j * arrays["reactive_supply"])[:, 0]
    np.add.at(injected, generators, supplied[len(supplied) - len(generators) :])
    return injected


def flow_at_dispatch(path, result):
    case = read_matpower(path)
    return power_flow(case, injections(case, result.solution), result.solution["voltage"][:, 0])
