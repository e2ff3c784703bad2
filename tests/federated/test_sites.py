"""Three hosts, each of which sees its own files under one path."""

import json
import logging
import shutil
import socket
import sys
import time
from unittest import mock

import numpy as np
import pytest
import ray
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

import rayrbc
from rayrbc import ClusterError, Engine, InputError, problems
from rayrbc.engines.ray import link, resources
from rayrbc.engines.ray.session import RaySession
from rayrbc.engines.ray.sites import Sites
from rayrbc.engines.settings import Cores
from rayrbc.readers.copies import StoredFiles
from rayrbc.samplings import Nice
from tests.core.processes import eventually
from tests.federated.test_known_files import sweep, write
from tests.hosts import is_possible, running_hosts


@pytest.fixture(scope="module")
def program(hosts):
    with hosts[0].program() as running:
        running.submit(lambda: setattr(link, "SILENT_SECONDS", 5)).result()
        yield running


def solve(data, engine=None, **options):
    problem = problems.federated_logistic(data, l2=0.01)
    return rayrbc.solve(problem, engine=engine or Engine("ray", 3), **options)


def pooled_model(files):
    table = np.vstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in files])
    model = LogisticRegression(C=1 / (0.01 * len(table)), fit_intercept=False, tol=1e-12)
    return model.fit(table[:, :-1], table[:, -1]).coef_[0]


def own_samples(hosts, name):
    """Files of one name and size, and their URIs."""
    files = [write(hosts[number].folder / name, seed=number) for number in range(3)]
    return files, [f"node://host{number}{hosts.local / name}" for number in range(3)]


@pytest.mark.slow
@pytest.mark.parametrize("stale", [{"rows": 40}, {"seed": 9}])
def test_a_stale_copy_is_refused_by_host_and_file(hosts, program, stale):
    for number in range(3):
        for host in hosts[:3]:
            write(host.folder / "copies" / f"{number}.csv", seed=number)
    expected = pooled_model((hosts[0].folder / "copies").iterdir())
    assert_allclose(program.submit(solve, hosts.local / "copies").result().x, expected, atol=1e-5)
    write(hosts[2].folder / "copies" / "1.csv", **{"seed": 1} | stale)
    with pytest.raises(InputError, match=r"copies/1\.csv differs between hosts .* on host2"):
        program.submit(solve, hosts.local / "copies").result()


def test_large_copies_that_differ_in_one_byte_are_refused(hosts, program):
    """The command's host has none to compare a worker's with."""
    for number in (1, 2):
        with (hosts[number].folder / "large.csv").open("wb") as file:
            file.truncate(2**26 + 1)
            file.seek(2**22 + 2**10)
            file.write(b"%d" % number)
    with pytest.raises(InputError, match=r"large\.csv differs between hosts .*host1; .*host2"):
        program.submit(solve, [hosts.local / "large.csv"] * 2).result()


def read_by_hosts(files):
    """Which hosts read each file before the workers start."""
    with mock.patch.object(Sites, "_ask", autospec=True, side_effect=Sites._ask) as ask:
        RaySession(Engine("ray"), Cores(True, 3, 1), files).close()
    [readers] = [call.args[2] for call in ask.call_args_list if call.args[1] is StoredFiles.copy]
    return [readers[at] for at in range(len(files))]


def test_the_nodes_of_one_file_system_share_the_reading(program, tmp_path):
    files = [write(tmp_path / f"{number}.csv") for number in range(3)]
    readers = program.submit(read_by_hosts, files).result()
    assert [*map(len, readers)] == [1, 1, 1]
    assert len(set().union(*readers)) == 3


def test_a_path_that_means_other_samples_on_each_host_is_refused(hosts, program):
    own_samples(hosts, "own.csv")
    with pytest.raises(InputError, match=r"on host0.* on host1.* on host2.* node://HOST/PATH"):
        program.submit(solve, [hosts.local / "own.csv"] * 3).result()


def test_clients_run_where_their_files_are(hosts, program):
    files = [write(hosts[at].folder / f"{n}.csv", seed=n) for n, at in enumerate([2, 2, 0, 1])]
    paths = [hosts.local / file.name for file in files]
    result = program.submit(solve, paths).result()
    assert result.converged
    assert_array_equal(result.x, solve(files, "local").x)
    with pytest.raises(InputError, match=r"4\.csv does not exist on any of the nodes host0 "):
        program.submit(solve, [*paths, hosts.local / "4.csv"]).result()
    with files[3].open("a") as file:
        file.write("1,oops,3,1\n")
    with pytest.raises(InputError, match=r"On host1: .*3\.csv, line 62"):
        program.submit(solve, paths).result()


