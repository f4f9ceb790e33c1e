"""The certificate of a request to forget a person, as "A certificate" in docs/format.md defines it."""

import re
from collections import Counter
from collections.abc import Sequence

from tallystick.errors import VerificationError
from tallystick.evidence.documents import Summary
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import parse_erases
from tallystick.model.times import format_time

FORGET = "tallystick.forget"


def erased_values(erasure: Entry) -> tuple[int, Counter[str]]:
    """Return how many entries an erasure entry names, and how many values of each attribute."""
    entries, values = 0, Counter[str]()
    for erased in parse_erases(erasure):
        count = erased.seq[1] - erased.seq[0] + 1
        entries += count
        values.update(dict.fromkeys(erased.attributes or (), count))
    return entries, values


def summarise_forgetting(entries: Sequence[Entry]) -> Summary:
    """Check that the entries are all of one request's, and return what they say.

    A request is one or more erasure entries, followed at once by a `tallystick.forget` event that counts them.
    """
    if len(entries) < 2:
        raise VerificationError("the certificate lacks the entries that record the erasure")
    *erasures, last = entries
    texts, index = last.texts(), last.leaf.index
    if (last.leaf.kind, last.leaf.tenant, texts.get("action")) != ("event", 0, FORGET):
        raise VerificationError("it is not the log's record of forgetting a person", index)
    for due, erasure in enumerate(erasures, index - len(erasures)):
        if (erasure.leaf.kind, erasure.leaf.index) != ("erasure", due):
            raise VerificationError("it is not one of the erasure entries of this request", erasure.leaf.index)
    counts = list(map(erased_values, erasures))
    values = sum(of_attribute.total() for _, of_attribute in counts)
    if (texts.get("fields.erasures"), texts.get("fields.values")) != (str(len(erasures)), str(values)):
        raise VerificationError("it counts other erasures than the certificate has", index)
    if not re.fullmatch("[0-9]{1,15}", held := texts.get("fields.held", "")):
        raise VerificationError("it does not say how much a legal hold kept", index)
    return Summary(
        values=values,
        events=sum(events for events, _ in counts),
        held=int(held),
        time=format_time(last.leaf.received),
        reason=erasures[0].texts().get("reason"),
    )
