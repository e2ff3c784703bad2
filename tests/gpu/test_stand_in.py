"""The stand-in refuses what CuPy refuses, counts rightly, and offers nothing that CuPy lacks."""

import importlib.util
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import InputError
from rayrbc.core.cuda import CudaDevice
from rayrbc.linalg.tracing import PREAMBLE
from tests.gpu.agreement import CUDA
from tests.gpu.problems import PROBLEMS
from tests.gpu.test_vector_work import mixed

HAS_CUPY = importlib.util.find_spec("cupy") is not None


def test_host_arrays_are_refused(meter):
    device, host = CudaDevice(), np.ones(3)
    x, matrix = device.put(host), device.put(scipy.sparse.eye_array(3))
    mixtures = [lambda: x + host, lambda: host * x, lambda: matrix @ host, lambda: np.asarray(x)]
    for mixture in [
        *mixtures,
        lambda: device.xp.maximum(x, host),
        lambda: x.__setitem__(..., host),
    ]:
        with pytest.raises(TypeError):
            mixture()


def test_it_counts(meter):
    device, before = CudaDevice(), meter.counts.copy()
    matrix, x = device.put(scipy.sparse.eye_array(1000)), device.put(np.ones(1000))
    view = x[:10]
    assert float(device.xp.sum(matrix.T @ x)) == 1000
    held = meter.counts["bytes"] - before["bytes"]
    assert held == 12 * 1000 + 4 * 1001 + 8 * 1000
    launches, syncs = (meter.counts[name] - before[name] for name in ("launches", "syncs"))
    assert (launches, syncs) == (2, 3)  # a new sparse matrix has its indices checked
    del matrix, x
    assert meter.counts["bytes"] - before["bytes"] == 8 * 1000 == 100 * view.nbytes


def test_it_counts_the_copy_of_a_matrix_with_gaps(meter):
    matrix = CudaDevice().put(np.ones((100, 100)))
    for factor, copied in [(matrix.T, 0), (matrix[:, :50].T, 8 * 5000)]:
        meter.counts["peak"] = before = meter.counts["bytes"]
        factor @ matrix[0]
        assert meter.counts["peak"] - before == copied + 8 * len(factor)


def test_a_missing_driver_is_named(meter, monkeypatch):
    from cupy.cuda import runtime

    def count():
        raise runtime.CUDARuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(runtime, "getDeviceCount", count)
    with pytest.raises(InputError, match=r"NVIDIA's driver.*cudaErrorInsufficientDriver"):
        rayrbc.solve(rayrbc.problems.minimax(20), engine=CUDA)


@pytest.mark.skipif(not HAS_CUPY, reason="needs CuPy, though no GPU")
def test_its_names_and_our_calls_are_cupys(meter):
    import cupy
    import cupyx.scipy.sparse

    for make in PROBLEMS.values():
        rayrbc.solve(make()[0], engine=CUDA, tol=0, max_passes=5)
    modules = cupy, cupy.linalg, cupy.fft, cupy.cuda, cupyx.scipy.sparse
    names = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    for kind in (cupy.ndarray, cupyx.scipy.sparse.csr_matrix):
        home = "cupy" if kind is cupy.ndarray else "cupyx.scipy.sparse"
        names += [f"{home}.{kind.__name__}.{name}" for name in dir(kind) if name[0] != "_"]
    asked = json.dumps([*meter.calls, *([name] for name in [*names, "cupy.no_such_name"])])
    program = [sys.executable, Path(__file__).with_name("against_cupy.py")]
    refused = subprocess.run(program, input=asked, capture_output=True, text=True, check=True)
    assert len(meter.calls) > 30
    assert refused.stdout.splitlines() == ["cupy.no_such_name"]


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs CUDA's compiler, though no GPU")
def test_every_kernel_compiles_for_an_h100(meter, tmp_path):
    for make in PROBLEMS.values():
        rayrbc.solve(make()[0], engine=CUDA, tol=0, max_passes=5)
    mixed(*[CudaDevice().put(np.ones(3))] * 4)
    lines = ["typedef double float64; typedef float float32; typedef int int32;", PREAMBLE]
    for at, (parameters, results, body) in enumerate(sorted(meter.sources)):
        outputs = re.sub(r" r(\d)", r" &r\1", results)
        lines.append(f"__device__ void kernel{at}({parameters}, {outputs}) {{\n{body}\n}}")
    (source := tmp_path / "kernels.cu").write_text("\n".join(lines))
    command = ["nvcc", "-arch=sm_90", "-rdc=true", "-cubin", source, "-o", tmp_path / "kernels"]
    compiled = subprocess.run(command, capture_output=True, text=True, check=False)
    assert len(meter.sources) > 2
    assert compiled.returncode == 0, compiled.stderr
