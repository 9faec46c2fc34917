"""An asynchronous endpoint's place on its event loop."""

import contextvars
import functools
from asyncio import AbstractEventLoop, Future
from typing import Any, Protocol


class _Pump(Protocol):
    """What makes the endpoint's progress."""

    def scheduled(self) -> None: ...
    def readable(self) -> None: ...
    def rung(self) -> bool: ...


class _Descriptor(Protocol):
    """A descriptor that stays open for as long as this object is kept."""

    number: int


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


def cancel(task: Future[Any]) -> None:
    """Cancels a handler's task, from any thread."""
    loop = task.get_loop()
    if not loop.is_closed():
        loop.call_soon_threadsafe(task.cancel)
