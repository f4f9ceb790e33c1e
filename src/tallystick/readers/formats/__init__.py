"""Parses decoded text into records, each of which is one table row, line or JSON object.

- `json_records`: the entry point for JSON. It finds the records, and flattens each into dotted paths.
- `json_cursor`: steps through JSON text of any length.
- `json_lines`: a fast path for lines that have the structure of an earlier line.
- `tables`: the entry point for CSV and TSV.
- `table_layout`: detects a table's delimiter, header row and quoting.
- `headers`: judges whether a row is a header at all.
- `workbooks`: the entry point for Excel, whose rows it hands to `tables`.
- `retraced_csv`: unpacks the rows of Retraced's CSV export.
- `logs`: access logs, syslog, CEF, logfmt and users' patterns. `text_lines` splits text for it and for `tables`.
- `reshaping`: opens JSON inside a value, and splits a record that holds a list of events.

Rules:

- Values stay text: a JSON number keeps its spelling.
- The text is streamed, and a record much longer than `MAX_RECORD_CHARS` is refused before it is read to its end.
- The fast path must give the same shapes, values and line numbers as the JSON parser.
- These modules may import `mapping`, to judge which list or header has the wanted columns. It never imports them.
"""
