"""A tracked `save()` beside an untracked one and beside Django's audit packages, and the relay beside `append_many`.

Each database gets a process of its own, since Django is set up once.
"""

import logging
import statistics
import subprocess
import sys
import threading
import time
from contextlib import nullcontext
from functools import partial
from types import ModuleType

from benchmarks.harness import SCALE, Target, duration, rate, report, scaled, scratch, seconds
from benchmarks.importing import DURABLE
from tallystick import Log
from tallystick.capture.outbox import KEY_ATTRIBUTE
from tallystick.capture.relay import keep_relaying, relay_once
from tallystick.capture.source import connected
from tests.helpers.applications import EXAMPLES, in_order
from tests.helpers.postgres import running_cluster

SAVES, ROUNDS, CHANGES = max(int(300 * SCALE), 5), 11, scaled(20_000)


def run():
    with scratch() as folder, running_cluster(**DURABLE) as cluster:
        for name, url in (("SQLite", f"sqlite:///{folder / 'app.db'}"), ("PostgreSQL", cluster.new_database())):
            sys.stdout.flush()
            subprocess.run([sys.executable, "-m", "benchmarks.capturing", name, url], check=True)


def set_up(url):
    """Return a model of six columns for each way of tracking, with the block in which it knows its actor."""
    import django
    from django.conf import settings

    sys.path.insert(0, str(EXAMPLES / "django_billing"))
    from billing.settings import database

    has_triggers = url.startswith("postgresql")
    apps = ["django.contrib.auth", "django.contrib.contenttypes", "tallystick.integrations.django", "benchmarks"]
    apps += ["auditlog", "simple_history", *["pghistory", "pgtrigger"] * has_triggers]
    settings.configure(DATABASES={"default": database(url)}, INSTALLED_APPS=apps, TALLYSTICK={"DATA": "unused"})
    django.setup()

    from auditlog.context import set_actor
    from auditlog.registry import auditlog
    from django.contrib.auth.models import User
    from django.core.management import call_command
    from django.db import connection, models
    from simple_history import register

    from tallystick.integrations.django import acting_as, track

    def model(name):
        texts = {
            column: models.CharField(max_length=80, default=column) for column in ("org", "status", "customer", "note")
        }
        return type(
            name, (models.Model,), {"__module__": "benchmarks", "cents": models.IntegerField(default=0), **texts}
        )

    call_command("migrate", verbosity=0)
    user = User.objects.create(username="u-17")
    ways = {
        "an untracked one": (model("Plain"), nullcontext),
        "ours": (track(model("Invoice"), group="org"), partial(acting_as, user)),
    }
    auditlog.register(logged := model("Logged"))
    ways["django-auditlog"] = logged, partial(set_actor, user)
    register(copied := model("Copied"))
    ways["django-simple-history"] = copied, nullcontext
    if has_triggers:
        import pghistory

        sys.modules["benchmarks.models"] = ModuleType("benchmarks.models")  # It adds its own model to this module.
        ways["django-pghistory"] = pghistory.track()(model("Triggered")), partial(pghistory.context, user=user.pk)
    with connection.schema_editor() as editor:
        for one in django.apps.apps.get_app_config("benchmarks").get_models():
            editor.create_model(one)
    call_command("migrate", verbosity=0)
    if has_triggers:
        logging.disable(logging.INFO)  # Its remarks would stand in the table of results.
        call_command("pgtrigger", "install", verbosity=0)
    return ways


def time_saves(name, ways):
    from django.db import connection

    wrappers, rows = (
        list(connection.execute_wrappers),
        {way: model.objects.create() for way, (model, _) in ways.items()},
    )

    def save(row):
        row.cents += 1
        row.save()

    def timed(way):
        connection.execute_wrappers[:] = wrappers if way == "ours" else []
        with ways[way][1]():
            return seconds(partial(save, rows[way]), SAVES)

    rounds = [{way: timed(way) for way in ways} for _ in range(ROUNDS)]
    connection.execute_wrappers[:] = wrappers
    for way in (way for way in ways if way != "ours"):
        target = Target(1.35, 1.1, at_most=True) if way == "an untracked one" else None
        report(f"A tracked `save()`, {name}", way, [(one["ours"], one[way]) for one in rounds], duration, target=target)


def time_the_relay(name, url, model, acting):
    from django.db.models import F

    model.objects.bulk_create(model() for _ in range(CHANGES - 1))
    rounds = []
    with scratch() as folder, connected(url) as source:
        for number in range(5):
            source.run("DELETE FROM tallystick_outbox")
            with acting():
                model.objects.update(cents=F("cents") + 1, status=f"status {number}")
            with Log(folder / f"relayed{number}") as relayed, Log(folder / f"direct{number}") as direct:
                ours = seconds(partial(relay_once, source, relayed, obey_forget=False))
                events = [{k: v for k, v in one.values.items() if k != KEY_ATTRIBUTE} for one in in_order(relayed)]
                assert len(events) == CHANGES
                rounds.append((CHANGES / ours, CHANGES / seconds(partial(direct.append_many, events))))
        report(f"Relay {CHANGES:,} changes from {name}", "one `append_many`", rounds, rate, target=Target(0.5))

        stopping, waits = threading.Event(), []
        with Log(folder / "idle") as log:
            opening = partial(connected, url), partial(nullcontext, log), stopping
            (thread := threading.Thread(target=keep_relaying, args=opening, kwargs={"obey_forget": False})).start()
            for number in range(20):
                time.sleep(0.037 * number * SCALE)
                model.objects.create()
                start = time.perf_counter()
                while log.count() <= number:
                    time.sleep(0.005)
                waits.append(time.perf_counter() - start)
            stopping.set()
            thread.join()
    work = f"An idle relay delivers from {name} (longest {duration(max(waits))})"
    print(f"| {work} | {duration(statistics.median(waits))} | | | | |")


if __name__ == "__main__":
    found = set_up(sys.argv[2])
    time_saves(sys.argv[1], found)
    time_the_relay(*sys.argv[1:], *found["ours"])
