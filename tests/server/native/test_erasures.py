import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tallystick.errors import NotAuthenticated
from tallystick.http.workers import Slots
from tallystick.log.admin.holds import place_hold
from tallystick.log.api import handle_of
from tallystick.log.erasure.erase import Eraser
from tallystick.log.state import clock
from tallystick.log.state.grants import Grant, issue_token
from tallystick.model.times import now
from tallystick.server import jobs
from tallystick.server.native import erasures
from tests.helpers.serving import wait_for
from tests.helpers.support import folder_bytes


@pytest.fixture
def erase(receipts, server):
    admin = server.credential("admin")

    def erase(status=200, key=None, **body):
        headers = {"Idempotency-Key": key} if key else {}
        return server.call(
            admin, "POST", "erasures", json={"reason": "r"} | body, headers=headers, status=status
        ).json()

    erase.name = f"credential:{admin['id']}"
    return erase


def test_a_preview_changes_nothing_and_the_erasure_is_real(erase, log, folder):
    preview = erase(containing="Lindqvist", dry_run=True)
    assert (preview["events"], len(preview["examples"]), log.count("Lindqvist")) == (2, 2, 2)
    done = erase(containing="Lindqvist", by="privacy team")
    assert (done["values"], done["complete"]) == ({"actor.name": 1, "description": 1}, True)
    assert log.get(done["entry_ids"][0]).values["by"] == f"privacy team ({erase.name})"
    assert b"lindqvist" not in folder_bytes(folder).lower()


def test_a_retry_erases_nothing_that_came_later(erase, log):
    first = erase(actor="u-17", key="k")
    log.append({"action": "again", "actor.id": "u-17"})
    retry = erase(actor="u-17", key="k")
    assert (retry["entry_ids"], retry["events"], log.count("actor.id:u-17")) == (first["entry_ids"], 0, 1)
    assert erase(409, actor="u-40", key="k")["code"] == "idempotency_conflict"
    assert log.count("actor.id:u-40") == 1


@pytest.fixture
def _frequent_jobs(monkeypatch):
    monkeypatch.setitem(jobs.JOBS, "finish_erasures", jobs.Job(jobs.finish_erasures, 0.02))


@pytest.mark.usefixtures("_frequent_jobs")
def test_a_reader_in_the_way_is_reported_and_the_server_finishes_later(erase, log, server, folder, monkeypatch):
    monkeypatch.setattr(erasures, "_PURGE_SECONDS", 0)
    reading = log.scan()
    next(reading)
    assert erase(202, containing="Lindqvist")["complete"] is False
    reading.close()
    wait_for(lambda: b"Lindqvist" not in folder_bytes(folder))


def test_bad_erasures(erase):
    assert "exactly one" in erase(400)["detail"]
    assert "unknown field `actors`" in erase(400, actors="u-17")["detail"]
    erase(404, actor="u-17", group="nobody")


def test_a_retry_is_answered_though_the_group_was_forgotten(erase):
    request = {"containing": "acme", "group": "acme"}
    first = erase(key="k", **request)
    retry = erase(key="k", **request)
    assert (first["groups_forgotten"], retry["entry_ids"], retry["complete"]) == (1, first["entry_ids"], True)
    erase(actor="u-40", key="another")
    for key in ("new", "another", None):
        erase(404, key=key, **request)


def test_the_admin_of_one_group_shares_no_idempotency_key(receipts, server, log):
    link, key = server.link(role="admin", group="acme"), {"Idempotency-Key": "order-7"}
    request = {"json": {"actor": "u-17", "reason": "r"}, "headers": key}
    first = server.call(link, "POST", "erasures", **request).json()["entry_ids"]
    server.call(server.credential("publisher"), "POST", "events", json={"action": "order"}, headers=key)
    assert server.call(link, "POST", "erasures", **request).json()["entry_ids"] == first != []


def test_a_name_that_a_link_was_given_is_recorded_with_who_gave_it(receipts, server, log):
    admin = server.credential("admin")
    link = server.call(admin, "POST", "links", json={"role": "admin", "actor": "credential:other"}).json()["url"]
    [entry] = server.call(link, "POST", "erasures", json={"actor": "u-40", "reason": "r"}).json()["entry_ids"]
    assert log.get(entry).values["by"] == f"credential:other (link:{admin['id']})"
    server.call(link, "GET", "export")
    assert [one.values["fields.via"] for one in log.scan("action:tallystick.export")] == [f"link:{admin['id']}"]


@pytest.fixture
def forget(receipts, server):
    admin = server.credential("admin")

    def forget(status=200, key=None, who=admin, **body):
        headers = {"Idempotency-Key": key} if key else {}
        body = {"actor": "u-17", "reason": "r"} | body
        return server.call(who, "POST", "forget", json=body, headers=headers, status=status).json()

    return forget


