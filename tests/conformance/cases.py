"""One set of honest and altered files, on which the Python verifier, the reference verifier and the browser's must agree.

Each case but the random ones also says what the verdict must be, so that they cannot all be wrong together.
"""

import copy
import json

from tallystick.evidence import merkle
from tests.conformance import signatures
from tests.conformance.bytewise import mutations, spellings, truncations
from tests.conformance.periods import periods
from tests.conformance.rotations import THIRD, rotated_twice, rotations
from tests.conformance.samples import (
    AWKWARD,
    SALT,
    UNCHECKED,
    VERIFIED,
    Signed,
    blank,
    case,
    drop,
    entry,
    event,
    failed,
    fixed_erasure,
    kinds,
    sample,
    text_of,
)
from tests.conformance.witnessed import cosignatures, earlier_notes
from tests.helpers import independent
from tests.helpers.independent import KEY, KEY_ID, ORIGIN, item_hash, marker, sign


def honest():
    log = sample()
    yield case("empty log", Signed([]).export(), VERIFIED, Signed([]).checkpoint())
    yield case("no values at all", Signed([entry({})]).export(), VERIFIED)
    for index in range(log.size):
        yield case(f"proof of {index}", log.proof(index), VERIFIED)
    yield case("withheld value", [blank(log.proof()[0], "action")], VERIFIED)
    yield case("withheld item", [drop(log.proof()[0])], VERIFIED)
    for kind, make, *_ in kinds():
        text = text_of(make())
        yield case(kind, text, VERIFIED, key=f" {KEY}\r\n")
        yield case(f"{kind}, spaced and escaped", "\n".join(map(json.dumps, make())), VERIFIED)
        for ending in ("\r\n", "\r", " \t\n\n", "\n\x1c\x85\xa0\u2028\n"):
            for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
                saved = ("\ufeff" + ending + text.replace("\n", ending)).encode(encoding)
                yield case(f"{kind}, {encoding}, {ending!r}", saved, VERIFIED)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        proof, since = (
            json.dumps(each, indent=2).replace("\n", "\r\n") for each in (log.proof(3, 3)[0], log.checkpoint(3))
        )
        yield case(f"indented, {encoding}", proof.encode(encoding), VERIFIED, since.encode(encoding))
    # Characters that straddle the reader's 64 KiB chunks.
    long = text_of(Signed([entry({"action": "😀" * 17_000}), event()]).export())
    for shift in range(4):
        yield case(f"long value {shift}", " " * shift + long, VERIFIED)
        yield case(f"long value {shift}, utf-16", (" " * shift + long).encode("utf-16"), VERIFIED)


def earlier_checkpoints():
    log = sample()
    fork = Signed([event("globex") for _ in range(9)])
    for size in range(log.size + 1):
        for kind, lines in (("export", log.export()), ("group", log.group(size)), ("proof", log.proof(2, size))):
            yield case(f"{kind} since {size}", lines, VERIFIED, log.checkpoint(size))
            yield case(f"{kind} since a fork at {size}", lines, failed() if size else VERIFIED, fork.checkpoint(size))
    for kind, make, *_ in kinds():
        yield case(f"{kind} rolled back", make(), failed(8), fork.checkpoint())
        yield case(f"{kind} since a false empty tree", make(), failed(), independent.export([], root="0" * 64)[0])
        yield case(
            f"{kind} without a consistency proof",
            make(),
            VERIFIED if kind == "export" else UNCHECKED,
            log.checkpoint(3),
        )
        yield case(f"{kind} since itself", make(), VERIFIED, make())
    yield case("consistency proof from another size", log.group(2), UNCHECKED, log.checkpoint(3))
    for size in (3, 4):
        proof, hashes = log.proof(2, size)[0], log.consistency(size)["proof"]
        for wrong in ([], hashes[:-1], hashes + hashes[:1]):
            lines = proof | {"consistency": {"size": size, "proof": wrong}}
            yield case(f"consistency proof of {len(wrong)} from {size}", lines, failed(), log.checkpoint(size))
    yield case("altered since", log.export(), failed(), log.checkpoint(3) | {"time": 1})
    for since in ("", "null", "[]", "{", '{"size":3}', '{"format":"x"}', '{"format":"x","checkpoint":3}'):
        yield case(f"since {since!r}", log.export(), UNCHECKED, since)


