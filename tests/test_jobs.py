"""cluster.yaml, and the submissions in jobs/ on a real cluster."""

import importlib
import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from importlib import metadata, resources
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import pytest
import yaml
from ray.util.client import ray as ray_client
from ray.util.client.worker import Worker

import rayrbc
from rayrbc import ClusterError
from rayrbc.core.locations import located
from rayrbc.engines.ray.cluster import _leads_to, connect
from tests.app.helpers import Stored, record, solution
from tests.clusters import running_cluster
from tests.readers.storage import s3_bucket

CAPTURED = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "timeout": 300}
SMALL = ("problem=minimax", "problem.dimension=40", "engine=local", "tracking.enabled=false")
ROOT = Path(__file__).parents[1]
JOBS = ROOT / "jobs"
CLUSTER = yaml.safe_load((ROOT / "cluster.yaml").read_text())
[PINNED_RAY] = re.findall(r"^ray==(\S+)", (ROOT / "requirements.txt").read_text(), re.MULTILINE)


@pytest.mark.skipif(metadata.version("ray") != PINNED_RAY, reason="it installs the pinned Ray")
def test_the_cluster_file_passes_the_schema_of_ray():
    schema = json.loads((resources.files("ray") / "autoscaler" / "ray-schema.json").read_text())
    jsonschema.validate(CLUSTER, schema)
    assert CLUSTER["head_node_type"] in CLUSTER["available_node_types"]