def after_a_restart(uris):
    """At first, Ray lists a dead node with host1's address in place of host1's own."""
    living, dead = resources.living_nodes, ray.NodeID.from_random().hex()

    def listed():
        nodes = living()
        if not probe.called:
            own = next(key for key in nodes if nodes[key]["NodeManagerHostname"] == "host1")
            nodes[dead] = nodes.pop(own) | {"NodeID": dead}
        return nodes

    with (
        mock.patch.object(resources, "living_nodes", listed),
        mock.patch.object(resources, "stalled", wraps=resources.stalled) as probe,
        mock.patch.object(resources, "request_on", wraps=resources.request_on) as request,
    ):
        result = solve(uris)
    reserved = {node["NodeID"] for call in request.call_args_list for node in call.args[0]}
    return result, dead in probe.call_args_list[0].args[0], dead in reserved


def test_nothing_is_reserved_on_a_dead_site_whose_address_answers(hosts, program):
    files, uris = own_samples(hosts, "restarted.csv")
    result, was_chosen, was_reserved = program.submit(after_a_restart, uris).result()
    assert (was_chosen, was_reserved) == (True, False)
    assert_array_equal(result.x, solve(files, "local").x)


def without_tasks_on_host1(uris):
    def own_node():
        assert socket.gethostname() != "host1"
        return ray.get_runtime_context().get_node_id()

    with mock.patch.object(resources, "_own_node", ray.remote(num_cpus=0)(own_node)):
        solve(uris)


def test_a_site_that_runs_no_task_is_named(hosts, program):
    _, uris = own_samples(hosts, "stalled.csv")
    with pytest.raises(ClusterError, match=r"could not run a task on host1 \(\S+\), where"):
        program.submit(without_tasks_on_host1, uris).result()


def large_lasso(data, engine):
    with (
        mock.patch("rayrbc.readers.inputs.MOST_PARTS_READ_WHOLE", 0),
        mock.patch("rayrbc.readers.by_columns.MOST_READ_WHOLE", 0),
    ):
        return rayrbc.solve(problems.lasso(data, l1=0.01), engine=engine, tol=1e-12).x


@pytest.mark.slow
@pytest.mark.parametrize("name", ["parts/0.csv", "large/samples.npz"])
def test_no_stale_copy_stands_in_for_a_large_file(hosts, program, name):
    own, *_ = (write(hosts[number].folder / name, seed=number) for number in range(3))
    (hosts[2].folder / name).write_bytes(own.read_bytes()[:-99])
    data = name.removesuffix("/0.csv")
    found = program.submit(large_lasso, hosts.local / data, Engine("ray", 3)).result()
    assert_allclose(found, rayrbc.solve(problems.lasso(own, l1=0.01), tol=1e-12).x, atol=1e-6)


def large_program(matrix, engine):
    with mock.patch("rayrbc.readers.by_columns.MOST_READ_WHOLE", 0):
        return rayrbc.solve(problems.constrained(matrix, np.ones(4), np.ones(9)), engine=engine)


@pytest.mark.slow
def test_a_stale_copy_of_a_programs_matrix_is_refused_by_host_and_file(hosts, program):
    for host in hosts[:3]:
        np.save(host.folder / "A.npy", np.eye(4, 9) + (host is hosts[2]))
    with pytest.raises(InputError, match=r"A\.npy on host2 has changed"):
        program.submit(large_program, hosts.local / "A.npy", Engine("ray", 3)).result()


@pytest.mark.slow
def test_one_command_fits_the_pooled_model_from_each_hosts_own_file(hosts, tmp_path):
    files, uris = own_samples(hosts, "patients.csv")
    uris[2] = uris[2].replace("host2", hosts[2].address)
    words = ["problem=federated_logistic", f"problem.data=[{','.join(uris)}]", "problem.l2=0.01"]
    words += [f"output={tmp_path / 'run'}", "tracking.enabled=false"]
    command = hosts[0].start([sys.executable, "-m", "rayrbc", *words])
    assert command.wait() == 0
    assert json.loads((tmp_path / "run/result.json").read_text())["status"] == "converged"
    assert_allclose(np.load(tmp_path / "run/solution.npz")["x"], pooled_model(files), atol=1e-5)


@pytest.mark.slow
def test_a_sweep_runs_again_when_a_file_on_another_node_has_changed(hosts, program, tmp_path):
    files, uris = own_samples(hosts, "swept.csv")
    only = write(hosts[2].folder / "only.csv")
    data = f"problem.data=[{uris[1]},{hosts.local / only.name}]"
    for changed, runs in [(None, 2), (None, 2), (files[1], 4), (only, 6)]:
        if changed:
            write(changed, seed=7)
        assert program.submit(sweep, tmp_path, data).result() == ["ray, 2 workers"] * runs


@pytest.mark.slow
def test_a_simulated_sweep_stays_simulated_on_a_cluster(program, tmp_path):
    words = f"problem.data=[{write(tmp_path / 'a.csv')}]", "engine=simulated"
    engines = program.submit(sweep, tmp_path / "out", *words).result()
    assert [engine.partition(",")[0] for engine in engines] == ["simulated"] * 2


