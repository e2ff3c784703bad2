"""cluster.yaml, and the submissions in jobs/ on a real cluster."""

import json
import os
import shutil
import subprocess
import sys
from importlib import resources
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from mlflow import MlflowClient

from tests.clusters import running_cluster

ROOT = Path(__file__).parents[1]
JOBS = ROOT / "jobs"
CLUSTER = yaml.safe_load((ROOT / "cluster.yaml").read_text())


def test_the_cluster_file_passes_the_schema_of_ray():
    schema = json.loads((resources.files("ray") / "autoscaler" / "ray-schema.json").read_text())
    jsonschema.validate(CLUSTER, schema)
    assert CLUSTER["head_node_type"] in CLUSTER["available_node_types"]


def test_the_cluster_is_closed_to_the_world():
    assert CLUSTER["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in CLUSTER["head_start_ray_commands"][-1]
    for node_type in CLUSTER["available_node_types"].values():
        assert node_type["node_config"]["SecurityGroupIds"]


@pytest.fixture(scope="module")
def submit():
    with running_cluster(head_cpus=2, dashboard=True) as cluster:
        environment = cluster.environment | {"RAY_API_SERVER_ADDRESS": cluster.jobs_address}
        del environment["RAY_ADDRESS"]

        def run(folder, script, *arguments):
            done = subprocess.run(
                [JOBS / script, *arguments],
                cwd=folder,
                env=environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                timeout=300,
            )
            assert done.returncode == 0, done.stdout
            (results,) = (folder / "outputs").iterdir()
            return results

        yield run


def stored_runs(folder):
    client = MlflowClient(f"sqlite:///{folder}/mlflow.db")
    return client, client.search_runs([client.get_experiment_by_name("rayrbc").experiment_id])


def test_a_job_finishes_and_shows_in_mlflow(submit, tmp_path):
    results = submit(tmp_path, "minimax.sh", "problem.dimension=40", "engine.workers=2")
    record = json.loads((results / "result.json").read_text())
    assert record["status"] == "converged"
    assert "ray" in record["engine"].lower()
    assert np.load(results / "solution.npz")["x"].shape == (40,)

    client, (run,) = stored_runs(tmp_path)
    assert (run.info.status, run.data.tags["folder"]) == ("FINISHED", str(results))
    assert run.data.params["problem.dimension"] == "40"
    residuals = client.get_metric_history(run.info.run_id, "residual")
    assert len(residuals) > 1
    assert max(residuals, key=lambda metric: metric.step).value == record["residual"]
    assert "convergence.png" in [file.path for file in client.list_artifacts(run.info.run_id)]


def test_a_sweep_comes_back_under_its_parent(submit, tmp_path):
    submit(tmp_path, "sweep.sh", "problem.dimension=40", "algorithm=arcog", "seed=range(2)")
    _, runs = stored_runs(tmp_path)
    parents = [run.data.tags.get("mlflow.parentRunId") for run in runs]
    parent = runs[parents.index(None)]
    assert parents.count(parent.info.run_id) == 2
    assert {run.info.status for run in runs} == {"FINISHED"}


def script(name, folder, *arguments, log=""):
    command = [sys.executable, JOBS / name, *arguments]
    environment = os.environ | {"TMPDIR": str(folder)}
    return subprocess.run(
        command, cwd=folder, env=environment, input=log, capture_output=True, text=True
    )


def test_a_folder_that_came_back_can_be_resumed_and_a_broken_log_is_noticed(tmp_path):
    settings = ["problem=minimax", "problem.dimension=40", "engine=local", "tracking.enabled=false"]
    log = script("entrypoint.py", tmp_path, *settings, "stop.max_passes=2").stdout
    lines = log.splitlines(keepends=True)
    for broken in (lines[:-1], lines[:-2] + lines[-1:]):
        assert "did not arrive" in script("collect.py", tmp_path, log="".join(broken)).stderr
    assert script("collect.py", tmp_path, log=log).returncode == 0
    (first,) = (tmp_path / "outputs").iterdir()
    shutil.move(first, tmp_path / "earlier")

    log = script("entrypoint.py", tmp_path, "resume=earlier", "stop.max_passes=3").stdout
    assert script("collect.py", tmp_path, log=log).returncode == 0
    (record,) = tmp_path.glob("outputs/*/result.json")
    assert json.loads(record.read_text())["passes"] == pytest.approx(3, abs=0.5)
