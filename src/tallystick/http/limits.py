"""The limits that a log's server and a witness both have. docs/server.md states them."""

from dataclasses import dataclass

MAX_HEAD_BYTES = 64 << 10
MAX_BODY_BYTES = 16 << 20
MAX_PIPELINED = 16  # Requests that wait on one connection.


@dataclass(frozen=True, kw_only=True)
class HttpLimits:
    """Limits on how long a client may take, and on how much all clients together may hold."""

    head_seconds: float = 20
    body_seconds: float = 60
    stall_seconds: float = 60  # For a client to take more of an answer.
    drain_seconds: int = 30
    requests: int = 4096  # Being answered at once.
    buffered_bytes: int = 256 << 20  # In the bodies of those requests.
    unsent_bytes: int = 256 << 20  # In their large answers.
