"""The keys and signatures on which implementations of Ed25519 are known to disagree."""

import base64
from hashlib import sha256, sha512
from itertools import count

from nacl.bindings import crypto_core_ed25519_add, crypto_scalarmult_ed25519_base_noclamp

from tests.helpers.independent import ORIGIN, canonical

FIELD = 2**255 - 19
ORDER = 2**252 + 27742317777372353535851937790883648493
IDENTITY = (1).to_bytes(32, "little")
ORDER_8 = bytes.fromhex("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a")


def key_line(point, origin=ORIGIN):
    key_id = sha256(f"{origin}\n\1".encode() + point).hexdigest()[:8]
    return f"{origin}+{key_id}+" + base64.b64encode(b"\1" + point).decode()


def degenerate(content):
    """Yield a name, a key, a signed statement, and whether it is valid. Each satisfies some form of the equation."""
    honest, nonce_point = _times_base(7), _times_base(11)

    def signed(point, *, secret=0, nonce=11, commitment=nonce_point, excess=0, cancels=True):
        # A part of small order drops out of the equation if the challenge is a multiple of 8.
        for time in count():
            statement = content | {"time": time}
            digest = sha512(commitment + point + canonical(statement).encode()).digest()
            challenge = int.from_bytes(digest, "little") % ORDER
            if (challenge % 8 == 0) == cancels:
                break
        response = ((nonce + challenge * secret) % ORDER + excess).to_bytes(32, "little")
        signature = {"ed25519:" + key_line(point).split("+")[1]: base64.b64encode(commitment + response).decode()}
        return key_line(point), statement | {"signatures": {ORIGIN: signature}}

    yield "an ordinary signature", *signed(honest, secret=7), True
    yield "S beyond the order", *signed(honest, secret=7, excess=ORDER), False
    yield "R of small order", *signed(honest, secret=7, nonce=0, commitment=IDENTITY), False
    yield "R of mixed order", *signed(honest, secret=7, commitment=crypto_core_ed25519_add(nonce_point, ORDER_8)), False
    mixed = crypto_core_ed25519_add(honest, ORDER_8)
    yield "key of mixed order", *signed(mixed, secret=7), True
    yield "key of mixed order, cofactored", *signed(mixed, secret=7, cancels=False), False
    point = IDENTITY
    for multiple in range(8):
        yield f"key of small order {multiple}", *signed(point), False
        point = crypto_core_ed25519_add(point, ORDER_8)
    for y in (FIELD, FIELD + 1, 2**255 + 1, 2**255 + FIELD - 1, 2):
        yield f"key that is non-canonical or off the curve: {y:x}", *signed(y.to_bytes(32, "little")), False


def _times_base(scalar):
    return crypto_scalarmult_ed25519_base_noclamp(scalar.to_bytes(32, "little"))
