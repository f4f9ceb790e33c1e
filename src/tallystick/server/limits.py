"""The limits of a log's server, beyond those on HTTP. docs/server.md states them."""

from dataclasses import dataclass

from tallystick.http.limits import HttpLimits

MAX_SMALL_BODY_BYTES = 256 << 10  # Of one that holds no events.
MAX_BATCH = 10_000
MAX_PAGE = 1000
MAX_LOGS = 1000


@dataclass(frozen=True, kw_only=True)
class Limits(HttpLimits):
    """The server's limits on time and load."""

    search_seconds: float = 20
    lock_seconds: float = 10  # For the database's write lock.
    queued_events: int = 50_000  # Of one log.
    exports: int = 8
    exports_per_group: int = 2
    searches: int = 1024  # Running or waiting.
    searches_per_group: int = 128
    failures: int = 30  # Failed authentications from one address in a burst,
    failures_per_second: float = 1  # and from then on.
