"""Users' files to events: bytes (`source`), text (`decoding`), records (`json_records`, `tables`), events."""

from tallystick.readers.event_file import EventFile

__all__ = ["EventFile"]
