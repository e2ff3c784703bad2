"""The link between actors carries any message, and only for those who know the secret."""

import pickle
import socket
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from rayrbc.engines.packing import pack, unpack
from rayrbc.engines.ray import link
from rayrbc.engines.ray.link import Link, LinkBroken, Listener

SECRET = b"of this run"


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(params=[None, "127.0.0.1"], ids=["unix", "tcp"])
def ends(request, threads):
    listener = Listener(request.param)
    joined = threads.submit(Link.to, listener.address, SECRET, 0)
    [driver], worker = listener.admit(1, SECRET), joined.result()
    yield driver, worker
    driver.close()
    worker.close()


def test_arrays_of_every_kind_and_size_arrive_as_they_were(ends, threads):
    rng = np.random.default_rng(0)
    large = rng.random((1500, 900))
    arrays = [large, large.T, large[::2, 1], large[0, :3] > 0.5, np.empty((0, 3)), np.array(2.5)]
    arrays += [np.array(["a", "bc"]), *rng.integers(9, size=(700, 2500))]
    sparse = scipy.sparse.random_array((300, 300), density=0.1, rng=rng, format="csc")
    sent = threads.submit(ends[0].send, pack((arrays, sparse)))
    received, matrix = unpack(ends[1].receive())
    sent.result()
    for before, after in zip(arrays, received, strict=True):
        np.testing.assert_array_equal(after, before, strict=True)
    assert (matrix != sparse).nnz == 0


def test_a_class_that_cannot_be_imported_travels_too():
    class Own:
        value = 3

    assert unpack(pack(Own())).value == 3


def test_an_end_that_goes_is_noticed(ends):
    ends[1].close()
    with pytest.raises(LinkBroken):
        ends[0].receive()


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_strangers_are_turned_away_unread_and_keep_nobody_out(threads, tmp_path, monkeypatch):
    monkeypatch.setattr(link, "HANDSHAKE_SECONDS", 1)
    listener = Listener("127.0.0.1")
    admitted = threads.submit(listener.admit, 1, SECRET)
    with pytest.raises(ConnectionRefusedError):
        Link.to(listener.address, b"of another run", 0)
    with socket.create_connection(listener.address) as talker:
        Link(talker).send([pickle.dumps(Touches(tmp_path / "unpickled"))])
        with socket.create_connection(listener.address):  # says nothing
            worker = Link.to(listener.address, SECRET, 0)
    [driver] = admitted.result()
    worker.send(pack("hello"))
    assert unpack(driver.receive()) == "hello"
    assert not list(tmp_path.iterdir())
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(listener.address)  # nobody is admitted later
    driver.close()
    worker.close()


def test_on_one_node_the_socket_is_private_and_is_removed(monkeypatch):
    monkeypatch.setattr(link, "PATIENCE", 0.05)
    listener = Listener(None)
    folder = Path(listener.address).parent
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert listener.admit(1, SECRET) is None
    assert not folder.exists()
