"""Fused functions, inner products and uploads give NumPy's numbers, on the stand-in or a GPU."""

import numpy as np
import pytest
import scipy.sparse

from rayrbc.core import cuda
from rayrbc.core.arrays import Array, namespace
from rayrbc.linalg.fused import dot, fused, numbers
from rayrbc.linalg.sharded import Communicator, whole
from tests.support import needs_gpu

X, Y = np.random.default_rng(0).standard_normal((2, 300))


@pytest.fixture(params=["stand-in", pytest.param("real", marks=needs_gpu)])
def device(request):
    if request.param == "stand-in":
        request.getfixturevalue("meter")
    return cuda.CudaDevice()


@fused
def shrunk(x: Array, threshold: Array) -> Array:
    xp = namespace(x)
    return xp.sign(x) * xp.maximum(xp.abs(x) - threshold, 0.0)


@fused
def mixed(x: Array, y: Array, step: float, size: Array) -> tuple[Array, Array]:
    xp = namespace(x)
    inside = xp.where((x > 0) & ~(y > 1), xp.log1p(xp.exp(-x)), xp.clip(y, -step, size))
    inside += xp.logaddexp(x, 0.1 * step) + abs(y) ** 1.5 * xp.isfinite(x)
    return shrunk(x, step / 3) + inside, xp.sqrt(y**2) / size - xp.minimum(1 / x, np.inf)


@pytest.mark.parametrize("shards", [1, 3])
def test_a_fused_function_keeps_every_digit(device, shards):
    communicator, bounds = Communicator(shards, device), np.linspace(0, 300, shards + 1, dtype=int)
    x, y = (communicator.split(one, bounds) for one in (X, Y))
    for found, expected in zip(mixed(x, y, 0.1, dot(x, x)), mixed(X, Y, 0.1, X @ X), strict=True):
        np.testing.assert_allclose(device.get(whole(found)), expected, rtol=1e-13, atol=1e-15)


def test_it_is_one_launch_and_numbers_are_one_wait(meter):
    x = cuda.CudaDevice().put(X)
    size, before = dot(x, x), meter.counts.copy()
    mixed(x, x, 0.1, size)
    assert meter.counts["launches"] - before["launches"] == 1
    assert numbers(size, 2, size > 0, x[0]) == pytest.approx([X @ X, 2, 1, X[0]])
    assert meter.counts["syncs"] - before["syncs"] == 1


def test_inner_products_respect_strides(device):
    x, y = device.put(X), device.put(Y)
    found = numbers(dot(x, y), dot(x[::2], y[:150]), dot(x[:0], y[:0]), x[0] > 0)
    assert found == pytest.approx([X @ Y, X[::2] @ Y[:150], 0, 1], rel=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_large_arrays_go_in_pieces_whatever_their_layout(device, dtype, monkeypatch):
    monkeypatch.setattr(cuda, "PIECE", 500)
    table = np.outer(X, Y[:40]).astype(dtype)
    for host in (table, table.T, table[::2, 3:], table.T[3:, ::-1], table.ravel()):
        np.testing.assert_array_equal(device.get(device.put(host)), host, strict=True)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_sparse_matrix_multiplies_from_both_sides(device, layout):
    host = scipy.sparse.random_array((40, 300), density=0.1, rng=0, format=layout)
    matrix = device.put(host)
    product = device.transposed(matrix) @ (matrix @ device.put(X))
    np.testing.assert_allclose(device.get(product), host.T @ (host @ X), atol=1e-13)


def test_a_transpose_is_stored_only_where_there_is_room(meter, monkeypatch):
    from cupy.cuda import runtime

    device = cuda.CudaDevice()
    matrix, x = device.put(scipy.sparse.eye_array(300)), device.put(X)
    for free, products_in_csc in [(2**30, 0), (5000, 1)]:
        monkeypatch.setattr(runtime, "memGetInfo", lambda free=free: (free, 2**30))
        before = meter.counts["products_in_csc"]
        np.testing.assert_array_equal(device.get(device.transposed(matrix) @ x), X)
        assert meter.counts["products_in_csc"] - before == products_in_csc


@fused
def bounded(x: Array, upper: Array, is_strict: bool) -> tuple[Array, Array]:
    clipped = x if upper is None else namespace(x).minimum(x, upper)
    return clipped, clipped < 1 if is_strict else clipped <= 1


@pytest.mark.parametrize(("upper", "is_strict"), [(None, True), (1, False), (np.float64(1), True)])
def test_flags_make_other_kernels_and_float32_is_widened(device, upper, is_strict):
    x = np.append(X, [np.nan, np.inf]).astype(np.float32)
    expected = bounded(x.astype(float), upper, is_strict)
    for found, one in zip(bounded(device.put(x), upper, is_strict), expected, strict=True):
        np.testing.assert_array_equal(device.get(found), one, strict=True)
