"""Sharded vectors and matrices give what whole ones do, wherever their parts are."""

import numpy as np
import pytest
import scipy.sparse

from rayrbc import Engine
from rayrbc.core.arrays import Device, namespace
from rayrbc.core.saved import keys
from rayrbc.engines import state
from rayrbc.engines.peers import PeerTeam
from rayrbc.engines.simulated import Clock, SimulatedNetwork, SimulatedServer
from rayrbc.engines.team import LocalTeam, ShardHost
from rayrbc.linalg.sharded import each, gather, largest, total, whole
from rayrbc.linalg.sharded_matrix import Halo, ShardedMatrix
from rayrbc.protocol import Shard
from rayrbc.solvers.anderson import AndersonHistory
from rayrbc.solvers.conjugate_gradients import conjugate_gradients
from tests.support import StrictDevice

LENGTH = 23
RNG = np.random.default_rng(0)
U, V = RNG.standard_normal((2, LENGTH))
MATRIX = scipy.sparse.random_array((LENGTH, LENGTH), density=0.15, rng=RNG).toarray()
DEFINITE = MATRIX @ MATRIX.T + np.eye(LENGTH)


def team_of(layout, size, device=None):
    shards, device = [Shard() for _ in range(size)], device or Device()
    if layout == "local":
        return LocalTeam(shards, device)
    hosts = [ShardHost(shard, device) for shard in shards]
    if layout == "server":
        return SimulatedServer(hosts, Engine(), Clock())
    return PeerTeam(hosts, SimulatedNetwork(size, Engine(), Clock()))


class Shares:
    """Arrays put on a team's shards, and fetched back."""

    def __init__(self, team):
        self.team, self.communicator = team, team.communicator
        self.device = self.communicator.shard_device
        self.bounds = np.arange(team.size + 1) * LENGTH // team.size
        self.spans = list(map(slice, self.bounds, self.bounds[1:]))

    def split(self, array):
        return self.communicator.split(array, self.bounds)

    def get(self, array):
        return self.communicator.device.get(whole(array))

    def matrix(self, parts, by_rows, reads=None):
        halo = reads and Halo(self.communicator, self.bounds, self.communicator.scatter(reads))
        parts = each(self.device.put, self.communicator.scatter(parts))
        return ShardedMatrix.of(parts, by_rows=by_rows, device=self.device, halo=halo)

    def with_halo(self, matrix):
        reads = [np.flatnonzero(matrix[span].any(axis=0)) for span in self.spans]
        parts = [matrix[span][:, own] for span, own in zip(self.spans, reads, strict=True)]
        return self.matrix(parts, True, reads)


@pytest.fixture(params=[Device(), StrictDevice()], ids=["host", "device"])
def device(request):
    return request.param


@pytest.fixture(params=[(k, n) for k in ("local", "server", "peers") for n in (1, 2, 5)], ids=str)
def shares(request, device):
    return Shares(team_of(*request.param, device))


def test_arithmetic_and_reductions(shares):
    u, v = shares.split(U), shares.split(V)
    xp = namespace(u)
    w = xp.where(u > v, 1 - u, xp.abs(v) / 2) * (u @ v)
    w += 2.0 * -u
    expected = np.where(U > V, 1 - U, abs(V) / 2) * (U @ V) - 2 * U
    np.testing.assert_allclose(shares.get(w), expected)
    found = [float(one) for one in (xp.sum(u), xp.max(u), xp.min(u))]
    assert found == pytest.approx([U.sum(), U.max(), U.min()])
    assert (bool(xp.any(u > 1)), bool(xp.all(u > 0))) == (True, False)


def test_products_by_rows_by_columns_and_with_a_halo(shares):
    by_rows = shares.matrix([MATRIX[span] for span in shares.spans], True)
    by_columns = shares.matrix([MATRIX[:, span] for span in shares.spans], False)
    both, u = shares.with_halo(MATRIX), shares.split(U)
    for product in (by_rows @ U, by_columns @ u, both @ u):
        np.testing.assert_allclose(shares.get(product), MATRIX @ U, atol=1e-14)
    for product in (by_rows.T @ u, by_columns.T @ U, both.T @ u):
        np.testing.assert_allclose(shares.get(product), MATRIX.T @ U, atol=1e-14)


