"""A server whose clock is wrong, or has been."""

import csv
import io
import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from tallystick.client import Client
from tallystick.model.times import DAY, now
from tallystick.server import expiry
from tests.helpers.clocks import Faketime
from tests.helpers.serving import server_process, wait_for
from tests.server.retraced.projects import Project, event


@pytest.fixture
def faketime(tmp_path):
    return Faketime(tmp_path / "faketime")


@pytest.fixture
def serve(folder, faketime, tmp_path):
    """Run `tallystick serve` by libfaketime's clock. The process gets `logged`, which waits for a line, and `gauge`."""

    @contextmanager
    def serve():
        def logged(name):
            def lines():
                whole = re.findall(r"^\{.*\n", path.read_text(), re.MULTILINE)
                return [line for line in map(json.loads, whole) if line["event"] == name]

            wait_for(lines)
            return lines()[0]

        def gauge(name):
            page = httpx.get(f"{process.url}/metrics", trust_env=False).text
            return float(page.partition(f'tallystick_{name}{{log="default"}} ')[2].split()[0])

        path, environment = tmp_path / "stderr", os.environ | faketime.environment
        with path.open("w") as stderr, server_process(folder, "--quiet", stderr=stderr, env=environment) as process:
            process.logged, process.gauge = logged, gauge
            yield process

    return serve


@pytest.mark.both_stores
def test_a_server_that_starts_a_year_ahead_drops_nothing_unconfirmed(log, folder, run, faketime, serve):
    def command(*words):
        line = [sys.executable, "-m", "tallystick", "--data", folder, *words]
        return subprocess.run(line, env=os.environ | faketime.environment, input="", capture_output=True, text=True)

    log.append_many([{"action": "due", "created": "2020-01-01"}, *[{"action": "kept"}] * 1000])
    run("retention set 90d --yes")
    faketime.go(365)
    with serve() as server:
        line = server.logged("retention")
        assert (line["level"], line["dropped"], line["waiting"]) == ("warning", 1, 1001)
        assert "retention apply --yes" in line["detail"]
        assert server.gauge("retention_waiting_events") == 1001
    unattended = command("retention", "apply")
    assert (unattended.returncode, unattended.stdout, log.count("kept")) == (2, "Dropped 0 events.\n", 1000)

    faketime.go(0)
    with serve() as server:
        line = server.logged("retention")
        assert (line["level"], line["dropped"], line["waiting"]) == ("info", 0, 0)
        assert server.logged("clock_behind")["seconds"] == pytest.approx(365 * 86_400, abs=600)
        assert server.gauge("clock_behind_seconds") == pytest.approx(365 * 86_400, abs=600)
    log.append({"action": "later"})
    assert log.count(f"later received:,{(datetime.now(UTC) + timedelta(days=1)).date()}") == 1
    assert log.verify().dropped_events == 1


def test_each_run_of_retention_is_logged_and_news_more_prominently(calendar, log, server, run, caplog):
    def lines():
        expiry.apply_retention(server.host, server.host.open("default"))
        return [(line.levelname, line.fields["dropped"]) for line in caplog.records if line.msg == "retention"]

    caplog.set_level("DEBUG", "tallystick")
    log.append({"action": "due", "created": "2020-01-01"})
    run("retention set 90d --yes")
    assert ("INFO", 1) in lines()
    assert lines()[-1] == ("DEBUG", 0)


def test_a_link_from_a_clock_far_ahead_is_refused(calendar, log, server):
    calendar.go(365)
    link = server.link()
    server.call(link, "GET", "events")
    calendar.go(0)
    assert "far ahead" in server.call(link, "GET", "events", status=401).json()["detail"]


@pytest.mark.parametrize(("made", "ended"), [(0, 20), (20, 0)])
def test_forgetting_ends_only_earlier_links_whichever_clock_was_ahead(calendar, log, server, made, ended):
    calendar.go(made)
    earlier = server.link(actor="u-17", seconds=86_400)
    log.append({"action": "e", "actor.id": "u-17"})
    calendar.go(ended)
    log.forget(actor="u-17", reason="r")
    calendar.go(0)
    later = server.link(actor="u-17")
    server.call(earlier, "GET", "events", status=401)
    server.call(later, "GET", "events", status=200)


def test_a_leap_does_not_let_a_request_be_replayed(calendar, log, server, monkeypatch):
    monkeypatch.setattr("tallystick.log.state.clock.now", lambda: now() + leap)
    hosted, leap = server.host.open("default"), 0
    request = server.call(server.credential("publisher"), "POST", "events", json={"action": "e"}).request
    leap = 365 * DAY
    expiry.forget_signatures(server.host, hosted)
    assert server.http.send(request).json()["code"] == "replayed"


def test_the_api_and_its_client_give_the_true_time(calendar, log, server):
    calendar.go(365)
    reader = server.credential("reader")
    calendar.go(1)
    log.append({"action": "late"})
    [plain] = server.call(reader, "GET", "events", params={"q": f"received:{calendar.date(1)}"}).json()["events"]
    assert (plain["time"][:10], plain["received"][:10]) == (calendar.date(1), calendar.date(365))
    # A client of version 0.1.0 refuses a proven event with a member that it does not know.
    assert "time" not in server.call(reader, "GET", "events", params={"q": "late", "proof": "true"}).json()["events"][0]
    with Client(server.url, id=reader["id"], secret=reader["secret"], key=log.public_key) as client:
        assert client.search("late").events == log.search("late").events


def test_retraceds_routes_give_the_true_time(calendar, log, server):
    project = Project(server)
    for day, action in [(365, "leap"), (1, "late")]:
        calendar.go(day)
        project.report(event(action))
    [node] = project.nodes(f"received:{calendar.date(1)},{calendar.date(2)}", "action received canonical_time")
    assert [text[:10] for text in node.values()] == ["late", calendar.date(1), calendar.date(1)]

    session = project.session()
    export = project.save_export(session, startTime=calendar.date(1), endTime=calendar.date(2), showUpdate=True)
    table = project.call("GET", f"{project.viewer}/export/{export}/rendered", session).content.decode("utf-8-sig")
    assert [(row["action"], row["received"][:10]) for row in csv.DictReader(io.StringIO(table))] == [
        ("late", calendar.date(1))
    ]

    token = project.enterprise_token()
    feed = project.activate(f"token={token}", actions=["leap", "late"])
    page = project.call("GET", f"/enterprise/v1/search/active/{feed}", f"token={token}").json()
    assert [one["action"] for one in page["events"]] == ["late", "leap"]
