"""A period's exports, honest and not. The period is from 20 up to 40."""

import copy
from functools import cache

from tests.conformance.samples import VERIFIED, Signed, blank, case, drop, event, failed, fixed_erasure


def entries(third=None):
    """Acme has entries 0, 2, 3, 5, 6 and 8. Those of the period are 2 to 5."""
    return [
        blank(event(received=10), "actor.id"),
        event("globex", received=19),
        third or blank(event(received=20), "actor.id"),
        drop(event(received=25)),
        event("globex", received=30),
        fixed_erasure([(None, [2, 2])], tenant=1, received=39),
        event(received=40),
        event("globex", received=50),
        fixed_erasure([(["actor.id"], [0, 1])], tenant=1, received=60),
    ]


@cache
def log():
    return Signed(entries())


def period(lines, before=1, after=6, *, of=None, **header):
    signed = of or log()
    edges = {
        name: None if at is None else drop(signed.proven(at)) for name, at in (("before", before), ("after", after))
    }
    usual = {"format": "tallystick/period-export/1", "checkpoint": signed.checkpoint(), "start": 20, "until": 40}
    later = [blank(line, "reason", "by") if line["leaf"]["index"] == 8 else line for line in map(signed.proven, lines)]
    return [usual | {"statement": None} | edges | header, *later]


def periods():
    whole, acme = [2, 3, 4, 5, 8], {"before": 0, "statement": log().group()[0]["statement"]}
    yield case("a period", period(whole), VERIFIED)
    yield case("a group's period", period([2, 3, 5, 8], **acme), VERIFIED)
    yield case("all time", period(range(8), None, 8, start=0, until=60) + period([8])[1:], VERIFIED)
    yield case("an empty period", period([], 6, 7, start=41, until=50), VERIFIED)
    yield case("a period that is still open", period([], 8, None, start=61, until=2 * 10**14), VERIFIED)
    yield case("linked", period(whole, consistency=log().consistency(3)), VERIFIED, since=log().checkpoint(3))

    for left_out, index in ((2, 3), (3, 4), (5, 6), (8, 2)):
        yield case(f"without {left_out}", period([one for one in whole if one != left_out]), failed(index))
    yield case("a group's without 3", period([2, 5, 8], **acme), failed(5))
    yield case("its first passed off as a neighbour", period(whole[1:], before=2), failed(2))
    yield case("its last passed off as a neighbour", period([2, 3, 4, 8], after=5), failed(5))
    yield case("no neighbour before", period(whole, before=None), failed(2))
    yield case("no neighbour after", period(whole, after=None), failed())
    yield case("a neighbour too far on", period(whole, after=7), failed(7))
    yield case("another group's neighbour", period([2, 3, 5, 8], **acme | {"before": 1}), failed(1))
    yield case("another group's entry", period(whole, **acme), failed(4))
    yield case("a wider period than it has", period(whole, start=19), failed(1))
    yield case("an earlier entry", period([1, *whole], before=0), failed(1))
    yield case("a later event", period([2, 3, 4, 5, 6, 8]), failed(6))
    yield case("repeated", period([*whole, 8]), failed(8))
    yield case("backwards", period([], start=40, until=20), failed())
    yield case("a value that is back", period(whole, of=Signed(entries(event(received=20)))), failed(2))
    yield case(
        "a neighbour with values", [period(whole)[0] | {"after": log().proven(6)}, *period(whole)[1:]], failed(6)
    )
    for name in ("start", "until", "statement", "before", "after"):
        header, *lines = period(whole)
        yield case(f"no {name}", [{key: value for key, value in header.items() if key != name}, *lines], failed())
    for place, index in (("before", 1), ("after", 6)):
        header, *lines = copy.deepcopy(period(whole))
        header[place]["leaf"]["received"] += -1 if place == "before" else 1
        yield case(f"an edited neighbour {place}", [header, *lines], failed(index))
    for position, index, name in ((3, 4, "action"), (5, 8, "erases")):
        lines = period(whole)
        lines[position]["values"][name][1] += " "
        yield case(f"an edited {name}", lines, failed(index))
