"""Recorded reads: the setting, and the events that say who read the log. They never contain a query's text."""

from typing import Literal

from msgspec.structs import replace

from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import extending
from tallystick.log.state.handle import Handle
from tallystick.log.state.settings import read_settings

Read = Literal["link", "search", "view", "feed", "export"]


def set_recording(handle: Handle, is_on: bool, *, by: str) -> None:
    """Turn the recording of reads on or off. A change is itself recorded."""
    with extending(handle) as writer:
        if writer.settings.record_reads != is_on:
            event = own_event("reads.on" if is_on else "reads.off", "u", by=by)
            writer.change_settings(replace(writer.settings, record_reads=is_on), event)


def record_read(handle: Handle, read: Read, *, by: str, target: str | None = None, **fields: str | None) -> None:
    """Record a read that is made straight from the data folder, if the log records reads."""
    with handle.store.reading() as view:
        is_on = read_settings(view, handle.keys).record_reads
    if is_on:
        with extending(handle) as writer:
            writer.add_event(own_event(read, "r", by=by, target=target, **fields))
