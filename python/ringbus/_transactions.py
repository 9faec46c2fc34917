"""The current transaction, and the blocks that begin, join and leave one."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import (
    AbstractContextManager,
    asynccontextmanager,
    closing,
    contextmanager,
    suppress,
)
from contextvars import ContextVar
from typing import TYPE_CHECKING, Protocol, TypeVar

from ._errors import Error, Forked

if TYPE_CHECKING:
    from ._native import Transaction

CURRENT: "ContextVar[Transaction | None]" = ContextVar("ringbus.transaction", default=None)
# A forked child is no part of its parent's transaction.
os.register_at_fork(after_in_child=lambda: CURRENT.set(None))

_Ending_co = TypeVar("_Ending_co", covariant=True)


class _Initiator(Protocol[_Ending_co]):
    """The right to end a transaction."""

    transaction: "Transaction"

    def commit(self) -> _Ending_co: ...
    def rollback(self) -> _Ending_co: ...
    def close(self) -> None: ...


def current_transaction() -> "Transaction | None":
    """The transaction that the calls of this thread or task are part of, if any."""
    return CURRENT.get()


def outside_transaction() -> AbstractContextManager[None]:
    """A block whose calls and queue operations are no part of the current transaction."""
    return scope(None)


@contextmanager
def scope(transaction: "Transaction | None") -> Iterator[None]:
    token = CURRENT.set(transaction)
    try:
        yield
    finally:
        CURRENT.reset(token)


@contextmanager
def _joined(transaction: "Transaction") -> Iterator["Transaction"]:
    """Half of a block's work must not be committed, even if its exception is caught."""
    try:
        yield transaction
    except BaseException as error:
        with suppress(Forked):
            transaction.set_rollback_only(f"a block raised {type(error).__name__}")
        raise


@contextmanager
def block(begin: Callable[[], _Initiator[None]], join: bool) -> Iterator["Transaction"]:
    if join and (current := CURRENT.get()):
        with _joined(current):
            yield current
        return
    # An interruption, such as `KeyboardInterrupt`, rolls it back without waiting for that.
    with closing(begin()) as initiator:
        try:
            with scope(initiator.transaction):
                yield initiator.transaction
        except Exception:
            with suppress(Error):
                initiator.rollback()
            raise
        initiator.commit()


@asynccontextmanager
async def async_block(
    begin: Callable[[], Awaitable[_Initiator[Awaitable[None]]]], join: bool
) -> AsyncIterator["Transaction"]:
    if join and (current := CURRENT.get()):
        with _joined(current):
            yield current
        return
    with closing(await begin()) as initiator:
        try:
            with scope(initiator.transaction):
                yield initiator.transaction
        except Exception:
            with suppress(Error):
                await initiator.rollback()
            raise
        await initiator.commit()
