"""Carrying out an application's request to forget a person, with what only the application knows of them."""

import re
from collections import Counter, defaultdict
from functools import partial
from typing import TYPE_CHECKING

from tallystick.capture.outbox import Forget, Reference, escaped

if TYPE_CHECKING:
    from tallystick.client import Client
    from tallystick.log.api import Log

_NUMBER_OR_UUID = re.compile(r"[0-9]+|[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")


def carry_out(log: "Log | Client", asked: Forget) -> list[str]:
    """Forget the person, and return a phrase for each thing that may be theirs and stays. It is safe to repeat.

    The phrases say where a text is but not what it is, since they go to places that no erasure reaches.
    """
    types = asked.as_target if asked.key is None else []
    result = log.forget(asked.actor, reason=asked.reason, as_target=types, also=asked.also, group=asked.group)
    for kind in asked.as_target if asked.key is not None else ():
        theirs = ["target.*", "changes.*"]
        log.erase(target=asked.key, target_type=kind, attributes=theirs, group=asked.group, reason=asked.reason)
    erased = defaultdict[str, Counter[str]](Counter)
    for reference in asked.references:
        erased[reference.value] += _erase_references(log, asked, reference)

    phrases = [f"the copies that the stream {name} was sent" for name in result.streams]
    if result.in_keys:
        phrases.append(f"the names of attributes ({len(result.in_keys)})")
    for left in result.left:
        if counts := sum(map(Counter, left.by_group.values()), Counter[str]()) - erased[left.text]:
            places = ", ".join(f"{name} ({count})" for name, count in counts.items() if name not in result.in_keys)
            examples = [f", as in event {one['event']}" for one in left.examples if one["attribute"] in counts]
            phrases.append(f"a text of the kind '{left.why}' in {places}{''.join(examples[:1])}")
        elif not left.text:  # Of what an earlier attempt left, only examples are known.
            phrases += [
                f"a text of the kind '{left.why}' in {one['attribute']}, as in event {one['event']}"
                for one in left.examples[:1]
            ]
    return phrases + ["whatever else an earlier attempt left"] * result.resumed


def _erase_references(log: "Log | Client", asked: Forget, reference: Reference) -> Counter[str]:
    """Erase the person's key from the changes of one foreign key. Return how often, by attribute."""
    table, column, value = reference
    found: defaultdict[str, list[str]] = defaultdict(list)  # An event's id -> its attributes that have the value.
    for name in (f"changes.{column}.old", f"changes.{column}.new"):
        for event in log.scan(f"target.type:={escaped(table)} {escaped(name)}:{escaped(value)}", group=asked.group):
            found[event.id].append(name)
    counts = Counter(name for names in found.values() for name in names)
    erase = partial(log.erase, group=asked.group, reason=asked.reason)
    erase_all = partial(erase, containing=value, target_type=table, attributes=list(counts))
    # One erasure is much quicker than one for each event, but it matches words. Where keys are free texts it could
    # take "ida berg" with "ida", and no preview shows an event that arrives after it.
    if counts and _NUMBER_OR_UUID.fullmatch(value) and erase_all(dry_run=True).values == counts:
        erase_all()
    else:
        for event_id, names in found.items():
            erase(event=event_id, attributes=names)
    return counts
