"""The line of JSON that reports an event which the logging handler could not confirm, and from which it is replayed."""

import json
from typing import Annotated, Literal

import msgspec

# Every such line starts with these bytes.
PREFIX = b'{"tallystick": "event not confirmed"'


class Unconfirmed(msgspec.Struct, kw_only=True):
    """An event, with the call of `append_many` that records it exactly once, and that may have been made already."""

    tallystick: Literal["event not confirmed"] = "event not confirmed"
    error: str
    on_failure: str | None = None  # How the user's callback failed.
    idempotency_key: Annotated[str, msgspec.Meta(min_length=1)] | None = None  # Version 0.1.0 wrote none.
    position: int = 0  # Its place among the events of that call.
    event: dict[str, str]

    def line(self) -> str:
        """Return one line of ASCII, which no text in the event can break up."""
        members = msgspec.structs.asdict(self)
        return json.dumps({name: value for name, value in members.items() if value is not None}) + "\n"
