"""The protocol does no I/O. It is written as generators that yield these steps, and a client carries them out."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import httpx

T = TypeVar("T")


class Sink(Protocol):
    """Takes the body of a 200 answer as it arrives."""

    @property
    def is_untouched(self) -> bool: ...

    def write(self, chunk: bytes) -> None: ...


@dataclass(frozen=True)
class Exchange:
    """Sign and send this. The generator gets the `httpx.Response`, or the `httpx.RequestError`, as a value."""

    method: str
    url: httpx.URL
    headers: dict[str, str]
    body: bytes | None
    sink: Sink | None


@dataclass(frozen=True)
class Pause:
    seconds: float


@dataclass(frozen=True)
class Done:
    result: Any


Outcome = httpx.Response | httpx.RequestError
Steps = Generator[Exchange | Pause, Any, T]


def advance(steps: Steps[Any], outcome: Outcome | None) -> Exchange | Pause | Done:
    try:
        return steps.send(outcome)
    except StopIteration as end:
        return Done(end.value)
