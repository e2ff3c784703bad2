"""Sweeps on a cluster that grows when it is asked to."""

import contextlib
import io
import os
import signal

import pytest
from ray.util import placement_group, placement_group_table, remove_placement_group

import rayrbc
from rayrbc import ClusterError, Engine, Result
from rayrbc.app.main import main
from rayrbc.engines.ray import resources
from rayrbc.engines.ray.pool import Pool
from tests.app.helpers import GAME, assert_equal_to_lone_runs, record, wait_until, write_own_problem
from tests.clusters import running_cluster

IDLING = """
import os, pathlib, time
from rayrbc import operators, problems

def idle(seed):
    sign, command = pathlib.Path(f"running-{seed}").absolute(), os.getpid()
    calls = []
    def operator(x):
        if os.getpid() != command:
            calls.append(time.sleep(0.01))
            if len(calls) == 50:  # past the probes of the set-up, which has no checkpoint
                sign.touch()
        return x - 1
    return problems.Equation(operators.Function(operator, 2, lipschitz=1, cocoercivity=1), blocks=2)
"""
ENDLESS = (
    *("problem._target_=idling.idle", "problem.seed=${seed}", "seed=range(30)"),
    *("algorithm=rcfa", "algorithm.step=1e-9", "sampling=full", "stop.max_passes=1e9"),
)


@pytest.fixture(scope="module")
def cluster():
    """No CPU on the command's own node, so that all files have to travel."""
    with running_cluster(head_cpus=0, worker_cpus=(2,), grows=True) as running:
        yield running


@pytest.fixture(scope="module")
def program(cluster):
    with cluster.program() as running:
        yield running


def sweep_in(folder, *words):
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as out:
        return main(["-m", *words, "tracking.enabled=false", "output=out"]), out.getvalue()


def test_runs_with_workers_and_without_share_a_cluster(program, tmp_path):
    words = ("seed=0,1", "engine.workers=1,2", "stop.max_passes=3")
    words += ("sampling=uniform",)  # or two workers would choose another
    rayrbc.solve(rayrbc.problems.minimax(40, blocks=8), max_passes=3)  # or each worker may compile
    code, out = program.submit(sweep_in, tmp_path, *GAME, *words).result(240)
    assert code == 0, out
    folders = list((tmp_path / "out").iterdir())
    engines = sorted(record(folder)["engine"] for folder in folders)
    assert engines == ["local, in a Ray task"] * 2 + ["ray, 2 workers"] * 2
    assert all(any(folder.glob("checkpoint-*")) for folder in folders)
    assert_equal_to_lone_runs(folders)


def cpus():
    with Pool(None, None):
        return int(resources.total("CPU"))


@pytest.mark.parametrize("workers", [1, 2])
def test_waiting_runs_ask_for_nodes_and_take_them_until_a_signal(
    cluster, program, tmp_path, workers
):
    def running():
        assert not sweep.done(), sweep.result()
        return len(list(tmp_path.glob("running-*")))

    (tmp_path / "idling.py").write_text(IDLING)
    fitting, spare = divmod(program.submit(cpus).result(), workers)
    sweep = program.submit(sweep_in, tmp_path, *ENDLESS, f"engine.workers={workers}")
    try:
        wait_until(lambda: running() == fitting and [{"CPU": 1}] * workers in cluster.demands())
        cluster.grow(num_cpus=workers - spare)
        wait_until(lambda: running() == fitting + 1)
        # As many again are queued, so the number at a time has grown as well.
        wait_until(lambda: len(list(tmp_path.glob("out/*"))) == 2 * (fitting + 1) * workers)
    finally:
        os.kill(program.pid, signal.SIGTERM)
    code, out = sweep.result(120)
    assert (code, f"{2 * (fitting + 1) * workers} interrupted" in out) == (130, True), out
    assert len(list(tmp_path.glob("out/*/checkpoint-*"))) >= fitting + 1
    wait_until(lambda: not cluster.demands())


def overtake_a_starting_run():
    def states():
        groups = placement_group_table()
        return [groups[key]["state"] for key in groups.keys() - earlier]

    all_cpus, earlier = cpus(), set(placement_group_table())
    with resources.demand_shown(all_cpus, resources.Needs()) as renew:
        wait_until(lambda: states() == ["CREATED"])  # a group is PREPARED in between
        starting = placement_group([{"CPU": 1}] * all_cpus)
        try:
            renew()
            assert starting.wait(30)
            renew()
            return states().count("PENDING")
        finally:
            remove_placement_group(starting)


def test_a_waiting_run_that_was_given_anothers_cpus_hands_them_over_and_asks_again(program):
    assert program.submit(overtake_a_starting_run).result(120) == 1


def test_a_run_that_raises_or_dies_stops_no_other(program, tmp_path):
    own = write_own_problem(tmp_path, "own_on_ray")
    words = ("problem.fails=true,false", "problem.dies=true,false", "engine.restarts=0")
    words += ("sweep.parallel=2",)  # or each would start a process
    code, out = program.submit(sweep_in, tmp_path, *own, "algorithm=rcfa", *words).result(240)
    assert code == 1
    assert out.count("failed, ZeroDivisionError: deep in my operator") == 2
    assert out.count("process was lost") == 1
    [finished] = tmp_path.glob("out/*/result.json")
    assert record(finished.parent)["status"] == "converged"


def place_of_a_run(**engine):
    def whereabouts(*given, **options):
        place = [os.getpid(), os.environ["CUDA_VISIBLE_DEVICES"]]
        return Result("converged", {}, 0, 0, 0, 0, 0, 0, "", {}, {}, place)

    with Pool(None, whereabouts) as pool:
        options = {"engine": Engine(**engine), "callback": None, "checkpoint": "."}
        return pool.solve(rayrbc.problems.minimax(4), None, **options).notes


@pytest.mark.parametrize("need", [{"device": "cuda"}, {"threads": 3}])
def test_a_run_that_no_node_can_hold_does_not_wait_for_ever(program, need):
    with pytest.raises(ClusterError, match=rf"engine\.{next(iter(need))}.*Raise engine\.wait_s"):
        program.submit(place_of_a_run, **need, wait_seconds=0.1).result(60)


def test_a_run_on_a_gpu_asks_for_a_node_and_has_a_process_of_its_own(cluster, program):
    wait_until(lambda: not cluster.demands())
    runs = [program.submit(place_of_a_run, device="cuda", wait_seconds=100) for _ in range(2)]
    wait_until(lambda: cluster.demands() == [[{"CPU": 1, "GPU": 1}]])
    cluster.grow(num_cpus=1, num_gpus=1)  # Ray takes our word for it
    processes, gpus = zip(*(run.result(120) for run in runs), strict=True)
    assert (len(set(processes)), gpus) == (2, ("0", "0"))