def test_a_halo_of_slices(shares):
    reads = [slice(max(span.start - 2, 0), span.stop + 6) for span in shares.spans]
    halo = Halo(shares.communicator, shares.bounds, shares.communicator.scatter(reads))
    read = halo.read(shares.split(U))
    np.testing.assert_array_equal(shares.get(read), np.concatenate([U[own] for own in reads]))
    counts = np.bincount(np.concatenate([np.arange(LENGTH)[own] for own in reads]))
    np.testing.assert_allclose(shares.get(halo.add(read)), counts * U)


def test_conjugate_gradients_solve_a_sharded_system(shares):
    matrix = shares.with_halo(DEFINITE)
    found = conjugate_gradients(matrix.__matmul__, shares.split(U), lambda r: r @ r < 1e-24, 99)
    solution = np.linalg.solve(DEFINITE, U)
    np.testing.assert_allclose(shares.get(found.step), solution, atol=1e-11)
    assert (found.finished, found.gain) == (True, pytest.approx(solution @ U / 2))


@pytest.mark.parametrize("symmetric", [False, True])
def test_anderson_finds_the_best_point_in_the_hull(shares, symmetric):
    moves = np.random.default_rng(1).standard_normal((4, LENGTH))
    anderson, residual = AndersonHistory(shares.split(U), shares.device, memory=3), DEFINITE @ U - V
    for move in moves:
        anderson.remember(shares.split(move), shares.split(DEFINITE @ move))
    mixture = anderson.mixture(shares.split(residual), symmetric=symmetric)
    left = DEFINITE @ shares.get(anderson.extrapolated(shares.split(U), mixture.shares)) - V
    tests = moves[1:] if symmetric else moves[1:] @ DEFINITE
    np.testing.assert_allclose(tests @ left, 0, atol=1e-6)
    assert symmetric or mixture.residual == pytest.approx(np.linalg.norm(left))


def test_a_sharded_attribute_is_saved_whole(shares):
    owner, saved, stack = Shard(), keys("stack"), np.stack([U, V])
    owner.stack = shares.split(np.zeros((1, LENGTH)))
    state.assign(owner, saved, {"stack": stack}, shares.communicator.device)
    np.testing.assert_allclose(shares.get(owner.stack @ shares.split(V)), stack @ V)
    found = state.collect(owner, saved, shares.communicator.device)
    np.testing.assert_array_equal(found["stack"], stack)


@pytest.mark.parametrize("size", [2, 3, 4, 7, 8, 13])
def test_an_all_reduce_rounds_as_one_process_does(size):
    rng = np.random.default_rng(size)
    parts = [(rng.standard_normal(110_001), rng.random()) for _ in range(size)]
    here, among = (team_of(kind, size).communicator.scatter(parts) for kind in ("local", "peers"))
    np.testing.assert_allclose(
        total(here)[0], np.sum([one for one, _ in parts], axis=0), atol=1e-14
    )
    np.testing.assert_equal(total(among), total(here))
    np.testing.assert_equal(largest(among), largest(here))
    np.testing.assert_equal(gather(among), parts)


def test_a_long_sum_sends_under_two_vectors_from_each_worker():
    team = team_of("peers", 16)
    total(team.communicator.scatter([vector := np.ones(2**20)] * 16))
    assert team.usage.bytes / 16 == pytest.approx(2 * vector.nbytes * 15 / 16, rel=1e-3)


def test_what_one_part_would_answer_wrongly_is_refused():
    u = Shares(team_of("local", 2)).split(U)
    assert np.matmul(u, u) == pytest.approx(U @ U)
    for wrong in (
        lambda: total((u, u)),
        lambda: u.size,
        lambda: u.mean(),
        lambda: np.linalg.norm(u),
        lambda: bool(u > 0),
    ):
        with pytest.raises((TypeError, AttributeError)):
            wrong()


def test_the_workers_forget_what_the_driver_has_dropped():
    shares = Shares(team_of("server", 2))
    u = shares.split(U)
    for _ in range(50):
        u = u + 1
    np.testing.assert_allclose(shares.get(u), U + 50)
    assert len(shares.team.hosts[0].parts) < 5
