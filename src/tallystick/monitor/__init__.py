"""The monitor: a customer's continuous check of a log, or of their group in it. docs/monitor.md describes it.

- `checking` has the checks. Start there.
- `erased` remembers what the log's erasures name, and `folder` keeps that and the rest of the state.
- `running` checks once or for ever, and waits for a server that is away.

Rules:

- The server may lie, and may hold the log's key. Nothing counts that is not proven against a signed checkpoint.
- A VerificationError is an alarm, so no honest log may cause one. Each page comes from a snapshot of its own, and is
  judged by the erasures of that snapshot alone.
- No value is stored, nor a hash by which a guess at one could be tested.
- State that cannot be read is an error. The monitor never starts afresh by itself.
- Nothing here imports the log, the store or the server.
"""
