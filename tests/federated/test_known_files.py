"""A file is known by its content, and a client runs where its file is."""

import json
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rayrbc
from rayrbc import InputError, problems
from rayrbc.app.main import main
from rayrbc.core.hosts import NodePath
from rayrbc.core.locations import RemotePath
from rayrbc.engines.known_files import KnownFiles
from rayrbc.engines.ray.resources import Needs
from rayrbc.engines.ray.sites import SiteMissing, Sites
from rayrbc.readers.copies import StoredFiles

HERE = socket.gethostname()


def write(file, seed=0, rows=60):
    """Every seed gives the same size."""
    random = np.random.default_rng(seed)
    X = random.random((rows, 3))
    y = X @ [3, -2, 1] - 1 + random.logistic(size=rows) > 0
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.suffix == ".npz":
        np.savez(file, X=X, y=y)
    else:
        np.savetxt(file, np.c_[X, y], "%.4f", ",", header="a,b,c,sick", comments="")
    return file


def solve(data, **options):
    return rayrbc.solve(problems.federated_logistic(data, l2=0.01), engine="local", **options)


@pytest.mark.parametrize(
    ("written", "named"),
    [
        ("b.csv", "{}/b.csv"),
        ("b.csv", f"node://{HERE}{{}}/b.csv"),
        ("b.npz", "{}/b.npz:X"),
        ("b/part-0.csv", "{}/b"),
    ],
)
def test_a_run_resumes_only_on_the_content_that_it_began_with(tmp_path, written, named):
    def data(folder):
        return [folder / "a.csv", named.format(folder)]

    write((first := tmp_path / "first") / "a.csv"), write(first / written, seed=1)
    options = {"checkpoint": tmp_path / "run", "tol": 0}
    solve(data(first), max_passes=3, **options)
    write(shutil.copytree(first, moved := tmp_path / "moved") / written, seed=2)
    with pytest.raises(InputError, match=f"moved/b.* on {HERE} is not the file that this run"):
        solve(data(moved), max_passes=6, resume=True, **options)
    write(moved / written, seed=1)
    resumed = solve(data(moved), max_passes=6, resume=True, **options)
    assert_array_equal(resumed.x, solve(data(first), max_passes=6, tol=0).x)


@pytest.mark.parametrize("stale", [{"seed": 1}, {"rows": 50}])
def test_a_workers_copy_must_equal_that_of_the_commands_host(tmp_path, stale):
    own, equal, other = (tmp_path / name for name in "abc")
    write(own), write(equal), write(other, **stale)
    KnownFiles().check([own], [StoredFiles(equal).copy()._replace(host="far")])
    with pytest.raises(InputError, match=f"differs between hosts .* on {HERE}; .* on far"):
        KnownFiles().check([own], [StoredFiles(other).copy()._replace(host="far")])


def test_a_file_that_serves_several_clients_gets_a_note(tmp_path):
    a, b = write(tmp_path / "a.csv"), write(tmp_path / "b.csv")
    [note] = [note for note in solve([a, b, a]).notes if "node://HOST/PATH" in note]
    assert note.startswith(f"{a} is listed 2 times")


def sweep(folder, *words):
    """The engines of all runs that the folder then holds."""
    words += ("problem.l2=0.1,0.01", f"output={folder}", "tracking.enabled=false")
    assert main(["-m", "problem=federated_logistic", *words]) == 0
    return [json.loads(file.read_text())["engine"] for file in folder.glob("*/result.json")]


def test_a_sweep_runs_again_when_a_file_on_this_node_has_changed(tmp_path):
    words = f"problem.data=node://{HERE}{tmp_path / 'a.csv'}", "sweep.parallel=1"
    for seed, runs in [(0, 2), (0, 2), (1, 4)]:
        write(tmp_path / "a.csv", seed)
        assert len(sweep(tmp_path / "out", *words)) == runs


