"""The processes of `compare.py`: `workers.py ROLE FOLDER NUMBER`.

A server says "ready" and serves. A driver reads a number of seconds, works for that long, and prints
how many messages it has sent, and when it began and ended. A subscriber prints how many frames it
has had, and when, at the end of each round.
"""

import asyncio
import ctypes
import itertools
import sys
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import ringbus
import ringbus.asyncio

BODY = bytes(range(32))
FRAME = (1080, 1920, 3)
# Frames are sent in rotation. Each is filled with its own number.
FRAMES = 4
SUBSCRIBERS = 4
CALLS_PER_READING = 50


def say(*words: object) -> None:
    print(*words, flush=True)


def rounds() -> Iterator[tuple[float, float]]:
    """When each round begins, and when it is to end."""
    say("ready")
    for line in sys.stdin:
        began = time.monotonic()
        yield began, began + float(line)


def check(is_right: bool) -> None:
    if not is_right:
        raise SystemExit("a wrong body has come")


def drive(calls: Callable[[int], None]) -> None:
    for began, end in rounds():
        count = 0
        while time.monotonic() < end:
            calls(CALLS_PER_READING)
            count += CALLS_PER_READING
        say(count, began, time.monotonic())


async def drive_tasks(call: Callable[[], Awaitable[bytes]], tasks: int) -> None:
    async def work(end: float) -> int:
        count = 0
        while time.monotonic() < end:
            check(await call() == BODY)
            count += 1
        return count

    for began, end in rounds():
        counts = await asyncio.gather(*(work(end) for _ in range(tasks)))
        say(sum(counts), began, time.monotonic())


def drive_frames(post: Callable[[Any], object]) -> None:
    import numpy as np

    frames = [np.full(FRAME, number, np.uint8) for number in range(FRAMES)]
    for began, end in rounds():
        count = 0
        while time.monotonic() < end:
            post(frames[count % FRAMES])
            count += 1
        post(b"")
        say(count, began, time.monotonic())


def take_frames(views: Iterable[memoryview], reads_all: bool) -> None:
    import numpy as np

    say("ready")
    count = 0
    for view in views:
        if len(view) == 0:
            say(count, time.monotonic())
            count = 0
            continue
        frame = np.frombuffer(view, np.uint8).reshape(FRAME)
        check(frame[0, 0, 0] == (frame.max() if reads_all else frame[-1, -1, -1]) == count % FRAMES)
        count += 1


def ringbus_server(folder: Path, _: int) -> None:
    endpoint = ringbus.connect()
    endpoint.advertise("echo", lambda request: request.body)
    say("ready")
    endpoint.run()


def ringbus_caller(folder: Path, _: int) -> None:
    endpoint = ringbus.connect()

    def calls(count: int) -> None:
        for _ in range(count):
            check(endpoint.call("echo", BODY).body == BODY)

    drive(calls)


async def ringbus_async_server(folder: Path, _: int) -> None:
    async def echo(request: ringbus.asyncio.Request) -> bytes:
        return request.body

    endpoint = await ringbus.asyncio.connect()
    await endpoint.advertise("echo", echo)
    say("ready")
    await endpoint.run()


async def ringbus_async_caller(folder: Path, tasks: int) -> None:
    endpoint = await ringbus.asyncio.connect()

    async def call() -> bytes:
        return (await endpoint.call("echo", BODY)).body

    await drive_tasks(call, tasks)


def ringbus_subscriber(folder: Path, reads_all: int) -> None:
    take_frames((event.view for event in ringbus.connect().subscribe("frame")), bool(reads_all))


def ringbus_poster(folder: Path, _: int) -> None:
    endpoint = ringbus.connect()
    drive_frames(lambda frame: endpoint.post("frame", frame))


def zmq_socket(folder: Path, kind: str, is_async: bool = False) -> Any:  # noqa: ANN401
    import zmq
    import zmq.asyncio

    socket = (zmq.asyncio.Context if is_async else zmq.Context)().socket(getattr(zmq, kind))
    if kind in {"XPUB", "SUB"}:
        # So that a slow subscriber holds the poster back, and loses nothing.
        socket.hwm = FRAMES
        socket.setsockopt(*((zmq.XPUB_NODROP, 1) if kind == "XPUB" else (zmq.SUBSCRIBE, b"")))
    if kind == "XPUB":
        socket.setsockopt(zmq.XPUB_VERBOSE, 1)
    (socket.bind if kind in {"REP", "ROUTER", "XPUB"} else socket.connect)(f"ipc://{folder}/zmq")
    return socket


