"""The commands for the five public hashing and signing schemes in `tallystick.schemes`.

- `signed_json`: `json`, for Matrix canonical and signed JSON.
- `item`: the Registers item hash and objecthash, with redaction.
- `digest`: in-toto DigestSets.
- `escher`: Escher and AWS SigV4 request signing.
- `event_digest`: Retraced's event digest.
- `files`: helpers that the commands for JSON documents share.

Rules, besides those of `tallystick.cli`:

- These commands never open a log or a data folder.
- A private key or secret is read from a file or the environment, never taken as an argument. An error message must not
  repeat text that may be one.
"""