def test_the_cluster_is_closed_to_the_world():
    assert CLUSTER["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in CLUSTER["head_start_ray_commands"][-1]
    for node_type in CLUSTER["available_node_types"].values():
        assert node_type["node_config"]["SecurityGroupIds"]


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs the program shellcheck")
def test_the_scripts_pass_shellcheck():
    subprocess.run(["shellcheck", *JOBS.glob("*.sh")], check=True)


@pytest.fixture(scope="module")
def cluster():
    with running_cluster(head_cpus=2, dashboard=True) as running:
        yield running


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Where jobs are submitted. They share its store, which takes seconds to make."""
    return tmp_path_factory.mktemp("home")


@pytest.fixture
def submit(cluster, home, tmp_path):
    environment = cluster.environment | {"RAY_API_SERVER_ADDRESS": cluster.jobs_address}
    del environment["RAY_ADDRESS"]

    def run(script, *arguments):
        """The exit code, the folder that came back, and the runs in the store."""
        before, experiment = set(home.glob("outputs/*")), tmp_path.name
        variables = environment | {"MLFLOW_EXPERIMENT_NAME": experiment}
        done = subprocess.run([JOBS / script, *arguments], cwd=home, env=variables, **CAPTURED)
        assert "The runs are in your MLflow store" in done.stdout, done.stdout
        assert "rayrbc-results" not in done.stdout
        (results,) = set(home.glob("outputs/*")) - before
        store = Stored(f"sqlite:///{home}/mlflow.db")
        return done.returncode, results, store, store.runs(experiment)

    return run


def test_a_job_that_diverges_comes_back_whole(submit):
    words = ("problem.dimension=40", "engine.workers=1", "algorithm=rcfa", "algorithm.step=1e6")
    code, results, store, (run,) = submit("minimax.sh", *words)
    assert (code, record(results)["status"]) == (1, "diverged")
    assert record(results)["engine"] == "ray, 1 worker"
    assert solution(results).shape == (40,)
    assert (run.info.status, run.data.tags["folder"]) == ("FAILED", str(results))
    assert run.data.params["problem.dimension"] == "40"
    assert [one.dataset.name for one in run.inputs.dataset_inputs] == ["minimax"]
    assert "convergence.png" in store.artifacts(run)


def test_a_sweep_with_a_failed_member_comes_back_whole(submit):
    words = ("problem.dimension=40", "problem.blocks=4,99", "algorithm=arcog", "seed=0")
    code, results, store, runs = submit("sweep.sh", *words)
    by_name = {run.info.run_name: run for run in runs}
    good, bad = by_name.pop("problem.blocks=4"), by_name.pop("problem.blocks=99")
    (parent,) = by_name.values()
    assert (code, len(list(results.glob("minimax-arcog-*")))) == (1, 2)
    assert [run.info.status for run in (good, bad, parent)] == ["FINISHED", "FAILED", "FAILED"]
    assert {run.data.tags["mlflow.parentRunId"] for run in (good, bad)} == {parent.info.run_id}
    assert "99" in bad.data.tags["error"]
    written = record(good.data.tags["folder"])
    assert (written["status"], written["iterations"]) == ("converged", store.steps(good)[-1])


def test_the_entrypoint_for_kuberay_runs_also_through_rays_client(cluster, tmp_path):
    spec = yaml.safe_load((JOBS / "rayjob.yaml").read_text())["spec"]
    assert spec["rayClusterSpec"]["rayVersion"] == PINNED_RAY
    small = ["problem.dimension=40", "engine.threads=1", "output=run", "tracking.enabled=false"]
    command = [*spec["entrypoint"].split(), *small, f"engine.address={cluster.client_address}"]
    done = subprocess.run(command, cwd=tmp_path, env=cluster.environment, **CAPTURED)
    assert done.returncode == 0, done.stdout
    assert record(tmp_path / "run")["engine"] == "ray, 2 workers"


def test_another_version_of_ray_is_named(cluster):
    program = (
        "import ray; ray.__version__ = '2.0.0'\n"
        "from rayrbc.engines.ray import cluster\n"
        "try: cluster.connect()\n"
        "except cluster.ClusterError as error: print(error, ray.is_initialized())"
    )
    done = subprocess.run([sys.executable, "-c", program], env=cluster.environment, **CAPTURED)
    assert re.search(r"Ray: 2\.0\.0 .* Use the cluster's versions.* False", done.stdout), (
        done.stdout
    )


def test_the_cluster_in_use_may_be_named_in_other_words_but_no_other(cluster):
    program = """
import os, socket, sys, ray
from rayrbc.engines.ray.cluster import ClusterError, connect
ray.init()
port, other = os.environ["RAY_ADDRESS"].rpartition(":")[2], socket.create_server(("127.0.0.1", 0))
for address in (None, "auto", f"localhost:{port}", sys.argv[1]):
    connect(address)
try:
    connect(f"127.0.0.1:{other.getsockname()[1]}")
except ClusterError as error:
    print(error)
"""
    command = [sys.executable, "-c", program, cluster.client_address]
    done = subprocess.run(command, env=cluster.environment, **CAPTURED)
    assert (done.returncode, "already uses the Ray" in done.stdout) == (0, True), done.stdout


def test_a_forwarded_port_that_the_user_has_joined_counts_as_the_cluster_in_use(monkeypatch):
    """Without a real connection of Ray's client, which can take half a minute."""
    assert "_conn_str" in Worker.__init__.__code__.co_names
    worker = SimpleNamespace(_conn_str="localhost:1")
    monkeypatch.setattr(ray_client.get_context(), "client_worker", worker)
    assert _leads_to("ray://localhost:1", head="head-pod:6379")


def test_rays_client_is_looked_for_on_its_own_port(monkeypatch):
    def refuse(address, timeout):
        raise OSError(f"nobody at {address}")

    monkeypatch.setattr(socket, "create_connection", refuse)
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    with pytest.raises(ClusterError, match="10001"):
        connect("ray://127.0.0.1")


def test_more_than_ray_uploads_is_refused_with_the_remedy(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(101 * 2**20)
    nowhere = os.environ | {"PATH": os.defpath}  # which has no `ray`
    done = subprocess.run([shutil.copy(JOBS / "submit.sh", tmp_path)], env=nowhere, **CAPTURED)
    assert (done.returncode, "absolute path" in done.stdout) == (2, True)


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Runs the `main` of a script in this process, and gives its exit code and what it printed."""
    monkeypatch.syspath_prepend(JOBS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def run(name, *arguments, log=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(log.encode())))
        return importlib.import_module(name).main(*arguments), capsys.readouterr().out

    return run


def test_a_folder_that_came_back_can_be_resumed_and_a_broken_log_is_noticed(script, tmp_path):
    _, log = script("entrypoint", [*SMALL, "stop.max_passes=2"])
    lines = log.splitlines(keepends=True)
    for broken in (lines[:-1], lines[:-2] + lines[-1:]):
        assert "did not arrive" in script("collect", log="".join(broken))[0]
    assert script("collect", log=log)[0] == 0
    (first,) = (tmp_path / "outputs").iterdir()
    shutil.move(first, tmp_path / "earlier")
    assert "rayrbc-job-" not in (tmp_path / "earlier" / "config.yaml").read_text()

    _, log = script("entrypoint", ["resume=earlier", "stop.max_passes=3", "tracking.enabled=false"])
    assert script("collect", log=log)[0] == 0
    (second,) = (tmp_path / "outputs").iterdir()
    assert record(second)["passes"] == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("word", ["output=run", "tracking.uri=a.db", "tracking.uri=sqlite:///a.db"])
def test_a_place_that_would_go_with_the_job_is_refused(script, word):
    assert script("entrypoint", [*SMALL, word])[0] == 2


@pytest.mark.parametrize("key", ["output", "hydra.sweep.dir"])
def test_large_results_may_stay_on_the_cluster(script, tmp_path, key):
    _, log = script("entrypoint", [*SMALL, f"{key}={tmp_path}/kept"])
    assert script("collect", log=log)[0] == 0
    assert record(tmp_path / "kept")["status"] == "converged"
    assert not (tmp_path / "outputs").exists()


def test_a_job_that_misses_its_tolerance_does_not_show_success(script, monkeypatch):
    monkeypatch.setattr(type(rayrbc.problems.minimax(4)), "default_passes", 2)
    code, log = script("entrypoint", list(SMALL))
    assert (code, script("collect", log=log)[0]) == (3, 3)


def test_large_results_may_go_to_object_storage_and_be_resumed_from_there(script, tmp_path):
    with s3_bucket() as bucket:
        uri = bucket.upload(tmp_path, "job")
        for words in (
            [*SMALL, "stop.max_passes=2", f"output={uri}"],
            [f"resume={uri}", "stop.max_passes=3"],
        ):
            assert script("collect", log=script("entrypoint", words)[1])[0] == 0
        with (located(uri) / "config.yaml").open() as file:
            assert b"rayrbc-job-" not in file.read()
        with (located(uri) / "result.json").open() as file:
            assert json.load(file)["passes"] == pytest.approx(3, abs=0.5)
    assert not (tmp_path / "outputs").exists()