def edits():
    def value(name, replace):
        return lambda line: line["values"].update({name: replace(line["values"].get(name))})

    changes = {
        "text": value("action", lambda old: [old[0], "x"]),
        "salt": value("action", lambda old: [SALT, old[1]]),
        "added": value("fields.new", lambda _: [SALT, ""]),
        "added __proto__": value("__proto__", lambda _: [SALT, "x"]),
        "removed": lambda line: line["values"].pop("actor.id"),
        "text moved into the salt": value("created", lambda old: [f"{old[0]}:2026-03-02T08", "00:00Z"]),
        "salt and text as one": value("action", ":".join),
        "empty marker": value("fields.new", lambda _: ""),
        "multihash marker": value("action", lambda old: marker(old).replace("D**", "D**1220")),
        "upper-case marker": value("action", lambda old: marker(old).upper()),
        "marker and newline": value("action", lambda old: marker(old) + "\n"),
    }
    malformed = {
        "extra member": lambda line: line.update(note="approved"),
        "__proto__ member": lambda line: line.update(__proto__={}),
        "__proto__ in leaf": lambda line: line["leaf"].update(__proto__=None),
        "toString in leaf": lambda line: line["leaf"].update(toString=1),
        "no values": lambda line: line.pop("values"),
        "no seq": lambda line: line["leaf"].pop("seq"),
        "values as a list": lambda line: line.update(values=[]),
        "three parts": value("action", lambda old: [*old, ""]),
        "null value": value("fields.new", lambda _: None),
        "v true": lambda line: line["leaf"].update(v=True),
        "id and newline": lambda line: line["leaf"].update(id=line["leaf"]["id"] + "\n"),
        "received in the year 10000": lambda line: line["leaf"].update(received=253402300800000),
        "negative tenant": lambda line: line["leaf"].update(tenant=-1),
    }
    for kind, make, place, position in kinds():
        for name, edit in (changes | malformed).items():
            edit((lines := make())[place])
            yield case(f"{kind}: {name}", lines, failed(2 if name in changes else position))
        (lines := make())[place]["leaf"]["id"] = "f" * 32
        yield case(f"{kind}: leaf", lines, failed(None if kind == "export" else 2))
        yield case(f"{kind}: a line too many", [*make(), make()[-1]], failed({"export": 8, "group": 7}.get(kind)))
    for name, edit, in_export, in_group in (
        ("blanked", lambda lines, at: blank(lines[at], "action"), 2, 2),
        ("dropped", lambda lines, at: lines[at].update(values=None), 2, 2),
        ("left out", lambda lines, at: lines.pop(at), 2, 4),
        ("swapped", lambda lines, at: lines.insert(at, lines.pop(at + 1)), 2, 4),
        ("last left out", lambda lines, _: lines.pop(), 7, None),
        ("value back", lambda lines, _: lines[1].update(values=event()["values"]), 0, 0),
    ):
        for (kind, make, place, _), index in zip(kinds(), (in_export, in_group), strict=False):
            edit(lines := make(), place)
            yield case(f"{kind}: {name}", lines, failed(index))
    for name, edit in (("short", list.pop), ("reversed", list.reverse), ("long", lambda path: path.append(path[0]))):
        edit((lines := sample().proof())[0]["proof"])
        yield case(f"{name} inclusion proof", lines, failed(2))
    (lines := sample().proof())[0]["leaf"]["index"] = 2**32 + 2
    yield case("index beyond the tree", lines, failed(2**32 + 2))


