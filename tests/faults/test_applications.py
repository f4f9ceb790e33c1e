"""The example applications under real servers, with them and two relays killed while transactions commit and roll back.

Replaying the log must then rebuild the tracked table. `make faults` runs it at length.
"""

import itertools
import os
import random
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress

import httpx
import pytest

from tests.helpers.applications import EXAMPLES, in_order, replay
from tests.helpers.serving import wait_for

SEED = int(os.environ.get("FAULT_SEED", "1"))
SET_UP = """
from django.core.management import call_command
from rest_framework.authtoken.models import Token
from billing.models import Org, User
call_command("migrate", verbosity=0)
for name in ("u0", "u1", "u2"):
    Org.objects.create(id=name).members.add(user := User.objects.create(username=name))
    Token.objects.create(user=user, key=name)
"""


class Program:
    """A process group that can be killed and started again."""

    def __init__(self, command, **options):
        self._command, self._options, self._process = [sys.executable, *command], options, None
        self.restart()

    def restart(self):
        self.close()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen(self._command, start_new_session=True, **quiet, **self._options)

    def close(self):
        if self._process:
            os.killpg(self._process.pid, 9)
            self._process.wait()


class Billing:
    folder, table, name, actor = "django_billing", "billing_invoice", "invoice", "actor.name"
    columns, companion = ("id", "org_id", "owner_id", "status", "cents"), "invoice.send"
    set_up, relay = ("manage.py", "shell", "-v", "0", "-c", SET_UP), ("manage.py", "tallystick_relay")

    def serve(self, descriptor):
        return "-m", "gunicorn", "--preload", "-w", "2", "--threads", "2", "-b", f"fd://{descriptor}", "billing.wsgi"

    def requests(self, user):
        create = [("POST", f"/orgs/{user}/invoices", {"cents": cents}) for cents in (5, 6, 2_000_000)]
        return [*create, ("POST", f"/orgs/{user}/settled", None), ("DELETE", f"/orgs/{user}/settled", None)]


class Notes:
    folder, table, name, actor = "fastapi_notes", "notes", "note", "actor.id"
    columns, companion = (
        ("id", "team", "text", "CASE WHEN is_archived THEN 'true' ELSE 'false' END AS is_archived"),
        "note.share",
    )
    set_up, relay = None, ("-m", "tallystick", "relay")

    def serve(self, descriptor):
        return "-m", "uvicorn", "--fd", str(descriptor), "notes:app"

    def requests(self, user):
        create = [("POST", f"/teams/{user}/notes", {"text": text}) for text in ("a", "b", "")]
        return [*create, ("POST", f"/teams/{user}/archive", None), ("DELETE", f"/teams/{user}/archive", None)]


def use(example, url, user, answers, stopping):
    chance = random.Random(f"{SEED} {user}")
    headers = {"Authorization": f"Token {user}", "X-User": user}
    with httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as http:
        while not stopping.wait(0.01):
            method, path, body = chance.choice(example.requests(user))
            with suppress(httpx.TransportError):
                answers[http.request(method, path, json=body).status_code] += 1


@pytest.mark.sqlite_only
@pytest.mark.parametrize("example", [Billing(), Notes()], ids=["django", "fastapi"])
def test_the_log_agrees_with_the_applications_database(example, application, log, folder, request):
    given = {"APP_DATABASE": application.url, "TALLYSTICK_SOURCE": application.url, "TALLYSTICK_DATA": str(folder)}
    options = {"cwd": EXAMPLES / example.folder, "env": os.environ | given | {"HOME": str(folder.parent)}}
    if example.set_up:
        subprocess.run([sys.executable, *example.set_up], check=True, **options)
    chance, answers, stopping = random.Random(SEED), Counter(), threading.Event()
    kills = request.config.getoption("faults") // 20 or 1
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        url, descriptor = f"http://127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
        programs = [stack.enter_context(closing(Program(example.serve(descriptor), pass_fds=[descriptor], **options)))]
        for user in ("u0", "u1", "u2"):
            (client := threading.Thread(target=use, args=(example, url, user, answers, stopping))).start()
            stack.callback(client.join)
        stack.callback(stopping.set)
        wait_for(lambda: answers[201], 60)
        programs += [stack.enter_context(closing(Program(example.relay, **options))) for _ in range(1 + (kills > 1))]
        for program in itertools.islice(itertools.cycle(programs[::-1]), kills):
            so_far = log.count()
            wait_for(lambda so_far=so_far: log.count() > so_far and answers[400], 60)
            time.sleep(chance.uniform(0, 0.3))
            program.restart()
    application.deliver(log)

    names = [column.split()[-1] for column in example.columns]
    rows = application.sql(f"SELECT {', '.join(example.columns)} FROM {example.table}")
    assert replay(log, example.name) == {str(row[0]): dict(zip(names, map(str, row), strict=True)) for row in rows}
    events = [event.values for event in in_order(log) if event.values.get("target.type") == example.name]
    actions = Counter(event["action"] for event in events)
    assert actions[f"{example.name}.create"] == actions[example.companion] >= answers[201]
    assert all((event[example.actor], event["source_ip"]) == (event["group.id"], "127.0.0.1") for event in events)
    assert answers.keys() <= {200, 201, 400}
    print(f"\n{example.folder} on {application.vendor}: {kills} kills, answers {dict(answers)}, {len(events)} events")
