"""An asynchronous endpoint's place on its event loop."""

import contextvars
import functools
from asyncio import (
    AbstractEventLoop,
    Future,
    get_running_loop,
    run_coroutine_threadsafe,
    wait,
    wrap_future,
)
from collections.abc import Awaitable
from typing import Any, Protocol


class _Pump(Protocol):
    """What makes the endpoint's progress."""

    def scheduled(self) -> None: ...
    def readable(self) -> None: ...
    def rung(self) -> bool: ...


class _Descriptor(Protocol):
    """A descriptor that stays open for as long as this object is kept."""

    number: int


class _Closer(Protocol):
    def on_its_loop(self) -> Awaitable[None]: ...
    def without_its_loop(self) -> None: ...


class Attachment:
    """Has a loop call a pump. The loop keeps this, and so the descriptors, until it is detached."""

    def __init__(self, loop: AbstractEventLoop, pump: _Pump, bell: _Descriptor) -> None:
        self._loop, self._pump, self._watched = loop, pump, [bell]
        # Handlers start in this context, and not in that of whichever task last used the endpoint.
        self._context = contextvars.copy_context()
        self.schedule = functools.partial(loop.call_soon, pump.scheduled, context=self._context)
        loop.add_reader(bell.number, self._rung)

    def watch(self, descriptor: _Descriptor) -> None:
        self._watched.append(descriptor)
        self._context.run(self._loop.add_reader, descriptor.number, self._pump.readable)

    def detach(self) -> None:
        while self._watched:
            self._loop.remove_reader(self._watched[-1].number)
            self._watched.pop()

    def _rung(self) -> None:
        if not self._pump.rung():
            self.detach()


async def close(loop: AbstractEventLoop | None, closer: _Closer) -> None:
    """Closes an endpoint of `loop` from any loop. In a forked child, `loop` is `None`."""
    if loop and loop is get_running_loop():
        return await closer.on_its_loop()
    if loop and loop.is_running():
        closing = wrap_future(run_coroutine_threadsafe(close(loop, closer), loop))
        # The loop may stop before it gets that far, and it tells nobody.
        while not closing.done() and loop.is_running():
            await wait([closing], timeout=0.1)
    closer.without_its_loop()


def cancel(task: Future[Any]) -> None:
    """Cancels a handler's task, from any thread."""
    loop = task.get_loop()
    if not loop.is_closed():
        loop.call_soon_threadsafe(task.cancel)
