"""The cases with signed notes: as the earlier checkpoint, and as a witness cosigned them."""

import json
import random
from base64 import b64decode, b64encode

from nacl.signing import SigningKey

from tallystick.evidence.cosignatures import Cosigner
from tests.conformance.rotations import FIRST, SECOND, STRANGER, THIRD, rotated_twice
from tests.conformance.samples import UNCHECKED, VERIFIED, Signed, blank, case, event, failed, kinds, sample
from tests.helpers.independent import KEY, ORIGIN
from tests.helpers.witnesses import published_as

AUDITOR, CUSTOMER = Cosigner("auditor.example.com/ü", b"a" * 32), Cosigner("customer.example.com", b"c" * 32)
FOREIGN = "— other AAAAAAA=\n"


def text_at(log, size):
    return f"{ORIGIN}\n{size}\n{b64encode(bytes.fromhex(log.checkpoint(size)['root'])).decode()}\n"


def line(name, key_id, payload):
    return f"— {name} {b64encode(key_id + payload).decode()}\n"


def signature(text, signer=FIRST):
    signed = SigningKey(signer.signing_key.seed).sign(text.encode())
    return line(ORIGIN, bytes.fromhex(signer.signing_key.version), signed.signature)


def cosignature(text, witness=AUDITOR, seconds=1_800_000_000):
    signed = witness._key.sign(f"cosignature/v1\ntime {seconds}\n{text}".encode())
    return line(witness.public.name, witness.public.key_id, seconds.to_bytes(8) + signed.signature)


def note(text, signer=FIRST):
    return f"{text}\n{signature(text, signer)}"


def cosigned(log, size, witness=AUDITOR, signer=FIRST):
    text = text_at(log, size)
    proof = log.consistency(size)["proof"] if size else []
    return {"note": note(text, signer) + cosignature(text, witness), "proof": proof}


def carrying(lines, *witnessed):
    return [lines[0] | {"witnessed": list(witnessed)}, *lines[1:]]


def fork():
    return Signed([event("globex") for _ in range(9)])


def malformed_notes(text):
    """Each is signed by the log and the auditor, so that nothing but its form is wrong."""

    def signed(text):
        return note(text) + cosignature(text)

    origin, size, root = text.split()
    for wrong in ("0" + size, str(2**63), "9" * 20):
        yield signed(f"{origin}\n{wrong}\n{root}\n")
    for wrong in (root[:-1], root[:-2] + chr(ord(root[-2]) + 1) + "=", root[4:], root + "\n\nmore", root + "\na\tb"):
        yield signed(f"{origin}\n{size}\n{wrong}\n")
    yield signed(f"{origin}\n{size}\n")
    yield signed(text + "é" * 2048 + "\n")
    for more in ("- a AAAAAAA=", "— a AAAAAA==", "— a+b AAAAAAA=", "— a\xa0b AAAAAAA=", "— a AAAAAAB=", "—  AAAAAAA="):
        yield f"{signed(text)}{more}\n"
    yield signed(text) + FOREIGN * 99
    yield signed(text) + line("é" * 40_000, b"1234", bytes(40_000))
    yield signed(text).replace("\n\n", "\n")


