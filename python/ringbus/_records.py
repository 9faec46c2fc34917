"""Plain records that the extension fills in. It passes their fields by position."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Peer:
    """The endpoint at the other end, as the kernel described it to the supervisor."""

    id: str
    """Its id, to which notices can be sent."""
    uid: int
    gid: int
    pid: int


@dataclass(frozen=True, slots=True)
class Envelope:
    """What a queue knows of a message."""

    id: int
    """Its number. A queue never uses one twice."""
    size: int
    stored: float
    """When it was stored, as `time.time` counts."""
    uid: int
    """The user who enqueued or posted it."""
    tries: int
    """The tries that have failed."""
    failure: str | None
    """Why the last of them did."""
    event: str | None
    """The event as which it was posted."""
    service: str | None
    """The service for which it was enqueued, or whose reply it is."""
    answers: int | None
    """For a kept reply, the id of the call that it answers."""


@dataclass(frozen=True, slots=True)
class QueueStatus:
    """A queue at one moment."""

    name: str
    depth: int
    """The messages that have not been acknowledged, without the dead letters."""
    age: float | None
    """The seconds since the oldest of those was stored."""
    held: int
    dead: int
    size: int
    """The bytes that count towards `max_size`."""
    waiting: int
    """The consumers that wait for a message."""
    refused: int
    dropped: int
    delayed: int
    """The messages among `depth` that are not due yet."""
    uncommitted_enqueues: int
    """The messages that unfinished transactions have enqueued. They are not among `depth`."""
    uncommitted_dequeues: int
    """The messages among `held` that unfinished transactions have acknowledged."""
    write_error: str | None