def losing_a_site(uris, folder, wait_seconds, **options):
    """Pauses at its third review, until the test has removed `paused`."""

    def pause(progress):
        if progress.record["iterations"] == 6 and not goes_on(folder):
            (folder / "paused").touch()
            assert eventually(lambda: not (folder / "paused").exists())

    logging.getLogger("rayrbc").handlers = [logging.FileHandler(folder / "said")]
    options |= {"sampling": Nice(2), "checkpoint": folder / "run", "callback": pause}
    return solve(uris, Engine("ray", wait_seconds=wait_seconds), **options)


def once_paused(run, folder, fault):
    assert eventually(lambda: (folder / "paused").exists() or run.done(), 200)
    assert not run.done(), run.result()
    fault()
    (folder / "paused").unlink()
    assert eventually(lambda: goes_on(folder) or run.done(), 200)


def goes_on(folder):
    return "goes on without host1 (10.77.0.11)" in (folder / "said").read_text()


@pytest.mark.slow
def test_the_others_go_on_while_a_site_is_silent_and_it_takes_part_again(hosts, program, tmp_path):
    files, uris = own_samples(hosts, "silent.csv")
    run = program.submit(losing_a_site, uris, tmp_path, 300, max_passes=1000)
    once_paused(run, tmp_path, lambda: hosts.router.silence(1))
    hosts.router.heal()
    result = run.result(300)
    assert (result.status, result.engine) == ("converged", "ray, 3 workers")
    missed = int(result.history["rounds_without_a_site"][-1])
    assert f"Rounds 1 to {missed:,} ran without the clients on host1" in result.notes[-1]
    assert_allclose(result.x, pooled_model(files), atol=1e-3)


@pytest.mark.slow
def test_the_others_rounds_give_no_verdict_and_are_resumed_with_the_site(hosts, program, tmp_path):
    files, uris = own_samples(hosts, "gone.csv")
    run = program.submit(losing_a_site, uris, tmp_path, 15, max_passes=1e9)
    once_paused(run, tmp_path, hosts[1].kill)
    with pytest.raises(ClusterError, match=r"gone\.csv is on the site host1, .*wait_seconds=15"):
        run.result(200)
    hosts[1].start_ray()
    result = program.submit(
        losing_a_site, uris, tmp_path, 120, max_passes=1e9, resume=True
    ).result()
    assert (result.status, result.history["rounds_without_a_site"][-1] > 0) == ("converged", True)
    assert_allclose(result.x, pooled_model(files), atol=1e-3)


@pytest.mark.slow
def test_a_lost_site_is_waited_for_and_never_replaced(hosts, program, tmp_path):
    files, uris = own_samples(hosts, "lost.csv")
    reached, is_lost = tmp_path / "reached", tmp_path / "lost"
    options = {"tol": 0, "max_passes": 12, "checkpoint": tmp_path / "run", "checkpoint_every": 0}

    def pause(progress):
        if progress.record["iterations"] == 4:
            reached.touch()
            assert eventually(is_lost.exists)

    run = program.submit(solve, uris, Engine("ray", wait_seconds=1), callback=pause, **options)
    assert eventually(lambda: reached.exists() or run.done(), 120)
    hosts[1].kill()
    is_lost.touch()
    with pytest.raises(ClusterError, match=r"lost\.csv is on the site host1, .*wait_seconds=1"):
        run.result()

    shutil.copy(files[2], files[1])
    run = program.submit(solve, uris, Engine("ray", wait_seconds=120), resume=True, **options)
    hosts[1].start_ray()
    with pytest.raises(InputError, match=r"lost\.csv on host1 is not the file that this run began"):
        run.result()
    write(files[1], seed=1)
    resumed = program.submit(solve, uris, resume=True, **options).result()
    assert_array_equal(resumed.x, solve(files, "local", tol=0, max_passes=12).x)


@pytest.mark.slow
@pytest.mark.skipif(not is_possible(), reason="needs the right to make network namespaces")
def test_a_restarted_site_is_used_although_the_head_fails_to_reach_it_at_first():
    """The longer an address refuses, the longer the head pauses before it connects again."""
    with (
        running_hosts((1, 1), RAY_health_check_failure_threshold="30") as hosts,
        hosts[0].program() as program,
    ):
        write(hosts[1].folder / "a.csv")
        uris, engine = [f"node://host1{hosts.local / 'a.csv'}"], Engine("ray", wait_seconds=30)
        before = program.submit(solve, uris, engine).result()
        hosts[1].kill()
        time.sleep(19)
        hosts[1].start_ray()
        assert_array_equal(program.submit(solve, uris, engine).result().x, before.x)
