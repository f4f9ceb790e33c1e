"""Canonical JSON against canonicaljson, which checks nothing, and signing and verifying against signedjson."""

import json
from functools import partial

import signedjson.key
import signedjson.sign
from canonicaljson import encode_canonical_json

from benchmarks.harness import compare
from tallystick.schemes import canonical_json, signed_json

ENTITY = "example.org"


def message(number):
    """Shaped like a Matrix room event."""
    return {
        "type": "m.room.message",
        "room_id": "!jEsUZKDJdhlrceRyVU:example.org",
        "sender": f"@user{number}:example.org",
        "origin_server_ts": 1_772_438_400_000 + number,
        "depth": 4711 + number,
        "content": {
            "msgtype": "m.text",
            "body": f'Zoë wrote: "the invoice for March, no. {number}, is on its way"\nThanks!',
            "m.mentions": {"user_ids": ["@zoe:example.org"], "room": False},
        },
        "prev_events": [f"${number:043x}"],
        "auth_events": [f"${number + offset:043x}" for offset in (1, 2, 3)],
        "hashes": {"sha256": f"{number:043x}"},
    }


def power_levels(users):
    return {"ban": 50, "users": {f"@user{number * 7919 % users}:example.org": 50 for number in range(users)}}


def run():
    # Parsed from text, as real documents are, so that no two events share a string.
    checkpoint, event, transaction, wide, very_wide = json.loads(
        json.dumps(
            [
                {"type": "checkpoint", "origin": ENTITY, "size": 184_000, "root": "5e" * 32, "time": 1_772_438_400_000},
                message(1),
                {"origin": ENTITY, "pdus": [message(number) for number in range(50)]},
                power_levels(500),
                power_levels(5000),
            ]
        )
    )
    documents = {"a checkpoint": checkpoint, "an event": event, "50 events": transaction}
    for name, document in {**documents, "an object of 500 keys": wide, "an object of 5,000 keys": very_wide}.items():
        ours, theirs = partial(canonical_json.encode, document), partial(encode_canonical_json, document)
        assert ours() == theirs()
        compare(f"Canonical JSON of {name}", ours, "canonicaljson", theirs, target=1.5)

    key = signed_json.SigningKey("1", bytes(range(32)))
    [their_key] = signedjson.key.read_signing_keys([key.secret_line()])
    trusted, their_public_key = {ENTITY: [key.verify_key]}, signedjson.key.get_verify_key(their_key)
    for name, document in documents.items():
        # signedjson signs in place. It gets one copy, made outside the timing.
        ours = partial(signed_json.sign, document, entity=ENTITY, key=key)
        theirs = partial(signedjson.sign.sign_json, dict(document), ENTITY, their_key)
        signed = ours()
        assert signed == theirs()
        compare(f"Sign {name}", ours, "signedjson", theirs, target=1)

        ours = partial(signed_json.verify, signed, entity=ENTITY, keys=trusted)
        theirs = partial(signedjson.sign.verify_signed_json, signed, ENTITY, their_public_key)
        assert ours().content == document
        theirs()
        compare(f"Verify {name}", ours, "signedjson", theirs, target=1)