def zmq_server(folder: Path, _: int) -> None:
    socket = zmq_socket(folder, "REP")
    say("ready")
    while True:
        socket.send(socket.recv())


def zmq_caller(folder: Path, _: int) -> None:
    socket = zmq_socket(folder, "REQ")

    def calls(count: int) -> None:
        for _ in range(count):
            socket.send(BODY)
            check(socket.recv() == BODY)

    drive(calls)


async def zmq_async_server(folder: Path, tasks: int) -> None:
    socket = zmq_socket(folder, "REP" if tasks == 1 else "ROUTER", is_async=True)
    say("ready")
    while tasks == 1:
        await socket.send(await socket.recv())
    while True:
        await socket.send_multipart(await socket.recv_multipart())


async def zmq_async_caller(folder: Path, tasks: int) -> None:
    socket = zmq_socket(folder, "REQ" if tasks == 1 else "DEALER", is_async=True)
    loop, numbers = asyncio.get_running_loop(), itertools.count()
    waiting: dict[bytes, asyncio.Future[bytes]] = {}

    async def call_alone() -> bytes:
        await socket.send(BODY)
        return await socket.recv()

    async def call() -> bytes:
        number = next(numbers).to_bytes(8)
        reply = waiting[number] = loop.create_future()
        await socket.send(number + BODY)
        return await reply

    async def dispatch() -> None:
        while tasks > 1:
            reply = await socket.recv()
            waiting.pop(reply[:8]).set_result(reply[8:])

    dispatcher = asyncio.create_task(dispatch())
    await drive_tasks(call_alone if tasks == 1 else call, tasks)
    dispatcher.cancel()


def zmq_subscriber(folder: Path, reads_all: int) -> None:
    socket = zmq_socket(folder, "SUB")
    take_frames((socket.recv(copy=False).buffer for _ in itertools.count()), bool(reads_all))


def zmq_poster(folder: Path, _: int) -> None:
    socket = zmq_socket(folder, "XPUB")
    for _ in range(SUBSCRIBERS):
        socket.recv()
    drive_frames(lambda frame: socket.send(frame, copy=False))


class Small(ctypes.Structure):
    _fields_ = [("data", ctypes.c_uint8 * len(BODY))]


def iceoryx_service(folder: Path) -> Any:  # noqa: ANN401
    import iceoryx2 as iox

    iox.set_log_level(iox.LogLevel.Error)
    config = iox.config.default()
    config.global_cfg.root_path = iox.Path.new(str(folder))
    config.global_cfg.prefix = iox.FileName.new(f"{folder.name}_")
    builder = iox.NodeBuilder.new().signal_handling_mode(iox.SignalHandlingMode.Disabled)
    node = builder.config(config).create(iox.ServiceType.Ipc)
    service = node.service_builder(iox.ServiceName.new("echo")).request_response(Small, Small)
    return service.max_clients(1).max_servers(1).max_active_requests_per_client(2).open_or_create()


def iceoryx_server(folder: Path, _: int) -> None:
    server = iceoryx_service(folder).server_builder().create()
    say("ready")
    while True:
        if (request := server.receive()) is not None:
            request.send_copy(request.payload().contents)
            request.delete()


def iceoryx_caller(folder: Path, _: int) -> None:
    client, body = iceoryx_service(folder).client_builder().create(), Small.from_buffer_copy(BODY)

    def calls(count: int) -> None:
        for _ in range(count):
            pending = client.send_copy(body)
            while (response := pending.receive()) is None:
                pass
            check(bytes(response.payload().contents) == BODY)
            response.delete()
            pending.delete()

    drive(calls)


if __name__ == "__main__":
    work = globals()[sys.argv[1]](Path(sys.argv[2]), int(sys.argv[3]))
    if work is not None:
        asyncio.run(work)
