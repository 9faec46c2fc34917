"""ringbus on the running asyncio loop.

    endpoint = await ringbus.asyncio.connect()
    reply = await endpoint.call("upper", b"hello")

The classes here have the methods of those in `ringbus`, to be awaited. Messages, replies and
exceptions are the same for both.
"""

import os
from typing import Literal

from ._native import AsyncConversation as Conversation
from ._native import AsyncEndpoint as Endpoint
from ._native import AsyncHeld as Held
from ._native import AsyncQueue as Queue
from ._native import AsyncRequest as Request
from ._native import AsyncStream as Stream
from ._native import AsyncSubscription as Subscription
from ._native import connect_async as _connect

__all__ = [
    "Conversation",
    "Endpoint",
    "Held",
    "Queue",
    "Request",
    "Stream",
    "Subscription",
    "connect",
]


async def connect(
    directory: str | os.PathLike[str] | None = None,
    *,
    name: str | None = None,
    wait_for_supervisor: float | None = 0,
    wait_mode: Literal["adaptive", "sleep", "spin"] | None = None,
) -> Endpoint:
    """Joins the bus in `directory`, or else the default one, on the running loop."""
    return await _connect(directory, name, wait_for_supervisor, wait_mode)
