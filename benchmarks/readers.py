"""Reading files, beside the reader that people use for each format.

Each figure is the best of three reads of a file that the system has cached, on one thread. The
LIBSVM files are public data sets; the others are generated. Memory is the peak that tracemalloc
sees while a tenth of the rows is read, over the size of the whole matrix.
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from sklearn.datasets import load_svmlight_file
from threadpoolctl import threadpool_limits

from benchmarks.measure import best_seconds, data_file, report
from rayrbc.readers import read_matrix, read_samples
from rayrbc.readers.inputs import matrix_rows


def compare(
    path: Path, ours: Callable[[Path], Any], peer: Callable[[str], Any], name: str, **target: Any
) -> None:
    mine, theirs = best_seconds(lambda: ours(path)), best_seconds(lambda: peer(str(path)))
    detail = f"{mine:.3f} s against {theirs:.3f} s"
    report(f"time to read {path.name}, over {name}", mine / theirs, detail=detail, **target)


def shard_memory(path: Path, height: int, whole_bytes: int) -> None:
    tracemalloc.start()
    matrix_rows(path, slice(0, height // 10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    report(f"memory to read a tenth of {path.name}, over the whole matrix", peak / whole_bytes)


def generated_files(folder: Path) -> None:
    generator = np.random.default_rng(0)
    dense = generator.standard_normal((4000, 2000))
    sparse = scipy.sparse.random_array((200_000, 200_000), density=1e-4, rng=generator).tocsr()
    np.save(npy := folder / "dense.npy", dense)
    np.savetxt(table := folder / "dense.csv", dense[:500], fmt="%.8g", delimiter=",")
    scipy.sparse.save_npz(npz := folder / "sparse.npz", sparse, compressed=False)
    scipy.io.mmwrite(market := folder / "sparse.mtx", sparse, precision=8)

    compare(npy, read_matrix, np.load, "numpy.load")
    compare(table, read_matrix, lambda path: np.loadtxt(path, delimiter=","), "numpy.loadtxt")
    compare(npz, read_matrix, scipy.sparse.load_npz, "scipy.sparse.load_npz")
    with threadpool_limits(1):  # SciPy would parse on every core
        compare(market, read_matrix, lambda path: scipy.io.mmread(path).tocsr(), "scipy.io.mmread")
    shard_memory(npy, len(dense), dense.nbytes)
    for path in (npz, market):
        shard_memory(path, sparse.shape[0], sparse.data.nbytes + sparse.indices.nbytes)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("a9a", "leu", "news20.bz2"):
            if path := data_file(f"libsvm/{name}"):
                compare(path, read_samples, load_svmlight_file, "scikit-learn", at_most=1)
        generated_files(Path(folder))


if __name__ == "__main__":
    main()
