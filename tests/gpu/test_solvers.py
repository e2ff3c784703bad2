"""The shared solvers give the host's numbers on a GPU, and seldom wait for it."""

import math

import numpy as np
import pytest

from rayrbc.core.arrays import Device
from rayrbc.core.cuda import CudaDevice
from rayrbc.solvers.anderson import AndersonHistory
from rayrbc.solvers.conjugate_gradients import conjugate_gradients

RNG, GPU = np.random.default_rng(0), CudaDevice()
RHS, MOVES = RNG.standard_normal(50), RNG.standard_normal((4, 50))


@pytest.mark.parametrize(
    ("least", "most_steps", "most_gain"),
    [(1, 99, math.inf), (1, 7, math.inf), (1, 99, 2.5), (-1, 99, math.inf)],
)
def test_conjugate_gradients_end_at_the_hosts_step(least, most_steps, most_gain, meter):
    def minimum(device):
        diagonal, rhs = device.put(np.linspace(least, 20, 50)), device.put(RHS)
        return conjugate_gradients(
            diagonal.__mul__, rhs, lambda r: r @ r < 1e-8, most_steps, most_gain=most_gain
        )

    before, found, expected = meter.counts["syncs"], minimum(GPU), minimum(Device())
    assert meter.counts["syncs"] - before <= 6
    assert found[1:] == pytest.approx(expected[1:])
    np.testing.assert_allclose(found.step.get(), expected.step, atol=1e-12)


def test_anderson_extrapolates_without_a_wait(meter):
    def guess(device):
        anderson = AndersonHistory(x := device.put(RHS), device, memory=3)
        for move in MOVES:
            anderson.remember(device.put(move), device.put(move * np.arange(50.0)))
        return anderson.extrapolated(x, anderson.mixture(x, damping=0.1).shares)

    before, found = meter.counts["syncs"], guess(GPU)
    assert meter.counts["syncs"] == before
    np.testing.assert_allclose(found.get(), guess(Device()))
