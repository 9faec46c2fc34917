"""The exceptions, each of which carries the outcome of the call that it ends."""

import enum
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from ._native import Delivery, Reply, _Body


class Outcome(enum.Enum):
    """What is known of a call that has ended in an error."""

    NOT_STARTED = "not started"
    """No service started it, and none ever will. It is safe to try again."""
    UNKNOWN = "unknown"
    """A service started it, and may have done all, some or none of the work."""
    ANSWERED = "answered"
    """The service ran it and answered."""


class Error(Exception):
    """The base of this package's exceptions."""

    # The library's name for it, which is the class's own unless it says otherwise.
    _kind: ClassVar[str] = ""

    outcome: Outcome
    """Whether the call that this error ended had been started."""
    delivery: "Delivery | None" = None
    """Whom an event or a notice reached, if it missed someone."""

    def __init__(self, message: str = "", *, outcome: Outcome = Outcome.NOT_STARTED) -> None:
        super().__init__(message)
        self.outcome = outcome

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__ == __name__:
            cls._kind = cls.__dict__.get("_kind", cls.__name__)
            _CLASSES[cls._kind] = cls
            cls.__module__ = "ringbus"

    def __reduce__(self) -> tuple[object, ...]:
        # `multiprocessing` passes exceptions between processes, where a reply cannot follow.
        kept = {key: value for key, value in vars(self).items() if key not in {"reply", "delivery"}}
        return type(self), self.args, kept


Error.__module__ = Outcome.__module__ = "ringbus"
_CLASSES: dict[str, type[Error]] = {}


class Failed(Error):
    """The service has answered with a failure. A handler raises this to give one."""

    reason: str
    code: int
    body: "_Body"
    """What the handler gave. The caller gets it as bytes."""
    reply: "Reply | None" = None
    """For the caller, the whole answer, with its headers and its `json()`."""

    def __init__(self, reason: str = "", body: "_Body" = None, *, code: int = 0) -> None:
        super().__init__(reason, outcome=Outcome.ANSWERED)
        self.reason, self.body, self.code = reason, body, code


class DeadLetter(Failed):
    """Raised for a queued message that can never succeed, to make it a dead letter at once."""

    def __init__(self, reason: str = "") -> None:
        super().__init__(reason)


class Aborted(Error):
    """The handler raised an exception or dropped the call, or a conversation was aborted."""


class CommitFailed(Aborted):
    """A transaction is not known to have committed."""


class RolledBack(CommitFailed):
    """None of the transaction's work takes effect. It is safe to run it again."""


class InDoubt(CommitFailed):
    """The transaction may have committed: a process was lost at the deciding moment."""


class PartlyCommitted(CommitFailed):
    """A resource or its operator has settled a branch against the decision."""


class Unavailable(Error):
    """There is nobody to send it to."""


class NoSupervisor(Unavailable):
    """No supervisor answers on this bus."""


class NoService(Unavailable):
    """No instance offers the service, or the queue is not running."""


class NoClient(Unavailable):
    """No client has this id any more."""


class TimedOut(Error, TimeoutError):
    """A timeout or a deadline has passed."""


class Full(Error):
    """There is no room now, and the timeout was 0."""


class PeerDied(Error):
    """The endpoint at the other end has died or closed."""


class Cancelled(Error):
    """The caller has cancelled the call."""


class Denied(Error):
    """The bus's access rules forbid it."""


class LimitExceeded(Error):
    """It would pass a limit. The message names the setting."""

    _kind = "Limit"


class Invalid(Error, ValueError):
    """An argument is not valid, or the operation is out of place."""


class Closed(Invalid):
    """The endpoint, or the stream, subscription or the like, has been closed."""


class Forked(Invalid):
    """The object belongs to the process from which this one was forked."""


class WrongType(Error, ValueError):
    """The body is not of the type that was asked for."""


class ProtocolError(Error):
    """The other side has broken the protocol, or speaks another version of it."""

    _kind = "Protocol"


class SystemFailure(Error):
    """The operating system has refused something."""

    _kind = "System"


class Stopping(Error):
    """The endpoint has been asked to leave, so a loop that receives or dequeues should end."""


def make(
    kind: str, message: str, outcome: Outcome, reply: "Reply | None", delivery: "Delivery | None"
) -> Error:
    """The exception for one of the library's errors."""
    error = _CLASSES.get(kind, Error)(message)
    error.outcome, error.delivery = outcome, delivery
    if isinstance(error, Failed) and reply is not None:
        error.reply, error.reason = reply, reply.reason or ""
        error.body, error.code = reply.body, reply.code
    return error
