"""Every limit of the server. docs/server.md states them."""

from dataclasses import dataclass

MAX_HEAD_BYTES = 64 << 10
MAX_BODY_BYTES = 16 << 20
MAX_SMALL_BODY_BYTES = 256 << 10  # Of one that holds no events.
MAX_PIPELINED = 16  # Requests that wait on one connection.
MAX_BATCH = 10_000
MAX_PAGE = 1000
MAX_LOGS = 1000


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Those on time and load."""

    head_seconds: float = 20
    body_seconds: float = 60
    stall_seconds: float = 60  # For a client to take more of an answer.
    search_seconds: float = 20
    lock_seconds: float = 10  # For the database's write lock.
    drain_seconds: int = 30
    requests: int = 4096  # Being answered at once,
    buffered_bytes: int = 256 << 20  # and their bodies,
    unsent_bytes: int = 256 << 20  # and their large answers.
    queued_events: int = 50_000  # Of one log.
    exports: int = 8
    exports_per_group: int = 2
    searches: int = 1024  # Running or waiting.
    searches_per_group: int = 128
    failures: int = 30  # Failed authentications from one address in a burst,
    failures_per_second: float = 1  # and from then on.
