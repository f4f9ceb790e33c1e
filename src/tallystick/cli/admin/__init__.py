"""The commands that operate a log, a server or a witness.

- `serve`: runs the server. `access` has its credentials and viewer links, and `templates` its Retraced templates.
- `keys`: shows and rotates the signing key.
- `holds` and `retention`: legal holds, and how long events are kept.
- `reads`: whether the log records who reads it.
- `backups` and `migrate`: back up, restore, and move to another database.
- `witnessing`: the operator's side of witnessing, which has the log cosigned.
- `witness`: the other side, which runs a witness.

Rules, besides those of `tallystick.cli`:

- `Log` has no public methods for most of this work. Use `open_handle` to change a log, and `open_snapshot` to read one.
- A command that changes a log's settings passes `by`, normally `login_name()`, so that the log records who did it.
- The `witness` commands use only the witness's own folder, and never open a log.
"""
