"""The plain data that the other layers share: events, times, batches and results.

- `events` defines the attributes of an event, checks them, and converts between the nested and flat forms.
- `texts` gives a number, a UUID or a time the one text that is recorded for it.
- `times` converts between ISO 8601 text and Unix milliseconds.
- `results` has the objects that `Log` and the client return.
- `recorder` is the protocol for code that only records events.
- `unconfirmed` is the line in which the logging handler reports an event, and from which `append` replays it.
- `batches` arranges many events in columns, and `shapes` caches what depends only on their attribute names. Both exist
  for speed.

Rules:
- Nothing here uses a database, the network or a terminal, or starts a process. The client and the verifier load this
  package without the log's engine.
- Times are integer Unix milliseconds, except in `results`, which gives users `datetime` objects.
- A text that `times` accepts must keep its meaning in every later version, since stored indexes derive from it.
- `flatten` and `check_columns` must apply the same checks to values.
- The classes in `results` are public API.
"""
