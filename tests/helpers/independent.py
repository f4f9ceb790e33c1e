"""Format 1 written from docs/format.md alone, sharing no code with the package.

It checks that the page is enough, and it signs the dishonest logs that Tallystick would never write.
"""

import base64
import json
import os
from hashlib import sha256

from nacl.signing import SigningKey

ORIGIN = "example.com/independent"
SIGNER = SigningKey(bytes(32))
_TYPED_KEY = b"\1" + bytes(SIGNER.verify_key)
KEY_ID = sha256(ORIGIN.encode() + b"\n" + _TYPED_KEY).hexdigest()[:8]
KEY = f"{ORIGIN}+{KEY_ID}+{base64.b64encode(_TYPED_KEY).decode()}"


def canonical(value):
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), sort_keys=True)


def escape(text):
    return "".join(f"%{byte:02X}" if byte > 127 or byte == 37 else chr(byte) for byte in text.encode())


def value_digest(value):
    if isinstance(value, str):
        return bytes.fromhex(value.removeprefix("**REDACTED**"))
    return sha256(f"u{value[0]}:{escape(value[1])}".encode()).digest()


def marker(value):
    return "**REDACTED**" + value_digest(value).hex()


def item_hash(values):
    pairs = [sha256(f"u{escape(name)}".encode()).digest() + value_digest(value) for name, value in values.items()]
    return sha256(b"d" + b"".join(sorted(pairs))).hexdigest()


def root(leaves):
    if len(leaves) <= 1:
        return sha256(b"\0" + canonical(leaves[0]).encode() if leaves else b"").digest()
    half = 1 << (len(leaves) - 1).bit_length() - 1
    return sha256(b"\1" + root(leaves[:half]) + root(leaves[half:])).digest()


def sign(statement):
    signature = base64.b64encode(SIGNER.sign(canonical(statement).encode()).signature).decode().rstrip("=")
    return {**statement, "signatures": {ORIGIN: {f"ed25519:{KEY_ID}": signature}}}


def entry(texts, **leaf):
    values = {name: [os.urandom(16).hex(), text] for name, text in texts.items()}
    return {"leaf": {"kind": "event", "tenant": 0, "received": 1, "item": item_hash(values), **leaf}, "values": values}


def erasure(ranges, **leaf):
    erases = ranges if isinstance(ranges, str) else canonical([{"attributes": a, "seq": s} for a, s in ranges])
    return entry({"reason": "r", "by": "b", "erases": erases}, kind="erasure", **leaf)


def export(entries, **checkpoint):
    for index, line in enumerate(entries):
        seq = sum(earlier["leaf"]["tenant"] == line["leaf"]["tenant"] for earlier in entries[:index])
        line["leaf"] = {"v": 1, "index": index, "id": f"{index:032x}", "seq": seq, **line["leaf"]}
    head = {"type": "tallystick/checkpoint/1", "origin": ORIGIN, "size": len(entries), "time": 9}
    head["root"] = root([line["leaf"] for line in entries]).hex()
    return [{"format": "tallystick/export/1", "checkpoint": sign(head | checkpoint)}, *entries]
