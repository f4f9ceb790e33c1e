"""The limits of a log's server, beyond those on HTTP. docs/server.md states them."""

from dataclasses import dataclass

from tallystick.http.limits import HttpLimits
from tallystick.model.results import MAX_WAIT

MAX_SMALL_BODY_BYTES = 256 << 10  # The limit on a request body that contains no events.
MAX_BATCH = 10_000
MAX_PAGE = 1000
MAX_LOGS = 1000


@dataclass(frozen=True, kw_only=True)
class Limits(HttpLimits):
    """The server's limits on time and load."""

    search_seconds: float = 20
    lock_seconds: float = 10  # How long a write waits for the database's write lock.
    queued_events: int = 50_000  # Events that may wait for a commit, in each log.
    exports: int = 8
    exports_per_group: int = 2
    searches: int = 1024  # Searches that are running or waiting.
    searches_per_group: int = 128
    waits: int = 2048  # Requests that wait for a new entry.
    waits_per_group: int = 128
    wait_seconds: float = MAX_WAIT
    failures: int = 30  # Failed authentications that one address may make in a burst.
    failures_per_second: float = 1  # The rate that is allowed after that burst.
