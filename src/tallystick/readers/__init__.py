"""Reads users' JSON, tables and logs as events. `EventFile` is the entry point.

The data passes through these stages, which `event_file` connects:

- `source`: a file or pipe as bytes, unpacked if it is gzipped.
- `decoding`: bytes to text.
- `formats`: text to records, each of which is one row, line or JSON object. `record` defines them.
- `mapping`: records to validated events.

Before that, `forms` detects which of the formats a file has, and `recognising` picks one of the `presets` for it.

Rules:

- The content decides the format and the encoding, never the file's name.
- Memory does not grow with the file. To look ahead, make another pass over the source, which gives the same bytes.
- Every fault in a file is an `InputError` that names the file and, where known, the line. Raise `Unreadable` for it.
- A guess that the user might disagree with, such as a code page or a skipped title row, is reported as a `Note`.
- The same file and options always give the same events, since that is how a repeated import is noticed.
- Imports point down the order `event_file`, `recognising`, `forms`, `formats`, `mapping` or `decoding`, `source` or
  `presets`, `record`. Nothing here imports the log or the store.
"""

from tallystick.readers.event_file import EventFile

__all__ = ["EventFile"]
