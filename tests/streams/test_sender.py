import logging
import threading

import pytest

from tallystick.log.admin.streams import change_stream
from tallystick.log.api import handle_of
from tallystick.streams import sender
from tests.helpers.serving import server_process, serving, wait_for
from tests.helpers.streams import add, described, drained, failed, fed, receiving
from tests.helpers.support import export_lines, sql

EVENT = {"action": "a", "group": {"id": "acme"}}


def change(log, verb, name="siem"):
    change_stream(handle_of(log), name, verb, by="test")


def metric(server, name, stream="siem"):
    return server.host.metrics.registry.get_sample_value(
        f"tallystick_stream_{name}", {"log": "default", "stream": stream}
    )


@pytest.mark.both_stores
def test_entries_go_out_as_tail_prints_them_once_each_through_a_restart(log, receipts, folder, receiver):
    add(log, receiver.url)
    for _ in range(2):
        with serving(folder):
            log.append(EVENT)
            drained(log)
        log.append(EVENT)
    assert receiver.entries() == fed(log)[:-1]
    salts = [value[0] for line in export_lines(log) for value in (line.get("values") or {}).values()]
    assert salts
    assert not [salt for salt in salts for request in receiver.requests if salt.encode() in request.body]


@pytest.mark.both_stores
def test_a_groups_stream_has_only_its_entries_and_omits_what_it_should(log, receipts, folder, receiver):
    add(log, receiver.url, group="acme", omit=["actor.name", "fields.*"], from_start=False)
    with serving(folder):
        log.append(EVENT | {"group": {"id": "globex"}})
        mine = log.append(EVENT | {"actor": {"id": "u-9", "name": "Ann Onym"}, "fields": {"salary": "1"}})
        log.append({"action": "no.group"})
        drained(log)
        log.erase(actor="u-9", reason="asked")
        drained(log)
    event, erasure = receiver.entries()
    assert (event["id"], event["actor"], "fields" in event) == (mine.id, {"id": "u-9"}, False)
    assert [touched["ids"] for touched in erasure["touches"]] == [[mine.id]]


@pytest.mark.both_stores
def test_a_retry_has_the_same_id_and_lacks_what_was_erased_meanwhile(log, receipts, folder, receiver):
    receiver.answer = lambda request: 503
    add(log, receiver.url)
    with serving(folder) as server:
        assert failed(log)["state"] == "failing"
        assert (metric(server, "up"), metric(server, "failures_total") > 0, metric(server, "lag_seconds") > 0) == (
            0,
            True,
            True,
        )
        log.erase(actor="u-17", reason="asked")
        seen = len(receiver.requests)
        receiver.answer = lambda request: 503 if len(receiver.requests) <= seen + 1 else 200
        drained(log)
        wait_for(lambda: (metric(server, "up"), metric(server, "lag_seconds")) == (1, 0))
        assert metric(server, "entries_total") == log.checkpoint()["size"]
    assert receiver.accepted[0].headers["webhook-id"] == receiver.requests[0].headers["webhook-id"]
    assert (b"u-17" in receiver.requests[0].body, b"u-17" in receiver.accepted[0].body) == (True, False)
    assert "actor.id" in receiver.entries()[0]["erased"]


@pytest.mark.parametrize(("answer", "state"), [(410, "stopped"), ((429, b"", {"retry-after": "600"}), "failing")])
def test_a_destination_that_asks_for_quiet_gets_it_until_a_resume(log, folder, receiver, answer, state):
    receiver.answer = lambda request: answer
    add(log, receiver.url)
    with receiving() as other:
        add(log, other.url, name="other")
        for _ in range(2):
            with serving(folder):
                assert failed(log)["state"] == state
                log.append(EVENT)
                drained(log, "other")
        assert len(receiver.requests) == 1
        with serving(folder):
            receiver.answer = lambda request: 200
            change(log, "resume")
            drained(log)
    assert receiver.indexes() == list(range(5))


def test_a_silent_destination_delays_nothing_else(log, folder, receiver):
    over = threading.Event()
    receiver.answer = lambda request: over.wait(30) and 200
    for number in range(8):
        add(log, receiver.url, name=f"silent{number}")
    with receiving() as quick:
        add(log, quick.url)
        with serving(folder) as server:
            wait_for(lambda: len(receiver.requests) == 8)
            server.call(server.credential("publisher"), "POST", "events", json=EVENT)
            drained(log)
            assert not receiver.accepted
            over.set()


def test_pausing_and_removing_take_effect_at_once(log, folder, receiver):
    add(log, receiver.url)
    with serving(folder) as server:
        drained(log)
        change(log, "pause")
        log.append(EVENT)
        wait_for(lambda: metric(server, "up") == 0 and metric(server, "lag_seconds"))
        assert (receiver.indexes(), described(log)["state"], described(log)["behind"]) == ([0], "paused", 2)
        change(log, "resume")
        drained(log)
        change(log, "remove")
        wait_for(lambda: metric(server, "up") is None)
    assert receiver.indexes() == [0, 1, 2, 3]


