"""Ends an embedded cluster's last processes if its owner is killed. Linux only; else Ray does it.

The kernel ends the raylet with its owner, but its agents would try for a minute to report that.
"""

import atexit
import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

# It holds descriptors of processes, which, unlike their numbers, never pass to others.
PROGRAM = """
import contextlib, select, shutil, signal, sys
for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
    signal.signal(number, signal.SIG_IGN)
owner, *others = map(int, sys.argv[2:])
waiting = select.poll()  # `select` refuses descriptors from 1024 on
waiting.register(owner, select.POLLIN)
waiting.poll()
for other in others:
    with contextlib.suppress(OSError):
        signal.pidfd_send_signal(other, signal.SIGKILL)
shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


def reap_with_this_process(home: Path) -> None:
    """Call it once Ray is up. `home` is removed too."""
    with suppress(AttributeError, OSError, psutil.Error), ExitStack() as opened:
        raylets = [child for child in psutil.Process().children() if child.name() == "raylet"]
        handles = []
        for process in [psutil.Process(), *(one for up in raylets for one in up.children())]:
            handles.append(os.pidfd_open(process.pid))
            opened.callback(os.close, handles[-1])
        command = [sys.executable, "-I", "-S", "-c", PROGRAM, str(home), *map(str, handles)]
        null = subprocess.DEVNULL
        reaper = subprocess.Popen(command, stdin=null, stdout=null, stderr=null, pass_fds=handles)
        atexit.register(reaper.wait)
        atexit.register(reaper.kill)
