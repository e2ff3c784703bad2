"""Budgets, callbacks, warm starts and interrupts."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.problems import affine, minimax
from tests.rootfinding.cases import game

GAME = minimax(40, blocks=8)


@pytest.mark.parametrize(
    ("budget", "iterations"),
    [({"max_iterations": 21}, 21), ({"max_passes": 2.5}, 20), ({"max_seconds": 0}, 0)],
)
def test_a_spent_budget_is_not_convergence(budget, iterations):
    result = rayrbc.solve(GAME, **budget)
    assert (result.status, result.iterations) == (*budget, iterations)
    assert result.history["iterations"][-1] == iterations
    assert result.notes[0].startswith("Not converged")
    assert rayrbc.solve(GAME, tol=0, **budget).notes == []


def test_recording_more_often_changes_no_iterate():
    sparse, dense = (rayrbc.solve(GAME, max_passes=20, record_every=every) for every in (None, 3))
    np.testing.assert_array_equal(sparse.x, dense.x)
    assert set(range(0, 160, 3)) <= set(dense.history["iterations"])


def test_a_callback_can_end_the_run():
    result = rayrbc.solve(GAME, callback=lambda progress: progress.record["residual"] < 1e-3)
    assert result.status == "interrupted"
    assert 1e-8 < result.residual < 1e-3


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_a_checkpoint_and_ends_the_run(number, tmp_path):
    def interrupt(progress):
        if progress.record["passes"] >= 6:
            os.kill(os.getpid(), number)

    handler = signal.getsignal(number)
    assert rayrbc.solve(GAME, callback=interrupt, checkpoint=tmp_path).status == "interrupted"
    assert signal.getsignal(number) is handler
    resumed = rayrbc.solve(GAME, checkpoint=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.x, rayrbc.solve(GAME).x)


def test_a_warm_start_saves_passes_and_no_input_is_modified():
    matrix, offset = game()
    rough = rayrbc.solve(affine(matrix, offset), tol=1e-5)
    for array in (matrix, offset, rough.x):
        array.flags.writeable = False
    cold, warm = (rayrbc.solve(affine(matrix, offset), start=start) for start in (None, rough))
    assert warm.history["residual"][0] == pytest.approx(rough.residual)
    assert warm.converged
    assert warm.passes < cold.passes


@pytest.mark.parametrize("bound", [0, 1, 2, 5])
def test_staleness_stays_within_its_bound(bound):
    result = rayrbc.solve(GAME, "rcfa", engine=Engine("local", 4, mode="async", staleness=bound))
    assert result.converged
    assert result.history["staleness_max"].max() == min(bound, 3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": -1}, "stop.tol"),
        ({"max_iterations": 2.5}, "stop.max_iterations"),
        ({"seed": -1}, "seed"),
        ({"engine": "rey"}, "Did you mean 'ray'"),
        ({"sampling": "shufle"}, "Did you mean 'shuffle'"),
        ({"method": "fedavg"}, "Use arcog"),
        ({"resume": True}, "checkpoint=FOLDER"),
        ({"engine": 2}, "Unknown engine 2"),
        ({"callback": 1}, "callback must be"),
        ({"checkpoint": True}, "path of a folder"),
        ({"start": {"X": np.ones(40)}}, "named .x."),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        rayrbc.solve(GAME, **options)


def test_a_local_run_loads_neither_ray_nor_hydra_nor_mlflow():
    program = (
        "import sys, rayrbc; print(rayrbc.solve(rayrbc.problems.minimax(20)).engine, "
        "{'ray', 'hydra', 'mlflow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "local set()\n"