def test_an_embedded_cluster_waits_for_no_site(tmp_path):
    problem = problems.federated_logistic([f"node://far{write(tmp_path / 'a.csv')}"])
    with pytest.raises(InputError, match=r"not on this host, .*engine\.address"):
        rayrbc.solve(problem, engine="ray")


def test_a_file_at_a_uri_is_looked_at_anew(tmp_path):
    """Its path remembers a size and a date, and travels to the workers with them."""
    file = write(tmp_path / "a.csv")
    remote = RemotePath("file://", file.parts[1:])
    before = StoredFiles(remote).copy()
    assert remote.stat().st_size == before.size
    write(file, rows=50)
    assert StoredFiles(remote).copy().digest != before.digest


@pytest.mark.parametrize("host", [HERE, HERE.upper(), "127.0.0.1"])
def test_this_host_goes_by_its_name_or_address(tmp_path, host):
    file = write(tmp_path / "a b.csv")
    assert_array_equal(solve(f"node://{host}{file}").x, solve([file]).x)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda file: solve([f"node://far{file}"]), f"not on this host, {HERE}. .*engine.address"),
        (lambda file: solve([f"node://{HERE}.far.example{file}"]), "not on this host"),
        (lambda file: solve([f"node://{HERE}:6379{file}"]), "without a port"),
        (lambda file: solve([f"node://{file}"]), "must name a host"),
        (lambda file: solve([f"node://{HERE}{file}x"]), "does not exist. Did you mean 'a.csv'"),
        (lambda file: solve([file, f"{file}x"]), "does not exist. Did you mean 'a.csv'"),
        (lambda file: problems.lasso(f"node://{HERE}{file}"), "only be a client's file"),
        (lambda file: problems.affine(f"node://{HERE}{file}", [1]), "only be a client's file"),
        (lambda file: problems.federated_logistic(file, test=f"node://a{file}"), "only be a"),
    ],
)
def test_no_file_here_stands_in_for_one_on_a_node(tmp_path, attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(write(tmp_path / "a.csv"))


def placed(hosts, workers, **cpus):
    nodes = {
        name: {
            "NodeID": name,
            "NodeManagerHostname": f"{name}.example",
            "NodeManagerAddress": f"10.0.0.{number}",
            "Resources": {"CPU": count},
        }
        for number, (name, count) in enumerate(cpus.items())
    }
    found = Sites([NodePath(host, Path("/data")) for host in hosts]).place(
        workers, Needs(), nodes, 0
    )
    assert [block for worker in found for block in worker.blocks] == [*range(len(hosts))]
    return [(worker.node, len(worker.blocks)) for worker in found]


def test_each_site_gets_a_worker_and_spare_ones_go_where_there_is_room():
    assert placed("aab", 1, a=4, b=4) == [("a", 2), ("b", 1)]
    assert placed("aaaabbbb", 9, a=1, b=2, c=8) == [("a", 4), ("b", 2), ("b", 2)]
    assert placed(["a", "10.0.0.1", "a.example"], 2, a=1, b=1) == [("a", 1), ("b", 1), ("a", 1)]
    with pytest.raises(InputError, match="List the files of each host together"):
        placed("ab" * 5, 2, a=1, b=1)
    with pytest.raises(SiteMissing, match=r"the site b, .* a.example \(10.0.0.0\)\.$"):
        placed("ab", 2, a=1, b=0)


def test_a_matrix_that_is_read_by_shards_must_not_change(tmp_path, monkeypatch):
    monkeypatch.setattr("rayrbc.problems.equations.systems.LARGEST_READ_WHOLE", 0)
    np.save(file := tmp_path / "G.npy", np.eye(4))
    problem = problems.affine(file, np.ones(4))
    np.save(other := tmp_path / "H.npy", 2 * np.eye(4))
    other.replace(file)
    with pytest.raises(InputError, match=r"G\.npy has changed"):
        rayrbc.solve(problem, engine="local")