def dishonest_logs():
    """Logs that are properly signed and break a rule, which only the key holder could make."""

    def erasing(ranges, tenant=1):
        return fixed_erasure(ranges, tenant=tenant)

    loose = entry({"action": "a"})
    loose["values"]["action"][0] = "A" * 32
    loose["leaf"]["item"] = item_hash(loose["values"])
    gone = blank(event(), "actor.id")
    logs = {
        "gap in seq": ([event(), event(seq=2)], failed(1)),
        "clock turned back": ([event(received=5), event(received=4)], failed(1)),
        "group in tenant 0": ([event(tenant=0)], failed(0)),
        "tenant without a group": ([entry({"action": "a"}, tenant=1)], failed(0)),
        "two groups in a tenant": ([event(), event("globex", tenant=1)], failed(1)),
        "two tenants of a group": ([event(), event(tenant=3)], failed(1)),
        "loose salt": ([loose], failed(0)),
        "marker for a name": ([entry({"**REDACTED**x": "a"})], failed(0)),
        "erased twice": ([gone, erasing([(["actor.id"], [0, 0])] * 2)], VERIFIED),
        "erased by another tenant": (
            [gone, blank(event("globex"), "actor.id"), erasing([(["actor.id"], [0, 0])], 2)],
            failed(0),
        ),
        "first of two unexplained": ([event(), blank(event("globex"), "action"), gone], failed(1)),
        "another name erased": ([gone, erasing([(["source_ip"], [0, 0])])], failed(0)),
        "blank but dropped": ([gone, erasing([(None, [0, 0])])], failed(0)),
        "dropped but only blanked": ([drop(event()), erasing([(["actor.id"], [0, 0])])], failed(0)),
        "erasure in a dropped range": ([drop(event()), erasing([]), erasing([(None, [0, 1])])], VERIFIED),
        "reason erased": ([blank(erasing([]), "reason"), erasing([(["reason"], [0, 0])])], VERIFIED),
        "erases erased": ([blank(erasing([]), "erases"), erasing([(["erases"], [0, 0])])], failed(0)),
        "erasure dropped": ([drop(erasing([]))], failed(0)),
        "erases itself": ([event(), erasing([([], [0, 1])])], failed(1)),
        "range backwards": ([event(), event(), erasing([([], [1, 0])])], failed(2)),
        "__proto__ erased": (
            [blank(entry(AWKWARD), "__proto__", ""), erasing([(["", "__proto__"], [0, 0])], 0)],
            VERIFIED,
        ),
        "empty name back": ([entry(AWKWARD), erasing([([""], [0, 0])], 0)], failed(0)),
    }
    for text in ("", "{}", " []", '[{"seq":[0,0]}]', '[{"seq":[0,0],"attributes":[]}]', '[{"attributes":[],"seq":[0,0.0]}]', '[{"attributes":[],"seq":[-0,0]}]', '[{"attributes":["\\ud800"],"seq":[0,0]}]'):  # fmt: skip
        logs[f"erases {text}"] = ([event(), erasing(text)], failed(1))
    for name, (entries, expected) in logs.items():
        yield case(name, Signed(copy.deepcopy(entries)).export(), expected)
    for claims, index in (({"count": 4}, None), ({"tenant": 2}, 0), ({"group": "x"}, 0), ({"size": 7}, None), ({"root": "0" * 64}, None), ({"type": "tallystick/checkpoint/1"}, None)):  # fmt: skip
        yield case(f"statement with {claims}", sample().group(**claims), failed(index))
    header, *own = Signed([event(seq=1), event(seq=0)]).group()
    yield case("seq against index", [header, *own[::-1]], failed(0))
    # The last leaf of a tree too large for 32-bit arithmetic.
    (line,) = Signed([event(index=2**52)]).entries
    root = merkle.hash_children(bytes(32), independent.root([line["leaf"]])).hex()
    header = independent.export([], size=2**52 + 1, root=root)[0]
    yield case("huge tree", header | line | {"format": "tallystick/proof/1", "proof": ["0" * 64]}, VERIFIED)


