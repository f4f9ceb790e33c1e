import pytest

from tallystick import verify
from tallystick.log.search import planner
from tallystick.server.limits import MAX_BATCH
from tests.helpers.serving import serving
from tests.helpers.support import EVENTS, sql


@pytest.fixture
def call(server):
    admin = server.credential("admin")
    return lambda *arguments, **options: server.call(admin, *arguments, **options)


def test_one_event_comes_back_exactly_with_its_proof(call, log):
    event = {"action": "a", "description": " e\u0301\x00 <b>\r\n", "fields": {"a.b": "007"}, "is_failure": True}
    before = log.checkpoint()
    receipt = call("POST", f"events?proof=true&since={before['size']}", json=event, status=201).json()
    report = verify(receipt.pop("proof"), key=log.public_key, since=before)
    assert (report.event_id, report.values["description"]) == (receipt["id"], event["description"])
    assert call("GET", f"events/{receipt['id']}").json() == event | receipt


def test_a_batch_is_recorded_whole_or_not_at_all(call, log):
    refusal = call("POST", "events", json=[*EVENTS, {"action": "a", "crud": "x"}], status=400).json()
    assert refusal["detail"] == "event 5: 'crud' must be c, r, u or d, not 'x'"
    receipts = call("POST", "events?proof=true", json=EVENTS * 100, status=201).json()
    assert verify(receipts[-1]["proof"], key=log.public_key).event_id == receipts[-1]["id"]
    assert [receipt["index"] for receipt in receipts] == list(range(1, 501))
    assert call("POST", "events", json=[], status=201).json() == []
    assert log.verify().entries == 501


def test_an_idempotency_key_makes_a_retry_safe(call, log):
    key = {"Idempotency-Key": "order-1"}
    assert (
        call("POST", "events", json=EVENTS, headers=key).json()
        == call("POST", "events", json=EVENTS, headers=key).json()
    )
    assert call("POST", "events", json=EVENTS[0], headers=key, status=409).json()["code"] == "idempotency_conflict"
    call("POST", "events", json=EVENTS, headers={"Idempotency-Key": "k" * 1025}, status=400)
    assert log.count() == 6


def test_bad_bodies_name_the_cause(call, log):
    for body, status, cause in [
        (b"", 400, "the body"),
        (b'{"action": "a",', 400, "line 1"),
        (b'{"action": "a", "action": "b"}', 400, "action"),
        (b'{"action": "\xff"}', 400, "UTF-8"),
        (b'{"action": "\\ud800"}', 400, "surrogate"),
        (b'{"action": "a", "fields": {"n": 5}}', 400, "'fields.n' must be text"),
        (b'{"action": "a", "user": "u"}', 400, "'user' is not an attribute"),
        (b'{"action": "tallystick.credential.revoke"}', 400, "the log's own"),
        (b'"text"', 400, "an event is a mapping"),
        (b"[" * 100_000, 400, "deep"),
        (b'{"action": "%s"}' % (b"a" * (2**20 + 1)), 400, "the limit is 1,048,576"),
        (b"[%s{}]" % (b"{}," * MAX_BATCH), 413, "the limit is 10,000"),
    ]:
        assert cause in call("POST", "events", content=body, status=status).json()["detail"]
    call("POST", "links", content=b" " * 300_000, status=413)
    assert log.checkpoint()["size"] == 1


def test_bad_queries_name_the_cause(call):
    for query, cause in [
        ("limit=1001", "<= 1000"),
        ("limit=ten", "limit"),
        ("limit=1&limit=2", "given twice"),
        ("query=a", "'query' is not a parameter here; there are: q, group"),
        ("cursor=" + "_" * 32, "not a cursor"),
        ("q=%22open", "never closes"),
        ("q=%FF", "not UTF-8"),
    ]:
        assert cause in call("GET", f"events?{query}", status=400).json()["detail"]


@pytest.mark.parametrize(("order", "expected"), [("newest", [4, 2, 0]), ("oldest", [0, 2, 4])])
def test_cursors_walk_one_moment_of_the_log(receipts, call, order, expected):
    params, seen = {"group": "acme", "limit": 2, "order": order}, []
    while True:
        page = call("GET", "events", params=params).json()
        seen += [event["index"] for event in page["events"]]
        call("POST", "events", json={"action": f"late {len(seen)}", "group.id": "acme", "created": "2026-03-03"})
        if page["cursor"] is None:
            break
        params["cursor"] = page["cursor"]
    assert seen == expected


def test_a_page_of_huge_events_is_cut_short(log, call, monkeypatch):
    monkeypatch.setattr(planner, "MAX_PAGE_BYTES", 100_000)
    log.append_many([{"action": "big", "description": "-" * 150_000}] * 3)
    page = call("GET", "events?q=action:big").json()
    assert (len(page["events"]), bool(page["cursor"])) == (2, True)


@pytest.mark.parametrize("query", ["group.id:acme", "group.id:acme user", 'group.id:acme -"no such"'])
def test_the_histogram_counts_each_match_once(receipts, call, query):
    found = call("GET", "histogram", params={"q": query + " created:2026-03-02T07:30:00Z,"}).json()
    filled = [bucket for bucket in found["buckets"] if bucket["count"]]
    assert filled[0] == {"start": "2026-03-02T08:00:00.000Z", "end": "2026-03-02T10:00:00.000Z", "count": 1}
    assert filled[-1] == found["buckets"][-1]
    assert found["count"] == len(filled) == call("GET", "count", params={"q": query}).json()["count"]


def test_the_histogram_spans_the_whole_calendar(log, call):
    log.append_many({"action": "edge", "created": created} for created in ("0001-01-01", "9999-12-31T23:59:59Z"))
    buckets = call("GET", "histogram?q=action:edge").json()["buckets"]
    assert (buckets[0]["count"], buckets[-1]["count"], len(buckets) <= 60) == (1, 1, True)


def test_a_pages_evidence_brings_just_the_erasures_that_explain_it(log, receipts, call):
    wanted = [
        log.erase(**selector, reason="r").entry_ids[0] for selector in ({"actor": "u-17"}, {"event": receipts[4].id})
    ]
    log.erase(actor="u-18", reason="r")
    evidence = call("GET", f"events?proof=true&q=id:{receipts[0].id},{receipts[4].id}").json()["evidence"]
    assert [erasure["leaf"]["id"] for erasure in evidence["erasures"]] == wanted
    for entry in evidence["entries"] + evidence["erasures"]:
        verify({"format": "tallystick/proof/1", "checkpoint": evidence["checkpoint"], **entry}, key=log.public_key)


def test_an_edit_reaches_the_reader_in_a_page_and_stops_a_proof(folder, receipts, call):
    sql(folder, "UPDATE entries_1 SET texts = replace(texts, '9400.00', '1400.00')")
    assert "1400.00" in str(call("GET", "events?proof=true").json()["evidence"])
    assert call("GET", f"events/{receipts[1].id}/proof", status=500).json()["code"] == "tampered"


def test_a_search_that_takes_too_long_is_refused(folder, receipts):
    with serving(folder, limits={"search_seconds": -1}) as server:
        assert server.call(server.link(), "GET", "events", status=422).json()["code"] == "too_slow"
