"""Small inputs that ask for huge sizes: each is solved or refused within 2 GB and 15 s.

Each case is the whole command, in a process that is ended at either cap. The first of two runs
fills the cache of compiled code, and is not judged.
"""

import gzip
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.measure import report

MOST_BYTES, MOST_SECONDS = 2e9, 15.0
UNPACKED_BYTES = 42e9
MATRIX_MARKET = "%%MatrixMarket matrix coordinate real general\n{} {} 1\n1 1 1.0\n"
FILES = {
    "far.svm": "1 1:1 30000000:1\n-1 2:1\n",
    "square.mtx": MATRIX_MARKET.format(10**9, 10**9),
    "wide.mtx": MATRIX_MARKET.format(2, 10**9),
    "two.txt": "1\n0\n",
    "picture.txt": "1 2 3 4\n2 3 4 5\n3 4 5 6\n4 5 6 7\n",
}
REPEATED_LINES = {"rows.csv.gz": b"1,2,3\n", "comments.mps.gz": b"* a comment\n"}
CASES = [
    "-m problem=minimax seed=range(1000000000)",
    "problem=federated_logistic problem.data=far.svm problem.clients=2 problem.l2=0.1",
    "problem=lasso problem.data=far.svm",
    "problem=affine problem.matrix=square.mtx problem.offset=two.txt",
    "problem=constrained problem.matrix=wide.mtx problem.rhs=two.txt",
    "problem=lasso problem.data=rows.csv.gz",
    "problem=program problem.file=comments.mps.gz",
    "problem=deblur problem.image=picture.txt problem.psf=100000",
    "problem=federated_minimax problem.dimension=10000000",
    "problem=nmf problem.rank=100000000",
]


def write_inputs(folder):
    for name, text in FILES.items():
        (folder / name).write_text(text)
    for name, line in REPEATED_LINES.items():
        piece = line * 10**7
        (folder / name).write_bytes(gzip.compress(piece) * round(UNPACKED_BYTES / len(piece)))


def capped(arguments, folder, most_seconds):
    """The exit code, the last line of output, the peak memory and the seconds."""
    command = [sys.executable, "-m", "rayrbc", *arguments.split()]
    with tempfile.TemporaryFile("w+") as output:
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(command, cwd=folder, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                if peak > MOST_BYTES or time.perf_counter() - began > most_seconds:
                    for member in family:
                        member.kill()
            time.sleep(0.02)
        seconds = time.perf_counter() - began
        output.seek(0)
        return process.returncode, output.read().strip().rpartition("\n")[2], peak, seconds


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        for arguments in CASES:
            capped(arguments, folder, 4 * MOST_SECONDS)
            code, last_line, peak, seconds = capped(arguments, folder, MOST_SECONDS)
            share = max(peak / MOST_BYTES, seconds / MOST_SECONDS)
            detail = f"{peak / 1e9:.2f} GB, {seconds:.1f} s, exit code {code}: {last_line[:200]}"
            print(arguments)
            report("  the larger share of a cap", share, at_most=1, detail=detail)


if __name__ == "__main__":
    main()
