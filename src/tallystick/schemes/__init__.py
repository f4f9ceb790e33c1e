"""Five public hashing and signing schemes, each a library that can be used without a log.

- `canonical_json` and `signed_json`: Matrix's canonical JSON, and Ed25519 signatures over it.
- `item_hash` and `object_hash`: the Registers item hash and objecthash, which both survive the redaction of a value.
- `digest_set`: in-toto DigestSets of files, folders and archives.
- `escher`: HTTP requests and URLs signed with Escher or AWS Signature Version 4.
- `event_digest`: the digest with which Retraced acknowledges an event.

The private modules `_json_text` (strict JSON parsing) and `_markers` (redaction markers) serve several schemes. The
pages in docs/schemes/ list where each scheme's published text and its implementations differ, and which we follow.

Rules:

- A module with no leading underscore in its path is public, and so is each name in its `__all__`. tests/public_api.txt
  lists them, and none may be removed or changed incompatibly.
- The bytes that are hashed or signed must not change: other implementations and stored logs depend on them.
- Input that cannot be used raises an `InputError`. Only a check that fails raises a `VerificationError`, and a
  verifying function never reports failure through its return value.
- A scheme imports nothing from the log or any other higher layer, and no database, socket or terminal library. Only
  `escher.httpx` and `escher.requests` load an HTTP client.
"""
