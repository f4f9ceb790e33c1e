"""The commands for everyday use of a log.

- `write`: `init`, `append` and `record`. `replay` is `append` for a logging handler's unconfirmed events.
- `search`, `tail`, `erase`, `monitor`, `verify` and `verifier`: the commands of those names.
- `presets`: `preset list` and `preset show`.
- `evidence`: `checkpoint`, `prove` and `export`.
- `demo`: a tour of these commands, on the invented events in `sample`.
- `artifacts` and `table`: helpers that digest attached files and print events as a table.

Rules, besides those of `tallystick.cli`:

- `append` and `record` may create a log, but only once they have found all their input valid.
- `verify FILE` opens no log, and requires the public key from the user, since a file cannot vouch for itself.
- `erase` previews and asks unless --yes is given, and does not report success while the database has copies left.
"""
