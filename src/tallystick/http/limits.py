"""The limits that a log's server and a witness both have. docs/server.md states them."""

from dataclasses import dataclass

MAX_HEAD_BYTES = 64 << 10
MAX_BODY_BYTES = 16 << 20
MAX_PIPELINED = 16  # Requests that may wait on one connection behind the one being answered.


@dataclass(frozen=True, kw_only=True)
class HttpLimits:
    """Limits on how long a client may take, and on how much memory all clients together may use."""

    head_seconds: float = 20
    body_seconds: float = 60
    stall_seconds: float = 60  # How long a client may go without reading more of a response.
    drain_seconds: int = 30  # How long running requests get to finish at shutdown.
    requests: int = 4096  # Requests in progress at once.
    buffered_bytes: int = 256 << 20  # The total size of those requests' bodies.
    unsent_bytes: int = 256 << 20  # The total size of large responses that clients have not yet read.
