"""Settings for all tests: seeded property tests, and nothing that leaves this machine."""

import os

import pytest
from hypothesis import settings

from rayrbc.core.collector import collect_rarely

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["RAYRBC_COMPILER"] = "numba"  # so that no test depends on what the cache holds
for inherited in (
    "RAY_ADDRESS",
    "MLFLOW_TRACKING_URI",
    "MLFLOW_EXPERIMENT_NAME",
    "MLFLOW_EXPERIMENT_ID",
):
    os.environ.pop(inherited, None)

# Idle threads of OpenMP and BLAS would spin on the core that the other test process needs.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
collect_rarely()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help="run only the first test of each file that needs no cluster of several nodes",
    )


@pytest.hookimpl(trylast=True)  # after `-m` and `-k`
def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        firsts = {}
        for item in items:
            if not {"cluster", "hosts"} & {*item.fixturenames}:
                firsts.setdefault(item.path, item)
        items[:] = firsts.values()


@pytest.fixture(scope="session", autouse=True)
def _actors_serve_all_tests():
    """Starting them takes longer than most runs on them."""
    from rayrbc.engines.ray import spares

    spares.IDLE_SECONDS = 120  # by then, idling has cost as much as a start


@pytest.fixture(scope="module")
def hosts():
    """Three hosts that are Ray nodes of one CPU each, and a fourth that is no node."""
    from tests.hosts import is_possible, running_hosts

    if not is_possible():
        pytest.skip("needs the right to make network namespaces, and iproute2")
    with running_hosts(cpus=(1, 1, 1, None)) as running:
        yield running
