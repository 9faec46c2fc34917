"""What can be a body, and the life of memory that is read or filled in place."""

import array
import gc
import pickle

import numpy as np
import pytest

import ringbus

LARGE = 1 << 20
GRID = np.arange(24, dtype=np.uint16).reshape(4, 6)


@pytest.fixture
def server(processes):
    return processes.server("blocking")


def is_shared(view):
    """Whether the memory of `view` lies in a shared mapping."""
    address = np.frombuffer(view, np.uint8).ctypes.data
    with open("/proc/self/maps") as maps:
        for bounds, access, *_ in map(str.split, maps):
            start, end = (int(bound, 16) for bound in bounds.split("-"))
            if start <= address < end:
                return access.endswith("s")
    raise AssertionError("it is not mapped")


def test_anything_with_the_buffer_protocol_is_a_body(server, client):
    bodies = [b"", bytearray(b"ab"), memoryview(b"abcdef")[::2], array.array("i", [1, 2])]
    bodies += [GRID, GRID.T, GRID[::2, 1:], np.empty(0), np.array(1.5), np.zeros(2, [("O", "u1")])]
    for body in bodies:
        assert client.call("echo", body).body == memoryview(body).tobytes()
    assert client.call("echo", "thé").body == "thé".encode()


def test_an_array_of_objects_is_refused(client):
    for body in (np.array([object()]), np.zeros(1, [("a", "O")])):
        with pytest.raises(TypeError, match="Python objects"):
            client.post("event", body)


def test_a_body_is_only_ever_bytes(server, client):
    reply = client.call("echo", pickle.dumps([1]))
    assert reply.body == pickle.dumps([1])
    with pytest.raises(UnicodeDecodeError):
        _ = reply.text
    for body in (reply, "[" * 100_000, ""):
        with pytest.raises(ringbus.WrongType, match="JSON"):
            client.call("echo", body).json()
    with pytest.raises(ValueError, match="float"):
        ringbus.Message.json(float("nan"))


def test_a_large_body_is_read_in_place_and_never_written(server, client):
    reply = client.call("fill", str(LARGE))
    pixels = np.frombuffer(reply.view, np.uint8)
    assert is_shared(pixels)
    assert np.shares_memory(pixels, np.frombuffer(reply.view, np.uint8))
    assert (pixels == ord("f")).all()
    with pytest.raises(TypeError, match="read-only"):
        reply.view[0] = 1
    with pytest.raises(ValueError, match="WRITEABLE"):
        pixels.flags.writeable = True


def test_a_view_keeps_its_memory_through_later_messages_and_deaths(server, client):
    kept = np.frombuffer(client.call("echo", b"k" * LARGE).view, np.uint8)
    small = client.call("echo", "small").view
    for number in range(50):
        client.call("echo", bytes([number]) * LARGE)
        client.call("echo", "other")
    server.kill()
    server.wait()
    client.close()
    gc.collect()
    assert (kept == ord("k")).all()
    assert small == b"small"


@pytest.mark.config('[limits]\nmax_message = "1MiB"\nlink_memory = "4MiB"')
def test_memory_goes_back_when_its_last_view_does(server, client):
    for number in range(100):
        assert client.call("echo", bytes([number]) * LARGE).view[-1] == number


def test_a_view_outlives_its_handler(endpoint):
    views = []
    endpoint.advertise("keep", lambda request: views.append(request.view))
    for number in range(5):
        endpoint.call("keep", bytes([number]) * LARGE)
    assert [set(view) for view in views] == [{number} for number in range(5)]


def test_a_buffer_is_filled_in_place_and_cannot_be_reached_once_it_is_sent(server, client):
    buffer = client.borrow("echo", LARGE)
    pixels = np.frombuffer(buffer.view, np.uint8)
    assert is_shared(pixels)
    pixels[:] = 7
    for use in (lambda: client.call("echo", buffer), lambda: buffer.truncate(1)):
        with pytest.raises(BufferError, match="release or delete"):
            use()
    del pixels
    buffer.truncate(LARGE // 2)
    assert client.call("echo", ringbus.Message(buffer, code=1)).body == b"\7" * (LARGE // 2)
    for use in (lambda buffer: buffer.view, len, lambda buffer: client.call("echo", buffer)):
        with pytest.raises(ValueError, match="has been sent"):
            use(buffer)


def test_an_array_that_keeps_no_export_still_keeps_its_memory(server, client):
    buffer = client.borrow("echo", LARGE)
    pixels = np.ndarray(LARGE, np.uint8, buffer=buffer.view)
    pixels[:] = 7
    with pytest.raises(BufferError, match="release or delete"):
        client.call("echo", buffer)
    with pytest.raises(TypeError):
        np.ndarray(LARGE, np.uint8, buffer=buffer)
    del pixels
    echoed = np.ndarray(LARGE, np.uint8, buffer=client.call("echo", buffer).view)
    for number in range(5):
        client.call("echo", bytes([number]) * LARGE)
    assert (echoed == 7).all()


def test_a_buffer_outlives_its_endpoint(server, client):
    view = client.borrow("echo", LARGE).view
    client.close()
    gc.collect()
    view[:] = b"w" * LARGE
    assert view[-1] == ord("w")


def test_subscribers_read_a_borrowed_event_in_place(connect):
    poster, subscriptions = connect(), [connect().subscribe("frame") for _ in range(3)]
    frame = poster.borrow_event("frame", LARGE)
    with frame.view as view:
        view[:] = b"p" * LARGE
    assert poster.post("frame", frame).reached == 3
    for event in map(next, subscriptions):
        assert is_shared(event.view)
        assert event.body == b"p" * LARGE
