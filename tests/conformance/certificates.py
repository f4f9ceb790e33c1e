"""Cases of certificates, which the command and the browser check. The reference verifier does not know the format."""

from tests.conformance.samples import UNCHECKED, VERIFIED, Signed, blank, case, entry, event, failed, fixed_erasure

SUMMARY = {"values": 3, "events": 2, "held": 0, "time": "1970-01-01T00:00:00.001Z", "reason": "r"}
FORGET = {
    "action": "tallystick.forget",
    "actor.id": "b",
    "fields.erasures": "2",
    "fields.values": "3",
    "fields.held": "0",
}


def request(changes=(), **leaf):
    """Return a log in which entries 2 to 4 record one request."""
    return Signed(
        [
            blank(event(), "actor.id", "created"),
            blank(event("globex"), "actor.id"),
            fixed_erasure([(["actor.id", "created"], [0, 0])], tenant=1),
            fixed_erasure([(["actor.id"], [0, 0])], tenant=2),
            entry(FORGET | dict(changes), **leaf),
        ]
    )


def certificate(log=None, indexes=(2, 3, 4), **summary):
    log = log or request()
    header = {"format": "tallystick/certificate/1", "checkpoint": log.checkpoint(), "summary": SUMMARY | summary}
    return header | {"entries": list(map(log.proven, indexes))}


def certificates():
    yield case("honest", certificate(), VERIFIED)
    yield case("under a hold", certificate(request({"fields.held": "7"}), held=7), VERIFIED)
    withheld = certificate(reason=None)
    blank(withheld["entries"][0], "by", "reason")
    yield case("reason withheld", withheld, VERIFIED)
    yield case("since itself", certificate(), VERIFIED, request().checkpoint())
    yield case("since an earlier size", certificate(), UNCHECKED, request().checkpoint(2))
    for name, false in {"values": 4, "events": 1, "held": 1, "time": "1970", "reason": "other", "more": 1}.items():
        yield case(f"false {name}", certificate(**{name: false}), failed())
    for indexes, index in {
        (): None,
        (4,): None,
        (3, 4): 4,
        (2, 4): 2,
        (3, 2, 4): 3,
        (2, 3): 3,
        (1, 2, 3, 4): 1,
    }.items():
        yield case(f"entries {indexes}", certificate(indexes=indexes), failed(index))
    for changes in ({"action": "forget"}, {"fields.values": "4"}, {"fields.erasures": "02"}, {"fields.held": "0\n"}):
        yield case(f"event with {changes}", certificate(request(changes)), failed(4))
    yield case("event of a tenant", certificate(request(tenant=1)), failed(4))
    edited, unproven, hidden = certificate(), certificate(), certificate()
    edited["entries"][0]["values"]["reason"][1] = edited["summary"]["reason"] = "other"
    unproven["entries"][1]["proof"].reverse()
    blank(hidden["entries"][1], "erases")
    yield case("edited reason", edited, failed(2))
    yield case("wrong proof", unproven, failed(3))
    yield case("erases withheld", hidden, failed(3))
    yield case("more follows", [certificate(), {}], failed())
    yield case("extra member", certificate() | {"person": "Ida"}, failed())
