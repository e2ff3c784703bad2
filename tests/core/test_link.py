"""The links between actors carry any message, and only for this run's actors."""

import pickle
import select
import socket
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import zmq

from rayrbc.engines.packing import pack, unpack
from rayrbc.engines.ray.link import Credentials, LinkBroken, Links


@pytest.fixture(params=[False, True], ids=["plain", "encrypted"])
def encrypted(request):
    return request.param


@pytest.fixture
def actor(encrypted):
    """Makes the end of one actor of a run."""
    ours = Credentials.new(encrypted)
    with ExitStack() as stack:
        yield lambda number, credentials=ours, **options: stack.enter_context(
            closing(Links(number, "127.0.0.1", credentials, **options))
        )


@pytest.fixture
def ends(actor):
    one, other = actor(0), actor(1)
    assert one.connect({1: other.address})
    assert other.connect({0: one.address})
    return one, other


def test_arrays_of_every_kind_and_size_arrive_as_they_were(ends):
    rng = np.random.default_rng(0)
    large = rng.random((1500, 900))
    arrays = [large, large.T, large[::2, 1], large[0, :3] > 0.5, np.empty((0, 3)), np.array(2.5)]
    arrays += [np.array(["a", "bc"]), *rng.integers(9, size=(700, 2500))]
    sparse = scipy.sparse.random_array((300, 300), density=0.1, rng=rng, format="csc")
    ends[0].send(1, pack((arrays, sparse)))
    received, matrix = unpack(ends[1].receive(0))
    for before, after in zip(arrays, received, strict=True):
        np.testing.assert_array_equal(after, before, strict=True)
        assert after.flags.aligned
    assert (matrix != sparse).nnz == 0


def test_a_class_that_cannot_be_imported_travels_too():
    class Own:
        value = 3

    assert unpack(pack(Own())).value == 3


def test_each_senders_messages_keep_their_order(actor):
    inbox, *senders = map(actor, range(3))
    for sender in senders:
        assert sender.connect({0: inbox.address})
        for count in range(2000):
            sender.send(0, pack((sender.number, count)))
    for number in (2, 1):
        assert [unpack(inbox.receive(number)) for _ in range(2000)] == [
            (number, k) for k in range(2000)
        ]


def test_an_end_that_goes_is_noticed(ends):
    ends[1].close()
    with pytest.raises(LinkBroken, match=ends[1].address):
        ends[0].receive(1)


def test_an_address_where_nothing_listens_cannot_be_joined(actor):
    (gone := actor(1)).close()
    assert not actor(0).connect({1: gone.address})


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_strangers_are_turned_away_unread_and_keep_nobody_out(actor, encrypted, tmp_path):
    driver, worker, harmful = actor(1), actor(0), pickle.dumps(Touches(tmp_path / "unpickled"))
    for kind in (False, True):
        stranger = actor(0, Credentials.new(kind))
        assert not stranger.connect({1: driver.address})
        with suppress(LinkBroken):
            stranger.send(1, [harmful])
    with zmq.Context() as context, context.socket(zmq.DEALER) as nameless:
        nameless.routing_id, nameless.linger = b"0", 0
        events = nameless.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        nameless.connect(driver.address)
        nameless.send(harmful)
        assert events.poll(10_000)
        events.close()
    with socket.create_connection(("127.0.0.1", port_of(driver))):  # says nothing
        assert worker.connect({1: driver.address})
    worker.send(1, pack("hello"))
    assert unpack(driver.receive(0)) == "hello"
    assert not list(tmp_path.iterdir())


def test_knowing_the_public_key_admits_nobody():
    ours, theirs = Credentials.new(True), Credentials.new(True)
    with (
        closing(Links(1, "127.0.0.1", ours)) as driver,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as stranger,
    ):
        stranger.curve_secretkey, stranger.curve_publickey = theirs.secret, theirs.public
        stranger.curve_serverkey, stranger.linger = ours.public, 0
        events = stranger.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        stranger.connect(driver.address)
        assert events.poll(10_000)
        events.close()


def port_of(links):
    return int(links.address.rpartition(":")[2])


class Wire:
    """Stands between two actors: it notes what passes, and can drop all of it."""

    def __init__(self, port):
        self.seen, self.is_cut = bytearray(), False
        self.server = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self.server.getsockname()[1]}"
        threading.Thread(target=self._carry, args=(port,), daemon=True).start()

    def _carry(self, port):
        with (
            self.server,
            self.server.accept()[0] as near,
            socket.create_connection(("127.0.0.1", port)) as far,
            suppress(OSError),
        ):
            while data := (ready := select.select([near, far], [], [])[0][0]).recv(2**16):
                self.seen += data
                if not self.is_cut:
                    (far if ready is near else near).sendall(data)


def test_only_an_encrypted_link_hides_its_messages(actor, encrypted):
    sender, receiver = actor(0), actor(1)
    wire = Wire(port_of(receiver))
    assert sender.connect({1: wire.address})
    sender.send(1, pack("a site's own figures"))
    assert unpack(receiver.receive(0)) == "a site's own figures"
    assert (b"a site's own figures" in wire.seen) != encrypted


@pytest.mark.parametrize("encrypted", [False])
def test_a_silent_end_is_noticed_and_a_busy_one_is_waited_for(actor):
    waiting, busy = actor(0, silent=1), actor(1, silent=1)
    wire = Wire(port_of(busy))
    assert waiting.connect({1: wire.address})
    assert busy.connect({0: waiting.address})
    threading.Timer(1.5, busy.send, (0, pack("done"))).start()
    assert unpack(waiting.receive(1)) == "done"
    wire.is_cut = True
    with pytest.raises(LinkBroken, match="fallen silent"):
        waiting.receive(1)
