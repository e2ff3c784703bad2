"""What MLflow is told."""

import socket
import urllib.request
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import rayrbc
from rayrbc.app.report.command import _groups
from rayrbc.app.report.grouping import placed
from rayrbc.app.tracking.records import KEY, Ending, Entry
from rayrbc.app.tracking.store import Store
from rayrbc.app.tracking.tracker import Tracker
from rayrbc.app.tracking.uri import absolute_uri, sqlite_file, without_password
from tests.app.helpers import GAME, Stored, older_store, record, start, wait_until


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


def test_solves_on_other_data_are_no_repeats_in_a_report(store, experiment, tracker, monkeypatch):
    monkeypatch.setattr("rayrbc.app.tracking.tracker.shared", lambda: tracker)
    for data, blocks in ((0, 2), (0, 4), (1, 2)):
        game = rayrbc.problems.minimax(8, blocks=blocks, seed=data)
        rayrbc.solve_and_log(game, uri=store.uri, experiment=experiment, max_passes=1)
    [(_, runs)] = _groups(tracker.ask(store.uri, "runs", experiment))
    first, with_more_blocks, other = (panel for panel, _ in placed([run.params for run in runs]))
    assert first == with_more_blocks != other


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


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://me:{}@host/runs",
        "postgresql://host/runs?user=me&password={}&sslmode=require",
        "mssql+pyodbc:///?odbc_connect=Server%3Dhost%3BPWD%3D{}",
    ],
)
def test_a_password_is_hidden_wherever_a_uri_has_it(uri):
    assert without_password(uri.format("s3cr@t")) == uri.format("***")


def fetched(address):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(address) as answer:
        return answer.read()


@pytest.fixture(scope="module")
def ui(tmp_path_factory):
    """`rayrbc ui` in a folder whose mlflow.db is of the user's MLflow 3.12."""
    folder = tmp_path_factory.mktemp("ui")
    before = older_store(folder / "mlflow.db", "3.12").read_bytes()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with start("ui", "--port", str(port), cwd=folder) as server:
        try:
            url = f"http://127.0.0.1:{port}"
            wait_until(lambda: server.poll() is not None or fetched(f"{url}/health"))
            assert server.poll() is None, server.stdout.read()
            yield SimpleNamespace(folder=folder, url=url, process=psutil.Process(server.pid))
        finally:
            server.terminate()
    assert (folder / "mlflow.db").read_bytes() == before


def test_the_ui_serves_the_runs(ui, command, experiment):
    named = f"tracking.uri={ui.folder / 'mlflow.db'}"
    command(*GAME, named, f"tracking.experiment={experiment}")
    assert "no MLflow store" in command("ui").err
    assert "--port" in command("ui", named, "--port", ui.url.rpartition(":")[2]).err
    [run] = Stored(absolute_uri(ui.folder / "mlflow-rayrbc.db")).runs(experiment)
    artifact = f"{ui.url}/get-artifact?path=result.json&run_uuid={run.info.run_id}"
    assert b"converged" in fetched(artifact)


def test_runs_that_end_after_a_server_has_stalled_are_logged(ui, experiment, monkeypatch):
    """The stall lasts until the run's first call has timed out, which is made sooner than usual."""
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    monkeypatch.setattr("rayrbc.app.tracking.tracker.SLOW_FAILURE", 0.5)
    processes = [ui.process, *ui.process.children(recursive=True)]

    def recover(progress):
        own.wait()
        assert ui.url in own._outages
        for process in processes:
            process.resume()
        return True

    with closing(Tracker()) as own:
        monkeypatch.setattr("rayrbc.app.tracking.tracker.shared", lambda: own)
        solve = partial(rayrbc.solve_and_log, uri=ui.url, experiment=experiment)
        game = rayrbc.problems.minimax(40, blocks=8)
        try:
            for process in processes:
                process.suspend()
            stalled = solve(game, callback=recover)
        finally:
            for process in processes:
                process.resume()
        assert stalled.notes == solve(game, max_passes=2, tol=0).notes == []
    runs = Stored(ui.url).runs(experiment)
    assert sorted(run.data.tags["status"] for run in runs) == ["interrupted", "max_passes"]


def test_a_run_that_a_server_created_twice_counts_once(ui, experiment):
    served, entry = Store(ui.url), Entry(experiment, "twice", "run", 0)
    served.update(entry, [], None)
    number = served.client.get_experiment_by_name(experiment).experiment_id
    served.client.create_run(number, tags={KEY: "twice"})
    served.update(entry, [], Ending("FINISHED", 1))
    assert [run.info.status for run in Stored(ui.url).runs(experiment)] == ["FINISHED"]
