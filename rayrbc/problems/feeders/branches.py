"""Lines and transformers as MATPOWER models them: a π section between two ideal transformers."""

from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector

Phasors: TypeAlias = NDArray[np.complex128]


@dataclass(frozen=True)
class Branches:
    """One row for each closed branch, in per unit.

    Of the parallel branches that feed a bus, one leads: the flow in its series impedance and the
    bus's voltage are the variables, and decide the flows in the others.
    """

    buses: Indices  # the end that is further from the substation
    impedance: Phasors
    shunt: Phasors  # the whole admittance, half at each end
    ratios: Phasors  # of a bus's voltage to that on the π section; columns: own end, parent's end
    rating: Vector  # MVA; infinite if there is none
    angle_limits: Vector  # degrees by which the parent may lead; columns: lower, upper

    @classmethod
    def plain(cls, buses: Indices, impedance: Phasors, rating: Vector) -> "Branches":
        """Series impedances, and no more."""
        ones = np.ones((len(buses), 2), complex)
        return cls(buses, impedance, 0 * impedance, ones, rating, ones.real * [-np.inf, np.inf])

    def __len__(self) -> int:
        return len(self.buses)

    def take(self, rows: Any) -> "Branches":
        return Branches(*(getattr(self, column.name)[rows] for column in fields(self)))

    def leaders(self) -> Indices:
        """For each bus that is fed, in their order, the row of its least impedance."""
        order = np.lexsort([abs(self.impedance), self.buses])
        return order[np.unique(self.buses[order], return_index=True)[1]]

    def terminal_powers(self) -> tuple[Phasors, Phasors]:
        """The complex power that leaves the bus, and that which reaches its parent.

        Both are linear in the squared voltages of the bus and of its parent, and in the leader's
        `f`, `g` and `ℓ`. Each has those five coefficients as its rows, and a column a branch.
        """
        leaders = self.leaders()
        leader = leaders[np.searchsorted(self.buses[leaders], self.buses)]
        z, follows = self.impedance[leader], leader != np.arange(len(self))
        # With the leader's voltage U and current I, a π section has near·U at one end and
        # far·(U - z·I) at the other. Its current's conjugate is circling·U* + share·I*.
        near, far = np.where(follows[:, None], self.ratios[leader] / self.ratios, 1).T
        admittance = follows / np.where(follows, self.impedance, 1)
        circling = np.conj((near - far) * admittance)
        share = np.where(follows, np.conj(far * z * admittance), 1)
        own_shunt, parents_shunt = np.conj(self.shunt) / 2 * abs(self.ratios.T) ** -2.0
        by_voltage = circling * abs(self.ratios[leader, 0]) ** -2.0
        sent = [near * by_voltage + own_shunt, 0 * z, near * share, 1j * near * share, 0 * z]
        received = [
            far * by_voltage,
            -parents_shunt,
            far * (share - z * circling),
            1j * far * (share + z * circling),
            -far * z * share,
        ]
        return np.array(sent), np.array(received)
