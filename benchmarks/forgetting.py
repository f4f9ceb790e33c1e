"""Forgetting a person, against erasing one text. Each is a whole command, on a fresh copy of one log."""

import random
import shutil

from benchmarks.events import write_events
from benchmarks.harness import Target, duration, report, run_command, scaled, scratch, seconds, tallystick
from tallystick import Log

EVENTS, ROUNDS, SESSIONS = scaled(300_000), 5, 5000


def run():
    with scratch() as folder:
        run_command(tallystick("append", write_events(folder / "events.jsonl", EVENTS), "--data", folder / "log"))
        chance = random.Random(1)
        with Log(folder / "log") as log:
            person = {"action": "user.login", "actor.name": "Sam Leaver", "actor.fields.email": "sam@leaver.example"}
            log.append_many([person | {"actor.id": "17"}, {"action": "mail.send", "fields.to": "sam@leaver.example"}])
            sessions = (f"{chance.getrandbits(128):032x}" for _ in range(SESSIONS))
            log.append_many({"action": "a", "actor.id": "busy-user", "actor.fields.session": one} for one in sessions)

        def timed(*command):
            shutil.rmtree(folder / "copy", ignore_errors=True)
            shutil.copytree(folder / "log", folder / "copy")
            return seconds(lambda: run_command(tallystick(*command, "--data", folder / "copy", "--reason", "r")))

        for work, person, mode in (
            ("Forget a person with an integer id", "17", "--yes"),
            (f"Find a person with {SESSIONS:,} identifiers", "busy-user", "--dry-run"),
        ):
            erase = ("erase", "--containing", "sam@leaver.example", mode)
            rounds = [(timed("forget", person, mode), timed(*erase)) for _ in range(ROUNDS)]
            target = Target(1.5, at_most=True)
            report(f"{work} among {EVENTS:,} events", "`erase --containing`", rounds, duration, target=target)
