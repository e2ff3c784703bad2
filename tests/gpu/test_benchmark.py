"""The GPU's benchmark runs, small, under the stand-in."""

import math

import pytest

from benchmarks import gpu
from benchmarks.gpu_workloads import CASES


@pytest.mark.parametrize("name", CASES)
def test_a_case_reports_its_ratios(name, meter, capsys):
    launches = meter.counts["launches"]
    gpu.compare(name, entries=3e4, seconds=0.2, wait_for_the_others=lambda: None)
    lines = capsys.readouterr().out.splitlines()
    assert meter.counts["launches"] > launches
    assert ["sooner" in line for line in lines[:3]] == [False, True, True]
    assert all(0 < float(line[72:].split()[0]) < math.inf for line in lines[:3])


def test_a_failed_check_does_not_stop_the_others(meter, capfd):
    assert gpu.failed_checks(["unknown", "minimax"]) == ["the check of unknown"]
    assert "1 of 2 problems give the host's answer" in capfd.readouterr().out


def test_nor_does_a_failed_timing(meter, capfd):
    assert gpu.failed_timings(["unknown", "game"], 3e4, 0.1) == ["the timing of unknown"]
    assert "game: times sooner than one thread" in capfd.readouterr().out
