"""The same services on either front: `server.py blocking` or `server.py asyncio`."""

import asyncio
import itertools
import os
import sys
import threading

import ringbus
import ringbus.asyncio

logged = []
held = []


def refuse(request):
    raise ringbus.Failed("no such item", "details", code=404)


def describe(request):
    names = "service", "label", "code", "id", "headers", "time_left", "forwarders", "is_one_way"
    details = {name: getattr(request, name) for name in names}
    return ringbus.Message.json({**details, "pid": request.caller.pid})


def poison(request):
    raise ringbus.DeadLetter("it can never succeed")


def count(request):
    yield from map(str, range(int(request.text)))


def broken_stream(request):
    yield "first"
    raise ValueError("no second")


def endless(request):
    try:
        yield from itertools.repeat(b"x" * 1000)
    finally:
        logged.append("the stream was closed")


def in_thread(work):
    return lambda request: threading.Thread(target=work, args=[request.defer()]).start()


def unwanted(request):
    """What has become of each call that is held."""
    states = []
    for call in held:
        try:
            call.check_wanted()
            states.append("wanted")
        except ringbus.Error as error:
            states.append(type(error).__name__)
    return ringbus.Message.json(states)


def release(request):
    while held:
        held.pop().reply("released")


def fill(request):
    buffer = request.borrow(int(request.text))
    buffer.view[:] = b"f" * len(buffer)
    return buffer


def store_later(request):
    with ringbus.connect() as endpoint, request.transaction.scope():
        endpoint.queue("outbox").enqueue(request.body)
    request.reply()


SERVICES = {
    "echo": lambda request: request,
    "upper": lambda request: request.body.upper(),
    "nothing": lambda request: None,
    "pid": lambda request: str(os.getpid()),
    "refuse": refuse,
    "crash": lambda request: 1 / 0,
    "wrong": lambda request: 42,
    "shed": lambda request: request.reject(ringbus.Full("too busy")),
    "poison": poison,
    "describe": describe,
    "decorated": lambda request: ringbus.Message(
        "made", code=201, reason="new", headers={"a": "b"}
    ),
    "forward": lambda request: request.forward("describe", request, headers={"hop": "1"}),
    "log": lambda request: logged.append(request.text),
    "logged": lambda request: ringbus.Message.json(logged),
    "count": count,
    "broken-stream": broken_stream,
    "endless": endless,
    "later": in_thread(lambda request: request.reply(request.text + " later")),
    "fail-later": in_thread(lambda request: request.fail(KeyError("gone"))),
    "drop": lambda request: request.defer(),
    "hold": lambda request: held.append(request.defer()),
    "unwanted": unwanted,
    "release": release,
    "fill": fill,
    "store-later": in_thread(store_later),
    "veto": lambda request: request.transaction.set_rollback_only("it is frozen"),
    "die": lambda request: os._exit(1),
}


def talk(request):
    words = 0
    for word in request:
        request.send(word.text.upper())
        words += 1
    return str(words)


async def talk_async(request):
    words = 0
    async for word in request:
        await request.send(word.text.upper())
        words += 1
    return str(words)


def serve():
    def store(request):
        endpoint.queue("outbox").enqueue(request.body)
        return request.transaction and request.transaction.id

    with ringbus.connect() as endpoint:
        for name, handler in {**SERVICES, "store": store, "talk": talk}.items():
            endpoint.advertise(name, handler)
        print("ready", flush=True)
        endpoint.run()


async def serve_async():
    async def store(request):
        await endpoint.queue("outbox").enqueue(request.body)
        return request.transaction and request.transaction.id

    async with await ringbus.asyncio.connect() as endpoint:
        for name, handler in {**SERVICES, "store": store, "talk": talk_async}.items():
            await endpoint.advertise(name, handler)
        print("ready", flush=True)
        await endpoint.run()


if __name__ == "__main__":
    asyncio.run(serve_async()) if sys.argv[1] == "asyncio" else serve()