def statements():
    def exported(checkpoint):
        return {"format": "tallystick/export/1", "checkpoint": checkpoint}

    def nested(depth):
        return [nested(depth - 1)] if depth else 0

    head = Signed([]).checkpoint()
    content = {name: value for name, value in head.items() if name != "signatures"}
    (own,) = head["signatures"].values()
    (signature,) = own.values()
    heads = {
        "keys above U+FFFF": (
            sign(content | {"😀": 1, "\uff5e": [True, None], "😀a": -1, "10": 1, "9": "\x1f\x7f/"}),
            VERIFIED,
        ),
        "signed __proto__": (sign(content | {"__proto__": {"size": 9}}), VERIFIED),
        "added __proto__": (head | {"__proto__": {"size": 9}}, failed()),
        "unsigned and others": (
            head | {"unsigned": {"a": 1}, "signatures": {"other": 1, ORIGIN: own | {"x": 1}}},
            VERIFIED,
        ),
        "nested to the limit": (sign(content | {"deep": nested(126)}), VERIFIED),
        "nested too deep": (sign(content | {"deep": nested(127)}), UNCHECKED),
        "64 signatures": (head | {"signatures": {ORIGIN: own | dict.fromkeys(map(str, range(63)))}}, VERIFIED),
        "65 signatures": (head | {"signatures": {ORIGIN: own | dict.fromkeys(map(str, range(64)))}}, failed()),
        "no signatures": (content, failed()),
        "a list of signatures": (head | {"signatures": {ORIGIN: [signature]}}, failed()),
        "altered": (head | {"time": 10}, failed()),
        "another origin": (sign(content | {"origin": "example.com/other"}), failed()),
        "another type": (sign(content | {"type": "tallystick/group/1"}), failed()),
        "size as text": (sign(content | {"size": "0"}), failed()),
        "no checkpoint": (None, failed()),
    }
    for name, written, expected in (
        ("padded", signature + "==", VERIFIED),
        ("spare bits", signature[:-1] + chr(ord(signature[-1]) + 1), VERIFIED),
        ("half padded", signature + "=", failed()),
        ("spaced", f" {signature}", failed()),
        ("listed", [signature], failed()),
    ):
        heads[f"{name} signature"] = (head | {"signatures": {ORIGIN: {f"ed25519:{KEY_ID}": written}}}, expected)
    for name, (checkpoint, expected) in heads.items():
        yield case(name, exported(checkpoint), expected)
    for name, key, checkpoint, is_valid in signatures.degenerate(content):
        yield case(name, exported(checkpoint), VERIFIED if is_valid else failed(), key=key)
    yield case("another key", exported(head), failed(), key=signatures.key_line(b"\x58" + b"\x66" * 31))
    bad_origins = [signatures.key_line(bytes(32), origin) for origin in ("a b", "a\u200b", "a" * 256)]
    for key in (
        "",
        "x",
        f"PRIVATE+KEY+{KEY}",
        "x" + KEY,
        KEY[:-1],
        KEY + "=",
        f"{KEY}\n{KEY}",
        "\ufeff" + KEY,
        *bad_origins,
    ):
        yield case(f"key {key!a}", exported(head), UNCHECKED, key=key)


def borrowed_handovers():
    """Checkpoints that carry handovers later than themselves.

    If those were accepted, whoever has a retired key could pass any small tree to somebody who trusts only a later key.
    """
    rotated = rotated_twice()
    for size in range(rotated.size + 1):
        early = Signed(rotated.entries[:size])
        head = rotated.checkpoint(size) | {"unsigned": {"handovers": rotated.handovers}}
        expected = VERIFIED if size > rotated.handovers[-1]["size"] else failed()
        lines = [early.header | {"checkpoint": head}, *early.entries]
        yield case(f"all handovers at {size}", lines, expected, key=str(THIRD.public))
        yield case(f"all handovers in an earlier checkpoint at {size}", rotated.export(), expected, head)


FAMILIES = [
    periods,
    honest,
    earlier_checkpoints,
    edits,
    dishonest_logs,
    spellings,
    truncations,
    statements,
    rotations,
    borrowed_handovers,
    earlier_notes,
    cosignatures,
    mutations,
]
