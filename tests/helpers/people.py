"""Seeded logs of many invented people whose ids, names and addresses collide, for the promise about forgetting."""

import html
import json
import re
from dataclasses import dataclass
from urllib.parse import quote, quote_plus

_ESCAPES = [
    str,
    lambda text: quote(text, safe=""),
    quote_plus,
    lambda text: json.dumps(text)[1:-1],
    lambda text: html.escape(text).encode("ascii", "xmlcharrefreplace").decode().replace("@", "&#64;"),
]
SPELLINGS = [lambda text, inner=inner, outer=outer: outer(inner(text)) for inner in _ESCAPES for outer in _ESCAPES]

_FIRST, _LAST = ["Zoë", "Ida", "Frida", "Tomás"], ["Berg", "Bergström", "O'Brien", "Müller", "Reyes"]
_MAILBOXES = ["sales", "presales", "pre.sales", "ida", "frida", "ida.berg", "berg", "o'brien", "brien"]
_DOMAINS = ["x.example", "x.example.org", "ax.example"]


@dataclass
class Somebody:
    id: str
    name: str
    email: str
    phone: str
    token: str
    address: str
    role: str
    group: str

    @property
    def identifiers(self):
        return [self.name, self.email, self.phone, self.token, self.address]


def flattened(text):
    return re.sub(r"[\W]", "_", text)


def people(chance, count=14):
    emails = chance.sample([f"{mailbox}@{domain}" for mailbox in _MAILBOXES for domain in _DOMAINS], count)
    return [
        Somebody(
            id=str(number),
            name=f"{chance.choice(_FIRST)} {chance.choice(_LAST)}",
            email=email,
            phone=f"+46 70 123 45 {number:02}",
            token=f"{chance.getrandbits(96):024x}",
            address=f"192.0.2.{chance.choice([1, 17, 170, number])}",
            role=chance.choice(["admin", "auditor", f"role{number}"]),
            group=chance.choice(["acme", "globex"]),
        )
        for number, email in zip(chance.sample(range(1, 24), count), emails, strict=True)
    ]


def events(chance, everybody, count=150):
    """Yield each event with, by attribute, the identifier that was written into it."""
    for number in range(count):
        actor, other = everybody[number % len(everybody)], chance.choice(everybody)
        event = {
            "action": "thing.do",
            "created": f"2026-03-{other.id:0>2}T{other.id:0>2}:17:00Z",
            "group.id": actor.group,
            "source_ip": actor.address,
            **{f"actor.{name}": getattr(actor, name) for name in ("id", "name")},
            **{f"actor.fields.{name}": getattr(actor, name) for name in ("email", "phone", "token", "role")},
            "target.id": other.id,
            "target.type": chance.choice(["member", "invoice"]),
            "fields.amount": f"{other.id}.{actor.id}",
            "fields.note": f"{other.id} for the {other.role}",
        }
        written = {name: chance.choice(chance.choice(everybody).identifiers) for name in ("description", "fields.path")}
        event["description"] = chance.choice(SPELLINGS)(f"call\n{written['description']}, today")
        is_flat = written["fields.path"][0].isalpha()
        event["fields.path"] = f"/personal/{(flattened if is_flat else str)(written['fields.path'])}/plan"
        yield event, written
