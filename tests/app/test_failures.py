"""Resuming, signals, and a disk, a server or an operator that fails."""

import errno
import signal
import socket
import tempfile
from pathlib import Path

import numpy as np
import pytest

import rayrbc
from rayrbc.app.folder import RunFolder
from tests.app.helpers import GAME, record, solution, start, wait_until, write_own_problem

SLOW = ("algorithm=rcfa", "algorithm.step=1e-6", "stop.tol=0")  # far from a solution for long
ENDLESS = (*GAME, *SLOW, "stop.max_passes=1e12", "checkpoint.every_seconds=0.1", "output=run")


def undisturbed(iterations):
    game, method = rayrbc.problems.minimax(dimension=40, blocks=8), rayrbc.methods.RCFA(step=1e-6)
    return rayrbc.solve(game, method, tol=0, max_iterations=iterations).x


def test_resuming_goes_on_in_place_and_in_the_same_mlflow_run(tracked, command, store, experiment):
    tracked(*GAME, *SLOW, "stop.max_iterations=100", "output=run")
    words = ("stop.max_iterations=300", "engine=local", "engine.workers=3")
    assert command("resume=run", *words).code == 0
    np.testing.assert_allclose(solution("run"), undisturbed(300), rtol=1e-10)
    assert record("run")["engine"] == "local, in 3 shards"
    [run] = store.runs(experiment)
    history = RunFolder(Path("run")).history()
    assert store.steps(run) == list(history["iterations"])
    assert run.data.tags["resumed.stop.max_iterations"] == "300"


def test_a_refused_resume_changes_nothing(tracked, command, store, experiment):
    tracked(*GAME, "output=run")
    before = {file: file.read_bytes() for file in Path("run").iterdir()}
    code, _, err = command("resume=run", "problem.seed=5")
    assert code == 2
    assert "another problem" in err
    assert {file: file.read_bytes() for file in Path("run").iterdir()} == before
    assert store.runs(experiment)[0].info.status == "FINISHED"


def test_a_killed_run_is_marked_so_and_resumes_to_the_same_iterate(command, store, experiment):
    with start(*ENDLESS, *store.words(experiment)) as process:
        try:
            wait_until(lambda: any(run.data.metrics for run in store.runs(experiment)))
            assert "still going on" in command("resume=run").err
        finally:
            process.kill()
    wait_until(lambda: store.runs(experiment)[0].info.status == "KILLED")
    command("resume=run", "stop.max_iterations=0")
    iterations = record("run")["iterations"] + 500
    assert iterations > 500
    assert command("resume=run", f"stop.max_iterations={iterations}").code == 0
    np.testing.assert_allclose(solution("run"), undisturbed(iterations), rtol=1e-10)
    [run] = store.runs(experiment)
    assert run.info.status == "FINISHED"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run(untracked, number):
    with start(*ENDLESS, "tracking.enabled=false") as process:
        try:
            wait_until(RunFolder(Path("run")).has_checkpoint)
        finally:
            process.send_signal(number)
        assert "rayrbc resume=run" in process.communicate()[0]
    assert (process.returncode, record("run")["status"]) == (130, "interrupted")
    iterations = record("run")["iterations"]
    np.testing.assert_allclose(solution("run"), undisturbed(iterations), rtol=1e-10)
    assert untracked("resume=run", f"stop.max_iterations={iterations + 9}").code == 0


def test_an_operators_exception_arrives_with_its_traceback(tracked, tmp_path, store, experiment):
    own = write_own_problem(tmp_path, "own_failing")
    code, _, err = tracked(*own, "problem.fails=true", "output=run")
    assert code == 1
    assert "own_failing.py" in err
    assert "ZeroDivisionError: deep in my operator" in err
    [run] = store.runs(experiment)
    assert (run.info.status, run.data.tags["status"]) == ("FAILED", "failed")
    assert "error.txt" in store.artifacts(run)
    assert tracked(*own, "output=run").code == 0  # it held no result, so it is free again
    assert not Path("run/error.txt").exists()


def test_a_dead_mlflow_server_costs_only_a_warning(command, store, experiment):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        uri = f"http://me:secret@127.0.0.1:{deaf.getsockname()[1]}"
        code, out, err = command(*GAME, f"tracking.uri={uri}", "output=run")
    assert (code, record("run")["status"]) == (0, "converged")
    assert "Connection refused" in err
    assert "secret" not in out + err + Path("run/config.yaml").read_text()
    assert command("resume=run", *store.words(experiment)).code == 0
    [run] = store.runs(experiment)
    assert store.steps(run)[0] == 0


def test_a_full_disk_sends_the_solution_elsewhere(untracked, monkeypatch, tmp_path):
    def save_unless_in_the_folder(file, save=np.savez, **arrays):
        if Path(file.name).parent.name == "run":
            raise OSError(errno.ENOSPC, "No space left on device")
        save(file, **arrays)

    monkeypatch.setattr(np, "savez", save_unless_in_the_folder)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    code, _, err = untracked(*GAME, "output=run")
    [spare] = tmp_path.glob("rayrbc-rescued-*")
    assert code == 1
    assert f"No space left on device. They are in {spare}" in err
    assert (record(spare)["status"], solution(spare).size) == ("converged", 40)
    assert not Path("run/result.json").exists()
