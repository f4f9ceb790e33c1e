"""Reads logs that have one record on each line.

- `lines`: the entry point. It recognises the format, and reads lines that follow a user's own pattern.
- `access_log`, `syslog`, `cef` and `logfmt`: each parses one line into names and values.

Rules:

- A line that does not parse is refused, never skipped: it may be an event.
- Parsing takes time in proportion to the line's length.
- A name comes from the line only where the format has keys, and then only if it is spelled like one.
"""
