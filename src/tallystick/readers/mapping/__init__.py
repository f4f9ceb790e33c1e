"""Turns records into validated events, applying a preset, --map, --set, --date-order and --timezone.

- `converting`: the entry point, which converts a batch of records a column at a time.
- `columns`: decides which attribute each column becomes. `names` matches column names loosely for it.
- `rules`: applies a preset and the expressions of --map, before `columns` places what is left.
- `expressions`: evaluates JMESPath on columns. `interpreter` adapts it to text, and `patterns` limits users' patterns.
- `gaps`: counts what the events lack, for the warnings.
- `spellings`: normalises the few attributes that have a fixed form, such as `crud` and `created`.
- `dates`: converts one file's dates to ISO 8601. `date_spellings` parses a single date for it.

Rules:

- No column overwrites another. A column that names no attribute, or whose attribute is taken, goes under `fields.`.
- Values are kept exactly as written, except for the attributes that `spellings` lists.
- The order of day and month is never guessed. Either a date in the file settles it, or the user must state it.
- Nothing here imports `formats`: all formats arrive as the same `Record`.
"""
