"""Streams, which carry a log's feed to other systems. docs/streams.md describes them.

- `sender` is the one delivery loop. Start there.
- `destinations` has a small module for each kind of destination, with its requests, limits and retry rules.
- `batches` turns a page of the feed into what one call carries, and `ocsf` is the other form of an entry.
- `connection` makes the calls, and `addresses` decides where a stream that was added through the API may go.
- `managing` checks a new stream, describes one and tests one, for both the commands and the API.

`log.admin.streams` stores them, and `server.delivering` runs their senders.

Rules:

- The log is the queue. A cursor passes an entry only after the destination has acknowledged it.
- Every attempt reads its entries afresh, so that an erasure reaches those that are still waiting.
- No lock, snapshot or pooled thread is held during a call.
- No message repeats a token, a URL's path or query, or text that a destination sent.
"""
