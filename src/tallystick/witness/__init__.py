"""A C2SP witness: a small server that cosigns a log's checkpoint only if it extends the last one that it cosigned.

A customer or auditor runs it, apart from any log. The log's side of the protocol is `server.witness_client`, and
docs/witnesses.md describes both. Read the modules in this order:

- `judging` decides whether to accept a submitted checkpoint, and what to keep as evidence of a conflict.
- `folder` stores the witness's key and its state for each log, and cosigns.
- `app` has the HTTP routes.

Rules:

- Nothing here imports `log`, `store` or `server`, and `judging` does no I/O.
- A checkpoint is compared and stored under one lock, and is synced to disk before its cosignature is returned. A
  witness that forgot a checkpoint could cosign a fork of it.
- A damaged state file is an error. It never counts as a log of which nothing has been seen.
- Requests need no credential, so a stranger must not be able to create a file, make one grow without limit, or push out
  the evidence of a fork.
- The fields of `Watched`, `Retired` and `Conflict` are the stored format `tallystick/witness/1`.
"""