def earlier_notes():
    log, rotated = sample(), rotated_twice()
    for size in range(log.size + 1):
        for kind, lines in (("export", log.export()), ("group", log.group(size)), ("proof", log.proof(2, size))):
            yield case(f"{kind} since a note at {size}", lines, VERIFIED, note(text_at(log, size)))
            forked = note(text_at(fork(), size))
            yield case(f"{kind} since a forked note at {size}", lines, failed() if size else VERIFIED, forked)
    for size in range(rotated.size + 1):
        for signer in (FIRST, SECOND, THIRD):
            expected = VERIFIED if signer is (FIRST, SECOND, THIRD)[size // 2] else failed()
            yield case(f"rotated note at {size}", rotated.export(), expected, note(text_at(rotated, size), signer))
    text = text_at(log, 3)
    good = note(text)
    notes = {
        "with CRLF in UTF-16": (good.replace("\n", "\r\n").encode("utf-16"), VERIFIED),
        "with a mark and no last newline": (good.rstrip().encode("utf-8-sig"), VERIFIED),
        "indented and spaced": ("\n\n" + good.replace("\n\n", "\n\n\n").replace("\n", " \n\t"), VERIFIED),
        "with more text": (note(text + "more\u2028\x7f\xa0\n"), VERIFIED),
        "with 100 signatures": (good + FOREIGN * 99, VERIFIED),
        "signed twice": (good + signature(text), VERIFIED),
        "signed once more, wrongly": (good + signature(text + "x\n"), failed()),
        "with a short signature": (good + line(ORIGIN, bytes.fromhex(FIRST.signing_key.version), b"x"), failed()),
        "altered": (good.replace("\n3\n", "\n4\n"), failed()),
        "by a stranger": (note(text, STRANGER), failed()),
        "of another log": (note("x" + text), failed()),
        "of a larger log": (note(text_at(fork(), 9)), failed(8)),
        "of the largest log": (note(text.replace("\n3\n", f"\n{2**63 - 1}\n")), failed(8)),
        "not in UTF-8": (good.encode("cp1252"), UNCHECKED),
        "cut short in UTF-16": (good.encode("utf-16")[:-1], UNCHECKED),
        "as a JSON string": (json.dumps(good), UNCHECKED),
    }
    for name, (since, expected) in notes.items():
        yield case(f"note {name}", log.export(), expected, since)
    for number, since in enumerate(malformed_notes(text)):
        yield case(f"malformed note {number}", log.export(), UNCHECKED, since)
    yield case("note without a consistency proof", log.group(), UNCHECKED, good)


def cosignatures():
    log, rotated, auditor, customer = sample(), rotated_twice(), str(AUDITOR.public), str(CUSTOMER.public)

    def requiring(name, lines, expected, *witnesses):
        return case(name, lines, expected, witnesses=witnesses or (auditor,))

    for kind, make, *_ in kinds():
        for size in range(log.size + 1):
            expected = VERIFIED if size > 2 * (kind == "proof") else UNCHECKED
            yield requiring(f"{kind} cosigned at {size}", carrying(make(), cosigned(log, size)), expected)
        both = carrying(make(), cosigned(log, 7, CUSTOMER), cosigned(log, 3))
        yield case(f"{kind}: none required", both, VERIFIED)
        yield requiring(f"{kind}: two witnesses", both, VERIFIED, auditor, f" {customer}\r\n", auditor)
        yield requiring(f"{kind}: none carried", make(), UNCHECKED)
        yield requiring(f"{kind}: rolled back", carrying(make(), cosigned(fork(), 9)), failed(8))
        for wrong in (None, {}, [None], [{"note": "x"}], [{"note": 1, "proof": []}], [{"note": "", "proof": ["0"]}], [{"note": "", "proof": [], "size": 1}], [{"note": "", "proof": []}] * 33):  # fmt: skip
            yield case(f"{kind}: witnessed {wrong}", [make()[0] | {"witnessed": wrong}, *make()[1:]], failed())
        yield case(f"{kind}: only the shape counts", carrying(make(), *[{"note": "", "proof": []}] * 32), VERIFIED)
    yield requiring("empty log", carrying(Signed([]).export(), cosigned(log, 0)), VERIFIED)
    for signer, expected in ((FIRST, failed()), (SECOND, VERIFIED), (THIRD, failed())):
        yield requiring("rotated", carrying(rotated.export(), cosigned(rotated, 3, signer=signer)), expected)

    good, text = cosigned(log, 3), text_at(log, 3)
    notes = {
        "altered": (good["note"].replace("\n3\n", "\n4\n"), failed()),
        "not signed by the log": (f"{text}\n{cosignature(text)}", failed()),
        "not cosigned": (note(text), UNCHECKED),
        "cosigned twice": (good["note"] + cosignature(text, seconds=5), VERIFIED),
        "cosigned once more, wrongly": (good["note"] + cosignature(text + "x\n"), failed()),
        "with a short cosignature": (note(text) + line(AUDITOR.public.name, AUDITOR.public.key_id, b"x"), failed()),
        "with no last newline": (good["note"][:-1], failed()),
        "with CRLF": (good["note"].replace("\n", "\r\n"), failed()),
    }
    for seconds in (0, 1, 253402300799, 253402300800, 2**64 - 1):
        expected = VERIFIED if 0 < seconds < 253402300800 else failed()
        notes[f"cosigned at {seconds}"] = (note(text) + cosignature(text, seconds=seconds), expected)
    notes |= {f"malformed {number}": (wrong, failed()) for number, wrong in enumerate(malformed_notes(text))}
    for name, (written, expected) in notes.items():
        yield requiring(f"note {name}", carrying(log.export(), good | {"note": written}), expected)
    for name, *witnessed in (
        ("consistency proof reversed", good | {"proof": good["proof"][::-1]}),
        ("consistency proof left out", good | {"proof": []}),
        ("consistency proof from nothing", cosigned(log, 0) | {"proof": good["proof"]}),
        ("consistency proof from the same size", cosigned(log, 8) | {"proof": good["proof"][:1]}),
        ("a fork", cosigned(fork(), 3)),
        ("a fork of the same size", cosigned(fork(), 8) | {"proof": []}),
        ("two by one witness", good, cosigned(log, 4)),
        ("another's is malformed", good, good | {"note": "text"}),
    ):
        yield requiring(name, carrying(log.export(), *witnessed), failed())
    yield requiring("one of two", carrying(log.export(), good), UNCHECKED, auditor, customer)
    yield requiring(
        "wrong goes before absent", carrying(log.export(), cosigned(fork(), 3)), failed(), customer, auditor
    )
    blank((lines := log.export())[3], "action")
    yield requiring("an edit goes before absent", lines, failed(2))
    for key in ("", KEY, "x" + auditor, auditor[:-1], AUDITOR.secret_line()):
        yield requiring("no witness's key", carrying(log.export(), good), UNCHECKED, key)
    plain = published_as(1, AUDITOR.public)
    yield requiring("a key of type 1", carrying(log.export(), good), VERIFIED, plain)
    yield requiring("a key in both types", carrying(log.export(), good), VERIFIED, plain, auditor)
    yield requiring("a key of type 1, and a fork", carrying(log.export(), cosigned(fork(), 3)), failed(), plain)
    mixed = "+".join([*auditor.split("+")[:2], plain.split("+", 2)[2]])
    for key in (mixed, published_as(2, AUDITOR.public), published_as(6, AUDITOR.public)):
        yield requiring("a key of the wrong type or id", carrying(log.export(), good), UNCHECKED, key)
    under_plain_id = line(
        AUDITOR.public.name, bytes.fromhex(plain.split("+")[1]), b64decode(cosignature(text).split()[2])[4:]
    )
    misnamed = carrying(log.export(), good | {"note": note(text) + under_plain_id})
    yield requiring("cosigned under the id of type 1", misnamed, UNCHECKED, plain)
    for signer in (FIRST, THIRD):
        itself = Cosigner(ORIGIN, signer.signing_key.seed)
        by_itself = carrying(rotated.export(), cosigned(rotated, 3, itself, SECOND))
        for type_byte in (1, 4):
            yield requiring("cosigned by the log", by_itself, UNCHECKED, published_as(type_byte, itself.public))
    yield case("a witness's key for the log's", log.export(), UNCHECKED, key=auditor)

    chance = random.Random(1)
    for number in range(60):
        place = chance.randrange(len(good["note"]))
        new = chance.choice(["", "\n", " ", "+", "=", "A", "0", "\x85", "\r"])
        written = good["note"][:place] + new + good["note"][place + chance.randrange(2) :]
        yield requiring(f"mutation {number}", carrying(log.proof(), good | {"note": written}), None)
        yield case(f"mutation {number} as the earlier checkpoint", log.proof(2, 3), None, written)