def test_a_retry_of_forget_gets_the_certificate_and_erases_nothing_later(forget, erase, log):
    assert (forget(dry_run=True)["events"], log.count("Lindqvist")) == (3, 2)
    first = forget(key="k")
    log.append({"action": "again", "actor.id": "u-17"})
    retry = forget(key="k")
    assert (retry["values"], retry["certificate"]["summary"]) == (first["values"], first["certificate"]["summary"])
    assert (log.count("Lindqvist"), log.count("actor.id:u-17")) == (0, 1)
    assert forget(409, actor="u-40", key="k")["code"] == "idempotency_conflict"
    erase(actor="u-18", key="e")
    assert forget(409, actor="u-18", key="e")["code"] == "idempotency_conflict"


def test_their_links_and_sessions_end_and_nobody_elses(forget, server, log, folder):
    keys = server.host.open("default").keys
    undated = Grant(log="default", role="reader", actor="u-17", expires=now() + 600_000)
    earlier_release = "#" + issue_token(keys, "link", undated)
    theirs = [server.link(actor="u-17", group="acme"), server.link(actor="Zoë Lindqvist"), earlier_release]
    others = [server.link(actor="u-40"), server.link()]
    session = Grant(log="default", role="reader", group="acme", actor="u-17", issued=now(), view_action="view")
    for link in theirs:
        server.call(link, "GET", "export")
    forget()
    for link in theirs:
        assert server.call(link, "GET", "export", status=401).json()["code"] == "revoked"
    with pytest.raises(NotAuthenticated):
        session.check(server.host.open("default").refresh(), keys)
    assert [text for text in (b"u-17", b"Lindqvist") if text in folder_bytes(folder)] == []
    for link in (*others, server.link(actor="u-17")):
        server.call(link, "GET", "events")


def test_the_hashes_that_end_links_are_deleted_once_those_have_expired(forget, server, run, monkeypatch):
    forget()
    hosted = server.host.open("default")
    jobs.forget_signatures(server.host, hosted)
    assert len(hosted.refresh().forgotten) == 2
    monkeypatch.setattr(clock, "now", lambda: now() + 32 * 86_400_000)
    jobs.forget_signatures(server.host, hosted)
    assert len(hosted.refresh().forgotten) == 2  # The clock has leapt, and may be wrong.
    run("retention apply --yes")
    jobs.forget_signatures(server.host, hosted)
    assert hosted.refresh().forgotten == {}


def test_who_may_forget(forget, server, log):
    log.append({"action": "a", "group.id": "globex", "actor.id": "u-17", "description": "Zoë Lindqvist"})
    elsewhere = server.link(actor="u-17", group="globex")
    server.call(server.link(actor="u-17", group="acme"), "GET", "export")
    forget(403, who=server.credential("reader"))
    assert "the person's own" in forget(400, who=server.link(role="admin", actor="u-17"))["detail"]
    of_acme = server.link(role="admin", group="acme")
    forget(403, who=of_acme, group="globex")
    done = forget(who=of_acme)
    assert (set(done["by_group"]), done["left"], log.count("actor.id:u-17")) == ({"acme", ""}, [], 1)
    server.call(elsewhere, "GET", "events")


def test_a_groups_admin_does_not_reach_the_operators_records(forget, server, log):
    place_hold(handle_of(log), "case-1", group="acme", actor=None, reason="fraud probe", by="operator-kim")
    of_acme = server.link(role="admin", group="acme")
    preview = forget(who=of_acme, actor="operator-kim", also=["tallystick", "fraud prob", "fraud probe"], dry_run=True)
    assert (preview["events"], preview["left"], preview["held"]) == (0, [], {})


def test_a_used_key_does_not_pass_for_success_in_an_unknown_group(forget):
    forget(key="k")
    forget(404, key="k", actor="u-18", group="acm")


def test_retries_of_a_long_erasure_wait_for_it_without_a_thread(erase, log, server, monkeypatch):
    real, begun, go_on = Eraser.erase, [], threading.Event()
    real_take, asked = Slots.take, []
    monkeypatch.setattr(
        Eraser, "erase", lambda *args, **options: begun.append(1) or (go_on.wait(30) and real(*args, **options))
    )
    monkeypatch.setattr(Slots, "take", lambda *args: asked.append(1) or real_take(*args))
    with ThreadPoolExecutor(5) as pool:
        try:
            attempts = [pool.submit(erase, actor="u-17", key="k") for _ in range(5)]
            wait_for(lambda: len(asked) == 5 and begun)
            assert (erase(actor="u-17", dry_run=True)["events"], len(begun)) == (2, 1)
        finally:
            go_on.set()
    assert sorted(attempt.result()["events"] for attempt in attempts) == [0, 0, 0, 0, 2]
