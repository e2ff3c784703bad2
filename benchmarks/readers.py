"""Reading files, beside the reader that people use for each format.

Each figure is the best of three reads of a file that the system has cached, on one thread but for
our tables, whose blocks are parsed on up to four unless OMP_NUM_THREADS is 1.

The LIBSVM files, diamonds and spam are public data sets; the others are generated. Our time for a
table includes its checks and turning its text into indicators, which pandas does not do. Memory is
the peak that tracemalloc sees while a tenth of the rows is read, over the size of the whole matrix.
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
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
    scipy.sparse.save_npz(npz := folder / "sparse.npz", sparse, compressed=False)
    scipy.io.mmwrite(market := folder / "sparse.mtx", sparse, precision=8)

    compare(npy, read_matrix, np.load, "numpy.load")
    compare(npz, read_matrix, scipy.sparse.load_npz, "scipy.sparse.load_npz")
    with threadpool_limits(1):  # SciPy would parse on every core
        compare(market, read_matrix, lambda path: scipy.io.mmread(path).tocsr(), "scipy.io.mmread")
    shard_memory(npy, len(dense), dense.nbytes)
    for path in (npz, market):
        shard_memory(path, sparse.shape[0], sparse.data.nbytes + sparse.indices.nbytes)


def tables(folder: Path) -> list[Path]:
    """Tall and wide ones of numbers, and one with three columns of text among ten."""
    generator = np.random.default_rng(0)
    frames = {
        name: pd.DataFrame(generator.standard_normal(shape)).add_prefix("x")
        for name, shape in {"tall": (200_000, 20), "wide": (1000, 2000)}.items()
    }
    frames["counts"] = pd.DataFrame(generator.poisson(3, (200_000, 50))).add_prefix("x")
    words = {
        f"kind{count}": generator.choice([f"level {at}" for at in range(count)], 200_000)
        for count in (3, 5, 8)
    }
    frames["text"] = pd.DataFrame(words).join(frames["tall"].iloc[:, :7])
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False, float_format="%.8g")
    return [folder / f"{name}.csv" for name in frames]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("a9a", "leu", "news20.bz2"):
            if path := data_file(f"libsvm/{name}"):
                compare(path, read_samples, load_svmlight_file, "scikit-learn", at_most=1)
        public = data_file("tables/diamonds.csv"), data_file("tables/spam.csv")
        for path in (*tables(Path(folder)), *filter(None, public)):
            compare(path, read_samples, pd.read_csv, "pandas.read_csv", at_most=1.5)
        generated_files(Path(folder))


if __name__ == "__main__":
    main()
