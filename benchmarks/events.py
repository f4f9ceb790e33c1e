"""Realistic events: 13 values, 200 groups, 5,000 actors and 50,000 targets. Everybody in them is invented."""

import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import msgspec

GROUPS, ACTORS, TARGETS = 200, 5_000, 50_000
START = datetime(2026, 1, 1, tzinfo=UTC)
SECONDS_APART = 20
LEAVERS_EVENTS = 200

_FIRST = ["Ida", "Kenji", "Priya", "Tomás", "Hannah", "Amara", "Noah", "Mei", "Omar", "Lucia"]
_LAST = ["Berg", "Morita", "Raman", "Okafor", "Weiss", "Diallo", "Novak", "Chen", "Haddad", "Rossi", "Silva"]
_THINGS = ["invoice", "document", "report", "contract", "project", "account"]
_VERBS = [("view", "r"), ("view", "r"), ("create", "c"), ("update", "u"), ("share", "u"), ("delete", "d")]
_PLACES = ["the web app", "the mobile app", "the public API", "a scheduled job"]


def events(count: int, seed: int = 1) -> Iterator[dict]:
    chance = random.Random(seed)
    for number in range(count):
        actor, target = chance.randrange(ACTORS), chance.randrange(TARGETS)
        group, thing, (verb, crud) = actor % GROUPS, _THINGS[target % len(_THINGS)], chance.choice(_VERBS)
        yield {
            "action": f"{thing}.{verb}",
            "crud": crud,
            "created": f"{START + timedelta(seconds=SECONDS_APART * number):%Y-%m-%dT%H:%M:%SZ}",
            "description": f"Request to {verb} the {thing} from {chance.choice(_PLACES)}",
            "source_ip": f"10.{actor % 251}.{actor // 251}.{chance.randrange(1, 4)}",
            "actor": {"id": f"u-{actor}", "name": f"{_FIRST[actor % len(_FIRST)]} {_LAST[actor % len(_LAST)]}"},
            "group": {"id": f"org-{group}", "name": f"Company {group}"},
            "target": {"id": f"t-{target}", "name": f"{thing.title()} {target}", "type": thing},
            "fields": {"request": f"{chance.getrandbits(48):012x}"},
        }


def write_events(path, count: int, *, leavers: int = 0, shapes: int = 1):
    """Each leaver is a further actor, with the same number of events in a log of any size, spread over all of it.

    With several `shapes`, one value goes by that many names in turn.
    """
    apart = max(leavers, count // LEAVERS_EVENTS)
    with path.open("wb") as file:
        for number, event in enumerate(events(count)):
            turn, place = divmod(number, apart)
            if (leaver := apart - 1 - place) < leavers and turn < LEAVERS_EVENTS:
                event["actor"] = {"id": f"leaver-{leaver}", "name": f"Sam Leaver{leaver}"}
                event["group"] = {"id": f"org-{leaver}", "name": f"Company {leaver}"}
            if shapes > 1:
                event["fields"] = {f"request{number % shapes}": event["fields"]["request"]}
            file.write(msgspec.json.encode(event) + b"\n")
    return path
