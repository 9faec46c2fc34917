"""For mypy alone: the stubs accept ordinary use, and refuse mistakes."""

from collections.abc import AsyncIterator, Iterator
from typing import assert_type

import numpy as np

import ringbus
import ringbus.asyncio


def pieces(request: ringbus.Request) -> Iterator[str]:
    yield request.text


def blocking(endpoint: ringbus.Endpoint) -> None:
    endpoint.advertise("upper", lambda request: request.body.upper())
    endpoint.advertise("pieces", pieces)
    assert_type(endpoint.call("upper", np.zeros(3), timeout=1).body, bytes)
    assert_type(next(endpoint.subscribe("a")).sender.pid, int)
    buffer = endpoint.borrow("upper", 10)
    np.frombuffer(buffer.view, np.uint8)
    endpoint.call("upper", buffer)
    endpoint.call("upper", {"a": 1})  # type: ignore[arg-type]


async def ticks(request: ringbus.asyncio.Request) -> AsyncIterator[bytes]:
    yield request.body


async def asynchronous(endpoint: ringbus.asyncio.Endpoint) -> None:
    await endpoint.advertise("ticks", ticks)
    await endpoint.advertise("relay", lambda request: endpoint.call("upper", request))
    async for held in endpoint.queue("jobs"):
        async with held:
            assert_type(held.envelope.tries, int)
    endpoint.post("forgotten")  # type: ignore[unused-coroutine]
