"""The cases that are about a file's bytes: how its JSON is spelled, where it ends, and random damage."""

import codecs
import copy
import json
import random

from tests.conformance.rotations import rotated_twice
from tests.conformance.samples import SALT, UNCHECKED, VERIFIED, as_bytes, case, failed, kinds, sample, text_of


def spellings():
    for kind, make, place, position in kinds():
        # The first line is read as canonical JSON reads it, and is no evidence at all if it cannot be.
        refused = UNCHECKED if kind == "proof" else failed(position)

        def spelled(old, new, make=make, place=place):
            lines = [as_bytes(line) for line in make()]
            assert as_bytes(old) in lines[place]
            lines[place] = lines[place].replace(as_bytes(old), as_bytes(new))
            return b"".join(lines)

        for number in ("1.0", "1e0", "10E-1", "0.001e+3"):
            yield case(f"{kind}: {number}", spelled('"v":1', f'"v":{number}'), VERIFIED if kind == "proof" else refused)
        for number in ("1.5", "1.000000000000000005", "1e-400", "1e400", "9007199254740992", "9" * 700, "01", "+1", "1.", "NaN", "0e" + "9" * 30):  # fmt: skip
            yield case(f"{kind}: {number[:24]}", spelled('"received":1', f'"received":{number}'), refused)
        for twice in ('"action"', '"\\u0061ction"'):
            yield case(
                f"{kind}: {twice} twice", spelled('"values":{', f'"values":{{{twice}:["{SALT}","forged"],'), refused
            )
        yield case(f"{kind}: v twice", spelled('"v":1', '"v":1,"v":1'), refused)
        yield case(f"{kind}: escaped letters", spelled("user.login", "\\u0075ser\\u002Elogin"), VERIFIED)
        for text in ("\\ud800", "\\udc00\\ud800", "\ud800", b"\xff", b"\xc0\xaf", "\t", "\\x41", "\\u00g0"):
            yield case(f"{kind}: {text!a} in text", spelled("user.login", text), refused)
        for tail in (",", "\xa0", "\f", "\ufeff", "{}"):
            yield case(f"{kind}: {tail!a} at the end", spelled("\n", tail + "\n"), refused)
        yield case(f"{kind}: deep", spelled('"v":1', '"v":' + "[" * 20_000), refused)
    text = text_of(sample().export())
    yield case("minus zero", text.replace('"index":0', '"index":-0'), VERIFIED)
    # Lenient decoders turn each of these into the U+FFFD that was signed.
    yield case("bad byte for U+FFFD", text.encode().replace("\ufffd".encode(), b"\xff"), failed(3))
    yield case("surrogate for U+FFFD", text.replace("\ufffd", "\\ud800"), failed(3))
    yield case(
        "UTF-16 surrogate for U+FFFD", text.replace("\ufffd", "\ud800").encode("utf-16", "surrogatepass"), failed(3)
    )
    yield case("a line of U+FEFF", text + "\ufeff\n", failed(8))
    yield case("indented export", "\n".join(json.dumps(line, indent=1) for line in sample().export()), UNCHECKED)
    for data in ("", "\n", "hello", "[]", "null", '{"format":1}', '{"format":"constructor"}', '{"format":"tallystick/export/2"}', "\ufeff\ufeff" + text, codecs.BOM_UTF16_LE, text.encode("utf-16-le"), text.encode("utf-32")):  # fmt: skip
        yield case(f"no evidence: {data[:32]!a}", data, UNCHECKED)


def truncations():
    for kind, make, *_ in kinds():
        for encoding in ("utf-8", "utf-16"):
            data = text_of(make()).replace("\n", "\r\n").encode(encoding)
            ends = [place for place, byte in enumerate(data) if byte == 13]
            for size in {end + offset for end in (ends[0], ends[len(ends) // 2], ends[-1]) for offset in range(-2, 4)}:
                yield case(f"{kind} in {encoding} cut at {size}", data[:size], None)


def mutations(count=300, seed=1):
    """Random changes, alternately to the bytes and to the structure."""
    chance, log = random.Random(seed), sample()
    files = [log.export(), log.group(3), log.proof(3, 3), rotated_twice().export()]
    oddities = [None, True, 0, 1, 2, -1, 1.0, 2**53, "", "event", "key", SALT, "0" * 64, [], {}, [SALT, "x"]]

    def places(holder):
        for step in list(holder) if isinstance(holder, dict) else range(len(holder)):
            yield holder, step
            if isinstance(holder[step], dict | list):
                yield from places(holder[step])

    for number in range(count):
        lines = copy.deepcopy(chance.choice(files))
        if number % 2:
            (holder, step), (other, other_step) = chance.sample(list(places(lines)), 2)
            if chance.random() < 0.25:
                del holder[step]
            else:
                holder[step] = copy.deepcopy(chance.choice([chance.choice(oddities), other[other_step]]))
            data = as_bytes(lines)
        else:
            data = bytearray(text_of(lines).encode(chance.choice(["utf-8", "utf-8", "utf-16"])))
            place = chance.randrange(len(data))
            new = chance.choice([[], [data[place] ^ 1 << chance.randrange(8)], [chance.choice(b' \n\r"\\,:{}[]0.e-')]])
            data[place : place + chance.randrange(2)] = new
        yield case(f"mutation {number} of seed {seed}", bytes(data), None, chance.choice([None, log.checkpoint(3)]))
