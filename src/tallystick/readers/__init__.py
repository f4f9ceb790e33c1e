"""Reads users' JSON, CSV and TSV files as events. `EventFile` is the entry point.

The data passes through these stages, which `event_file` connects:

- `source`: a file or pipe as bytes, unpacked if it is gzipped.
- `decoding`: bytes to text.
- `formats`: text to records, each of which is one row or JSON object. `record` defines them.
- `mapping`: records to validated events.

Rules:

- The content decides the format and the encoding, never the file's name.
- Memory does not grow with the file. To look ahead, make another pass over the source, which gives the same bytes.
- Every fault in a file is an `InputError` that names the file and, where known, the line. Raise `Unreadable` for it.
- A guess that the user might disagree with, such as a code page or a skipped title row, is reported as a `Note`.
- Imports point down the order `event_file`, `formats`, `mapping` or `decoding`, `source`, `record`. Nothing here
  imports the log or the store.
"""

from tallystick.readers.event_file import EventFile

__all__ = ["EventFile"]
