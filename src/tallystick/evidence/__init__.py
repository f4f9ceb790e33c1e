"""Format 1, as docs/format.md defines it: entries, the Merkle tree, signed checkpoints, and how to verify them.

Read it in this order:

1. `items`, `entries`, `merkle`: how values hash to an item, an item goes into a leaf, and leaves hash to a root.
2. `key_lines`, `keys`, `statements`, `handovers`: the log's keys, what they sign, and key rotation.
3. `erasures`, `rules`: what an erasure entry says, and the cross-entry rules.
4. `documents`, `reading`, `verify`: the layout of exports and proofs, how a file is read, and the verifier itself.
5. `notes`, `cosignatures`, `witnessed`: C2SP signed notes, and the checks of what witnesses cosigned.
6. `periods` and `feeds` check that a period or a feed's page is whole, `pages` a page of search results, and
   `fastpath` many entries at once.
7. `damage` lists what else is wrong, once a verification has failed.

`submissions` and `tiles` (C2SP wire formats) and `results` (conversion to public types) are not used by the verifier.

Rules:

- The package is pure. It opens no file, database or socket and reads no clock; only key generation uses randomness.
- It starts no process. `tallystick.verification` is what shares the work among helper processes.
- Verification raises: VerificationError if the evidence is wrong, and InputError if it cannot be checked. A `Report`
  always means success. A few building blocks, such as `notes.extends`, return a bool or None for their caller to test.
- Trust is an argument. The caller passes the public key, any earlier checkpoint and the witnesses' keys. A key that a
  file names counts only if signed handovers connect it to the caller's key.
- There is one plain path, in `verify`, and it never imports `fastpath`. The fast path gives the same result or
  declines, so only the plain path ever rejects an entry.
"""
