"""The demo's events. Everybody and everything in them is invented."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta

_USERS = (
    ("u-1042", "Zoë Lindqvist", "northwind", "192.0.2.17"),
    ("u-1043", "Tomás Okafor", "northwind", "192.0.2.58"),
    ("u-1077", "Priya Raman", "northwind", "192.0.2.91"),
    ("u-2210", "Hannah Weiss", "bluefin", "198.51.100.4"),
    ("u-2231", "Kenji Morita", "bluefin", "198.51.100.23"),
    ("u-3005", "Amara Diallo", "kestrel", "203.0.113.40"),
)
_ACTIONS = (("invoice.create", "c"), ("invoice.view", "r"), ("invoice.send", "u"), ("invoice.share", "u"))
_COLUMNS = (
    "created",
    "action",
    "crud",
    "actor.id",
    "actor.name",
    "group.id",
    "source_ip",
    "target.id",
    "description",
    "amount",
)


def sample_csv() -> str:
    chance = random.Random(2026)
    text = io.StringIO()
    rows = csv.writer(text, lineterminator="\n")
    rows.writerow(_COLUMNS)

    def add(when: datetime, action: str, crud: str, user: tuple[str, ...], *rest: str) -> None:
        rows.writerow([f"{when:%Y-%m-%dT%H:%M:%SZ}", action, crud, *user, *rest, *[""] * (3 - len(rest))])

    for day in range(5):
        when = datetime(2026, 3, 2 + day, 8, tzinfo=UTC)
        for user in _USERS:
            when += timedelta(seconds=chance.randrange(60, 900))
            add(when, "user.login", "r", user)
        for _ in range(40):
            when += timedelta(seconds=chance.randrange(60, 1200))
            user, (action, crud) = chance.choice(_USERS), chance.choice(_ACTIONS)
            colleagues = [other[1] for other in _USERS if other[2] == user[2] and other != user] or ["Accounts"]
            description = f"Shared with {chance.choice(colleagues)}" if action == "invoice.share" else ""
            amount = f"{chance.randrange(4000, 300_000) / 100:.2f}" if crud == "c" else ""
            add(when, action, crud, user, f"INV-{chance.randrange(7100, 7160)}", description, amount)
        if day == 3:
            add(
                when + timedelta(minutes=5),
                "invoice.refund",
                "u",
                _USERS[3],
                "INV-7133",
                "Approved by phone",
                "9400.00",
            )
    return text.getvalue()
