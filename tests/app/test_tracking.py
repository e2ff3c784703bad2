"""What MLflow is told."""

import socket
import urllib.request
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import rayrbc
from rayrbc.app.tracking.records import Ending, Entry
from rayrbc.app.tracking.store import Store
from rayrbc.app.tracking.uri import absolute_uri, sqlite_file
from tests.app.helpers import GAME, Stored, record, start, wait_until


def test_a_run_is_logged_whole(tracked, store, experiment):
    tracked(*GAME, "algorithm=rcog", "output=run")
    [run] = store.runs(experiment)
    assert run.info.run_name == "rcog on minimax: dimension=40 blocks=8"
    assert run.info.status == "FINISHED"
    assert [one.dataset.name for one in run.inputs.dataset_inputs] == ["minimax"]
    assert (run.data.params["algorithm"], run.data.params["problem.dimension"]) == ("rcog", "40")
    tags = run.data.tags
    assert (tags["status"], tags["rayrbc.format"]) == ("converged", "1")
    assert tags["version.rayrbc"] == rayrbc.__version__
    for name in ("residual", "passes", "seconds", "iterations", "setup_seconds"):
        assert run.data.metrics[name] == record("run")[name]
    assert {"config.yaml", "convergence.png", "history.csv", "result.json"} <= store.artifacts(run)


def test_a_runs_name_and_data_set_show_its_files(tracked, store, experiment):
    np.save("G.npy", np.eye(2))
    for offset in (1, 2):
        np.save("g.npy", [offset, 0.0])
        words = ("problem.matrix=G.npy", "problem.offset=g.npy", f"seed={offset}")
        tracked("problem=affine", "algorithm=og", *words)
    runs = {run.info.run_name: run.inputs.dataset_inputs for run in store.runs(experiment)}
    assert runs.keys() == {f"og on affine: matrix=G.npy offset=g.npy seed={n}" for n in (1, 2)}
    inputs = {(one.dataset.name, one.dataset.digest) for both in runs.values() for one in both}
    assert sorted(name for name, _ in inputs) == ["G.npy", "g.npy", "g.npy"]


def test_the_environments_experiment_is_restored_once_deleted(command, store, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "of the environment")
    words = (*GAME, f"tracking.uri={store.uri}")
    assert "restored" not in command(*words).out
    store.client.delete_experiment(store.runs("of the environment")[0].info.experiment_id)
    assert "had been deleted, and is restored" in command(*words).out
    assert len(store.runs("of the environment")) == 2


@pytest.mark.parametrize("uri", ["./mlruns", "kept", "file:kept"])
def test_a_folder_is_refused_as_a_store_at_once(command, monkeypatch, uri):
    Path("kept").mkdir()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    code, _, err = command(*GAME)
    assert (code, "MLFLOW_TRACKING_URI names the folder" in err) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["kept"]


@pytest.fixture
def numbered(store, tracker, experiment, monkeypatch):
    """The environment names the test's experiment as `mlflow.set_experiment` does."""
    monkeypatch.setattr("rayrbc.app.tracking.tracker.shared", lambda: tracker)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", store.client.create_experiment(experiment))


@pytest.mark.usefixtures("numbered")
def test_the_command_knows_an_experiment_by_its_number(command, store, experiment):
    command(*GAME, f"tracking.uri={store.uri}")
    assert len(store.runs(experiment)) == 1


@pytest.mark.usefixtures("numbered")
def test_a_solve_in_python_is_logged_on_request(store, experiment):
    game, method = rayrbc.problems.minimax(40, blocks=8), rayrbc.methods.RCOG(adaptive=False)
    options = {"seed": 2, "max_passes": 5}
    result = rayrbc.solve_and_log(game, method, uri=store.uri, dataset="game", **options)
    np.testing.assert_array_equal(result.x, rayrbc.solve(game, method, **options).x)
    [run] = store.runs(experiment)
    assert run.info.run_name == "rcog on game: adaptive=false seed=2 max_passes=5"
    assert (run.data.tags["status"], run.data.params["seed"]) == ("max_passes", "2")
    assert store.steps(run) == list(result.history["iterations"])
    with pytest.raises(rayrbc.InputError):
        rayrbc.solve_and_log(game, "rcgo", uri=store.uri)
    assert sorted(run.info.status for run in store.runs(experiment)) == ["FAILED", "FINISHED"]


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


def test_commands_that_start_together_share_one_new_store(tmp_path, tracker, store):
    """This process stands for the second: like the helper, it has MLflow loaded already."""
    uri, ending = absolute_uri(tmp_path / "100% new?.db"), Ending("FINISHED", 1)
    call = tracker.send(uri, "update", Entry("new", "theirs", "run", 0), [], ending)
    Store(uri).update(Entry("new", "ours", "run", 0), [], ending)
    assert call.exception() is None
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

    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def serves_the_result():
        assert server.poll() is None
        with suppress(OSError), direct.open(address) as answer:
            return b"converged" in answer.read()

    with start(*words) as server:
        try:
            wait_until(serves_the_result)
        finally:
            server.terminate()
