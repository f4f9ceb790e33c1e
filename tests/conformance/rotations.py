"""The cases in which the log's key was handed over, or is said to have been."""

import copy
from functools import cache

from tallystick.evidence.keys import PrivateKey
from tallystick.schemes import signed_json
from tests.conformance.samples import VERIFIED, Signed, blank, case, entry, event, failed
from tests.helpers import independent
from tests.helpers.independent import ORIGIN, canonical

FIRST, SECOND, THIRD, STRANGER = (PrivateKey(ORIGIN, bytes([number]) * 32) for number in range(4))


def resigned(statement, *signers):
    statement = {name: value for name, value in statement.items() if name != "signatures"}
    for signer in signers:
        statement = signed_json.sign(statement, entity=ORIGIN, key=signer.signing_key)
    return statement


def handover(giver, taker, before, **claims):
    head = Signed(before).checkpoint()
    statement = {"type": "tallystick/handover/1", "old": str(giver.public), "new": str(taker.public)}
    return resigned(statement | {name: head[name] for name in ("origin", "size", "root")} | claims, giver, taker)


def recording(signed, **texts):
    return entry({"key": signed["new"], "handover": canonical(signed), **texts}, kind="key")


class Rotated(Signed):
    def __init__(self, entries, handovers):
        super().__init__(copy.deepcopy(entries))
        self.handovers = handovers
        self.header["checkpoint"] = self.checkpoint()

    def checkpoint(self, size=None):
        head = super().checkpoint(size)
        past = [each for each in self.handovers if each["size"] < head["size"]]
        return resigned(head, (FIRST, SECOND, THIRD)[len(past)]) | {"unsigned": {"handovers": past}}


@cache
def rotated_twice():
    """Entries 1 and 3 are the handovers."""
    entries, handovers = [event()], []
    for giver, taker in ((FIRST, SECOND), (SECOND, THIRD)):
        handovers.append(handover(giver, taker, entries))
        entries += [recording(handovers[-1]), event()]
    return Rotated(entries, handovers)


def rotations():
    log = rotated_twice()
    one, two = log.handovers

    def carrying(handovers, signer=THIRD):
        return log.proof()[0] | {
            "checkpoint": resigned(log.checkpoint(), signer) | {"unsigned": {"handovers": handovers}}
        }

    def group(signer, since=None):
        header, *own = log.group(since)
        return [header | {"statement": resigned(header["statement"], signer)}, *own]

    for signer in (FIRST, SECOND, THIRD, STRANGER):
        key, expected = str(signer.public), failed() if signer is STRANGER else VERIFIED
        for size in range(log.size + 1):
            for kind, lines in (("export", log.export()), ("group", group(THIRD, size)), ("proof", log.proof(2, size))):
                yield case(f"rotated {kind} since {size}", lines, expected, log.checkpoint(size), key)
    for signer in (FIRST, SECOND):
        yield case("checkpoint by a retired key", carrying([one, two], signer), failed())
        yield case("statement by a retired key", group(signer), failed())
    yield case("a later key signs an earlier tree", log.export(), failed(), resigned(log.checkpoint(1), SECOND))
    yield case("handovers hidden from a proof", carrying([], FIRST), VERIFIED)
    yield case(
        "handovers hidden, but carried by the earlier checkpoint", carrying([], FIRST), failed(), log.checkpoint()
    )
    yield case("handovers hidden from an export", Signed(log.entries).export(), failed(1))
    yield case("handovers known only from the earlier checkpoint", carrying([]), VERIFIED, log.checkpoint())

    start = log.entries[:1]
    stolen = handover(FIRST, STRANGER, start)
    yield case("handed over in two ways", carrying([stolen], STRANGER), failed(), log.checkpoint())
    yield case("somebody else's chain is ignored", carrying([handover(SECOND, STRANGER, start)], FIRST), VERIFIED)
    chains = {
        "not signed by the old key": ([resigned(one, SECOND), two], THIRD),
        "not signed by the new key": ([resigned(one, FIRST), two], THIRD),
        "broken": ([stolen, two], THIRD),
        "back to an old key": ([one, handover(SECOND, FIRST, log.entries[:3])], FIRST),
        "sizes that do not rise": ([one, handover(SECOND, THIRD, start)], THIRD),
        "with a bad key": ([handover(FIRST, SECOND, start, new="x")], FIRST),
        "of another type": ([handover(FIRST, SECOND, start, type="tallystick/checkpoint/1")], SECOND),
        "of null": ([None], FIRST),
        "null": (None, FIRST),
    }
    for name, (handovers, signer) in chains.items():
        yield case(f"chain: {name}", carrying(handovers, signer), failed())

    elsewhere = handover(FIRST, SECOND, start, root=independent.root([]).hex())
    for name, signed, line in (
        ("an event", one, event()),
        ("another key", one, recording(one, key=str(THIRD.public))),
        ("another origin", one, recording(one, key="example.com/other+x")),
        ("another statement", one, recording(one, handover=canonical(stolen))),
        ("a blank key", one, blank(recording(one), "key")),
        ("another root", elsewhere, recording(elsewhere)),
    ):
        yield case(f"key entry: {name}", Rotated([*start, line], [signed]).export(), failed(1))
    relayed = log.checkpoint() | {"unsigned": {"handovers": [one | {"unsigned": 1}, two]}}
    yield case("the earlier checkpoint's copy differs outside its signatures", log.export(), None, relayed)
