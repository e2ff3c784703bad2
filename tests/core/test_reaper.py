"""The process that clears up after a killed owner of an embedded cluster."""

import resource
import subprocess
import sys

import pytest

from rayrbc.engines.ray import reaper
from tests.core.processes import eventually

OWNER = """
import os, pathlib, resource, runpy, signal, sys
resource.setrlimit(resource.RLIMIT_NOFILE, (2048, 2048))
files = [os.open(os.devnull, os.O_RDONLY) for _ in range(1100)]
runpy.run_path(sys.argv[1])["reap_with_this_process"](pathlib.Path(sys.argv[2]))
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(
    sys.platform != "linux" or 0 <= resource.getrlimit(resource.RLIMIT_NOFILE)[1] < 2048,
    reason="needs Linux, and room for many open files",
)
def test_it_clears_up_after_an_owner_with_many_open_files(tmp_path):
    (home := tmp_path / "home").mkdir()
    subprocess.run([sys.executable, "-c", OWNER, reaper.__file__, home], check=False)
    assert eventually(lambda: not home.exists())
