"""The steps that the protocol's generators yield.

Those generators neither use the network nor sleep. They yield an `Exchange` or a `Pause` for a client to carry out, so
the same code serves `Client` and `AsyncClient`.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import httpx

T = TypeVar("T")


class Sink(Protocol):
    """A destination that receives the body of a 200 answer as it arrives."""

    @property
    def is_untouched(self) -> bool: ...

    def write(self, chunk: bytes) -> None: ...


@dataclass(frozen=True)
class Exchange:
    """A request to sign and send. The generator receives the `httpx.Response`, or the `RequestError` as a value."""

    method: str
    url: httpx.URL
    headers: dict[str, str]
    body: bytes | None
    sink: Sink | None
    wait: float = 0  # Seconds for which the server is asked to hold its answer back. They add to the timeout.


@dataclass(frozen=True)
class Pause:
    """A wait before the next attempt."""

    seconds: float


@dataclass(frozen=True)
class Done:
    """The end of a generator, with the value that it returned."""

    result: Any


Outcome = httpx.Response | httpx.RequestError
Steps = Generator[Exchange | Pause, Any, T]


def advance(steps: Steps[Any], outcome: Outcome | None) -> Exchange | Pause | Done:
    """Resume the generator with the outcome of its last step, and return its next step."""
    try:
        return steps.send(outcome)
    except StopIteration as end:
        return Done(end.value)