@pytest.mark.both_stores
def test_two_servers_send_each_entry_once_even_to_a_slow_destination(log, folder, receiver, monkeypatch):
    monkeypatch.setattr(sender, "BEAT_SECONDS", 0.01)
    receiver.answer = lambda request: threading.Event().wait(0.03) or 200
    add(log, receiver.url)
    with serving(folder), serving(folder):
        for _ in range(5):
            last = log.append_many([EVENT] * 3)[-1].index
            wait_for(lambda last=last: last in receiver.indexes())
        drained(log)
    assert receiver.indexes() == list(range(16))


@pytest.mark.both_stores
def test_another_server_takes_over_from_one_that_was_killed_in_a_call(log, receipts, folder, receiver, monkeypatch):
    monkeypatch.setattr(sender, "TAKEOVER_SECONDS", 0.1)
    over = threading.Event()
    receiver.answer = lambda request: over.wait(30) and 500
    add(log, receiver.url)
    with server_process(folder):
        wait_for(lambda: receiver.requests)
    over.set()
    receiver.answer = lambda request: 200
    log.append(EVENT)
    with serving(folder):
        drained(log)
    assert receiver.indexes() == list(range(7))
    assert receiver.accepted[0].headers["webhook-id"] == receiver.requests[0].headers["webhook-id"]


def test_an_entry_is_shortened_only_if_it_is_too_large_alone_and_never_skipped(log, folder, receiver):
    log.append_many([{"action": "a", "description": "x" * size} for size in (10, 90_000, 90_000, 200_000, 10)])
    receiver.answer = lambda request: 413 if len(request.body) > 100_000 or b"poison" in request.body else 200
    add(log, receiver.url)
    log.append_many([{"action": "poison"}, EVENT])
    with serving(folder):
        assert (failed(log)["error"], described(log)["after"]) == ("it answered HTTP 413", 5)
    assert [entry.get("shortened", False) for entry in receiver.entries()] == [False, False, False, True, False, False]


@pytest.mark.both_stores
def test_a_failed_check_goes_out_although_the_stream_is_stuck_at_the_damage(log, receipts, folder, receiver):
    add(log, receiver.url)
    sql(folder, "DELETE FROM entries_1 WHERE idx = 2")
    with serving(folder):
        assert "damaged" in failed(log)["error"]
        wait_for(lambda: any(b"tallystick.verification_failed" in request.body for request in receiver.accepted))
    [notice] = [entry for entry in receiver.entries() if entry.get("kind") == "notice"]
    assert (notice["action"], notice["is_failure"], receiver.indexes()) == (
        "tallystick.verification_failed",
        True,
        [0, 1],
    )


def test_an_entry_that_an_edit_moved_into_the_group_is_not_sent(log, folder, receiver):
    log.append_many([EVENT, {"action": "secret", "group": {"id": "globex"}}])
    add(log, receiver.url, group="acme")
    sql(folder, "DELETE FROM entries_1 WHERE idx = 0")
    sql(folder, "UPDATE entries_1 SET tenant = 1 WHERE idx = 1")
    with serving(folder):
        assert "damaged" in failed(log)["error"]
    assert receiver.indexes() == []


@pytest.mark.parametrize("is_put_back", [False, True], ids=["deleted", "an old one"])
def test_a_stream_fails_if_its_groups_record_hides_entries(log, folder, receiver, is_put_back):
    log.append(EVENT)
    [(seal,)] = sql(folder, "SELECT seal FROM tenants_1 WHERE number = 1")
    add(log, receiver.url, group="acme", from_start=False)
    log.append(EVENT)
    sql(folder, "DELETE FROM tenants_1 WHERE number = 1")
    if is_put_back:
        sql(folder, "INSERT INTO tenants_1 VALUES (1, ?, 1, ?)", (b"acme", seal))
    with serving(folder) as server:
        stream = failed(log)
        assert (stream["state"], stream["behind"], metric(server, "up")) == ("failing", None, 0)


def test_no_token_is_in_the_servers_log_or_metrics(log, folder, receiver, caplog):
    caplog.set_level(logging.INFO)
    receiver.answer = lambda request: (403, {"text": "bad token hush-1", "code": 4})
    add(log, receiver.url + "/hush-2?key=hush-3", to="splunk", token="hush-1")
    with serving(folder) as server:
        shown = [failed(log), server.http.get("/metrics").text, [vars(record) for record in caplog.records]]
    assert "not delivered" in caplog.text
    assert "hush" not in repr(shown)
