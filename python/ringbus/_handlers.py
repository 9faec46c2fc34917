"""The parts of running a handler that the extension leaves to Python."""

import logging
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Generator, Iterator
from types import CoroutineType
from typing import TYPE_CHECKING, Any

from ._errors import Error

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop, Future

    from ._native import AsyncRequest, Notice, Request

_LOG = logging.getLogger("ringbus")


def reply_of(request: "Request", result: object) -> object:
    """What to reply with, given what a handler on a blocking endpoint has returned."""
    if isinstance(result, Iterator):
        try:
            for piece in result:
                request.send(piece)
        finally:
            if isinstance(result, Generator):
                result.close()
        return None
    _refuse_coroutine(result)
    return result


def _refuse_coroutine(result: object) -> None:
    if isinstance(result, CoroutineType):
        result.close()
    if isinstance(result, CoroutineType | AsyncGenerator):
        raise TypeError("an `async def` handler needs an endpoint from ringbus.asyncio")


def start_task(
    loop: "AbstractEventLoop",
    request: "AsyncRequest",
    result: object,
    conclude: Callable[["Future[Any]"], object],
) -> "Future[Any] | None":
    """Starts a task if a handler has returned work to do, and not its reply."""
    if type(result) is CoroutineType:
        task = loop.create_task(result)
    elif isinstance(result, Awaitable):
        task = loop.create_task(_wait(result))
    elif isinstance(result, AsyncIterator | Iterator):
        task = loop.create_task(_stream(request, result))
    else:
        return None
    task.add_done_callback(conclude)
    return task


async def _wait(result: Awaitable[object]) -> object:
    return await result


async def _stream(request: "AsyncRequest", pieces: AsyncIterator[Any] | Iterator[Any]) -> None:
    try:
        if isinstance(pieces, AsyncIterator):
            async for piece in pieces:
                await request.send(piece)
        else:
            for piece in pieces:
                await request.send(piece)
    finally:
        if isinstance(pieces, AsyncGenerator):
            await pieces.aclose()
        elif isinstance(pieces, Generator):
            pieces.close()


def handle_notice(handler: Callable[["Notice"], object], notice: "Notice") -> None:
    try:
        _refuse_coroutine(handler(notice))
    except Exception:  # noqa: BLE001
        _LOG.exception("the handler of %r failed", notice.event or "a notice")


def log_failure(service: str, error: BaseException, is_unwanted: bool) -> None:
    """Logs a handler's exception, unless it ends the program or comes of its caller's leaving."""
    if isinstance(error, Exception):
        is_expected = is_unwanted and isinstance(error, Error)
        level = logging.DEBUG if is_expected else logging.ERROR
        _LOG.log(level, "the handler of %r failed", service, exc_info=error)


def log_records(records: list[tuple[int, str]]) -> None:
    for level, text in records:
        _LOG.log(level, "%s", text)


def pause() -> None:
    """Does nothing. To call it gives other threads and signal handlers their turn."""
