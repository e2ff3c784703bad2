"""What MLflow is told."""

import socket
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest

import rayrbc
from rayrbc.app.tracking.records import Ending, Entry
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.app.tracking.uri import absolute_uri, sqlite_file
from tests.app.helpers import GAME, Stored, record, start, wait_until


def test_a_run_is_logged_whole(tracked, store, experiment):
    tracked(*GAME, "algorithm=rcog", "output=run")
    [run] = store.runs(experiment)
    assert (run.info.run_name, run.info.status) == ("rcog on minimax", "FINISHED")
    assert (run.data.params["algorithm"], run.data.params["problem.dimension"]) == ("rcog", "40")
    tags = run.data.tags
    assert (tags["status"], tags["rayrbc.format"]) == ("converged", "1")
    assert tags["version.rayrbc"] == rayrbc.__version__
    for name in ("residual", "passes", "seconds", "iterations", "setup_seconds"):
        assert run.data.metrics[name] == record("run")[name]
    assert {"config.yaml", "convergence.png", "history.csv", "result.json"} <= store.artifacts(run)


def test_a_refused_run_is_logged_with_its_cause(tracked, store, experiment):
    tracked("problem=affine", "problem.matrix=no.mtx", "problem.offset=no.csv")
    [run] = store.runs(experiment)
    assert (run.info.status, run.data.params["problem"]) == ("FAILED", "affine")
    assert "does not exist" in run.data.tags["error"]


def test_a_long_history_is_thinned_but_keeps_both_ends(tracked, store, experiment):
    tracked(*GAME, "stop.tol=0", "stop.max_iterations=3001", "record_every=1")
    steps = store.steps(store.runs(experiment)[0])
    assert steps[:100] == list(range(100))
    assert steps[-1] == 3001
    assert len(set(steps)) == len(steps) < 500


def test_commands_that_start_together_share_one_new_store(tmp_path):
    uri, trackers = absolute_uri(tmp_path / "100% new?.db"), [Tracker() for _ in range(2)]
    try:
        calls = [
            tracker.send(uri, "update", Entry("new", str(key), "run", 0), [], Ending("FINISHED", 1))
            for key, tracker in enumerate(trackers)
        ]
        assert [call.exception() for call in calls] == [None] * 2
    finally:
        for tracker in trackers:
            tracker.close()
    assert (tmp_path / "100% new?.db").exists()
    assert len(Stored(uri).runs("new")) == 2


@pytest.mark.parametrize(
    ("given", "variable", "file"),
    [
        (None, "", "mlflow.db"),
        (None, "sqlite:///set.db", "set.db"),
        ("typed.db", "sqlite:///set.db", "typed.db"),
    ],
)
def test_the_store_is_found_from_the_current_folder(monkeypatch, given, variable, file):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", variable)
    assert sqlite_file(absolute_uri(given)) == Path(file).absolute()


def test_the_ui_serves_the_store(tracked, command, store, experiment):
    tracked(*GAME)
    assert "no MLflow store" in command("ui").err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        words = ("ui", f"tracking.uri={store.uri}", "--port", str(port))
        assert "--port" in command(*words).err
    run_id = store.runs(experiment)[0].info.run_id
    address = f"http://127.0.0.1:{port}/get-artifact?path=result.json&run_uuid={run_id}"

    def serves_the_result():
        assert server.poll() is None
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), direct.open(address) as answer:
            return b"converged" in answer.read()

    with start(*words) as server:
        try:
            wait_until(serves_the_result)
        finally:
            server.terminate()
