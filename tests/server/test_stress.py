"""Load, slow clients and limits."""

import asyncio
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tallystick.http.problems import Problem
from tallystick.log.admin.credentials import revoke_credential
from tallystick.log.api import handle_of
from tallystick.log.search.planner import Search
from tallystick.server import hosting
from tallystick.server.limits import Limits
from tallystick.server.throttle import Throttle
from tallystick.store.protocol import Filter
from tests.helpers.serving import serving, wait_for
from tests.helpers.sockets import head, raw, read_to_the_end
from tests.helpers.support import sql


def metric(server, name):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    return sum(sample.value for family in families for sample in family.samples if sample.name == name)


def test_waiting_requests_share_a_commit_and_the_queue_is_bounded(folder, log):
    with serving(folder, limits={"queued_events": 10}) as server, ThreadPoolExecutor(10) as pool:
        publisher = server.credential("publisher")
        with handle_of(log).store.writing():
            posts = [pool.submit(server.call, publisher, "POST", "events", json={"action": f"a{n}"}) for n in range(10)]
            wait_for(lambda: metric(server, "tallystick_queued_events") == 10)
            refusal = server.call(publisher, "POST", "events", json={"action": "more"}, status=429)
            assert (refusal.json()["code"], refusal.headers["retry-after"]) == ("queue_full", "1")
        assert sorted(post.result().json()["index"] for post in posts) == list(range(1, 11))
        assert metric(server, "tallystick_commit_seconds_count") <= 2
        assert metric(server, "tallystick_events_total") == 10


def test_many_callers_are_split_between_commits_that_a_second_process_makes(folder, log, server, monkeypatch):
    publisher, worker, taken = server.credential("publisher"), server.host.worker, []
    asyncio.run(worker._start("default", handle_of(log).keys))

    async def commit(*order, real=worker.commit):
        return await real(*order) and not taken.append(len(order[-1]))

    monkeypatch.setattr(worker, "commit", commit)
    with ThreadPoolExecutor(41) as pool:
        with handle_of(log).store.writing():
            posts = []
            for size in (1, 40):
                events = [{"action": f"a{size}.{n}"} for n in range(size)]
                posts += [pool.submit(server.call, publisher, "POST", "events", json=event) for event in events]
                wait_for(lambda: metric(server, "tallystick_queued_events") == len(posts))  # noqa: B023
        assert sorted(post.result().json()["index"] for post in posts) == list(range(1, 42))
    assert (taken, log.verify().entries) == ([21, 19], 42)


@pytest.mark.parametrize("has_worker", [False, True])
def test_a_busy_server_refuses_bad_events_as_an_idle_one_does(log, server, has_worker):
    bodies = [b'{"action": 1}', b'{"action": "a", "action": "b"}', b'{"action": "tallystick.x"}', b"{", b"{}"]
    bodies += [b'{"fields":' * 2500 + b"1" + b"}" * 2500, b'{"action": "\\ud800"}', b'{"action": "\xff"}']
    publisher = server.credential("publisher")

    def post(body):
        answer = server.call(publisher, "POST", "events", content=body, status=400 if body in bodies else 201)
        return answer.json().get("detail")

    when_idle = list(map(post, bodies))
    if has_worker:
        asyncio.run(server.host.worker._start("default", handle_of(log).keys))
    else:
        server.host.worker.close()
    with ThreadPoolExecutor(20) as pool:
        with handle_of(log).store.writing():
            posts = []
            for body in [b'{"action": "a%d"}' % n for n in range(8)] + bodies + [b'{"action": "Zo\xc3\xab"}']:
                posts.append(pool.submit(post, body))
                wait_for(lambda: server.host.metrics.queued == len(posts))
        assert [one.result() for one in posts] == [None] * 8 + when_idle + [None]
    assert (log.count("action:Zoë"), log.verify().events) == (1, 10)


def test_a_busy_database_gives_503_and_the_server_recovers(folder, log):
    with serving(folder, limits={"lock_seconds": 0.05}) as server:
        publisher = server.credential("publisher")
        with handle_of(log).store.writing():
            refusal = server.call(publisher, "POST", "events", json={"action": "a"}, status=503)
            assert (refusal.headers["retry-after"], str(folder) in refusal.text) == ("2", False)
            server.call(None, "GET", "/healthz", status=503)
        server.call(publisher, "POST", "events", json={"action": "a"})
        server.call(None, "GET", "/healthz", status=200)


def test_a_tampered_tree_is_unhealthy_and_takes_no_writes(folder, server):
    publisher = server.credential("publisher")
    sql(folder, "UPDATE nodes_1 SET hashes = zeroblob(length(hashes))")
    assert server.call(None, "GET", "/healthz", status=503).json()["code"] == "tampered"
    assert server.call(publisher, "POST", "events", json={"action": "a"}, status=500).json()["code"] == "tampered"


def test_searches_that_never_end_stall_no_write(folder, monkeypatch):
    gate, read = threading.Event(), hosting.Hosted._read

    def stuck(self, work, **options):
        searching = "search" in threading.current_thread().name
        return read(self, lambda view: (view.end(), searching and gate.wait(30), work(view))[-1], **options)

    monkeypatch.setattr(hosting.Hosted, "_read", stuck)
    with serving(folder, limits={"searches_per_group": 10}) as server, ThreadPoolExecutor(10) as pool:
        admin = server.credential("admin")
        searches = [pool.submit(server.call, admin, "GET", "events") for _ in range(10)]
        wait_for(lambda: server.host.search_slots._taken.total() == 10)
        assert server.call(admin, "GET", "count", status=429).json()["code"] == "busy"
        server.call(admin, "POST", "events?proof=true", json={"action": "a"})
        monkeypatch.undo()
        assert server.call(server.link(group="another"), "GET", "count").json() == {"count": 0}
        gate.set()
        assert all(search.result().json()["events"] for search in searches)


@pytest.fixture
def big_log(log):
    log.append_many([{"action": "big", "description": "-" * 500_000}] * 30)


def test_stalled_exports_stall_no_write_and_end_with_their_credential(folder, log, big_log, server):
    admin = server.credential("admin")
    link = server.link(credential=admin["id"])
    with ExitStack() as stack:
        downloads = [
            stack.enter_context(raw(server, head(link, "GET /v1/logs/default/export"), 4096)) for _ in range(2)
        ]
        assert [download.recv(12) for download in downloads] == [b"HTTP/1.1 200"] * 2
        assert server.call(admin, "GET", "export", status=429).headers["retry-after"] == "1"
        server.call(admin, "POST", "events", json={"action": "meanwhile"})
        downloads[1].close()
        revoke_credential(handle_of(log), admin["id"], by="test")
        assert not read_to_the_end(downloads[0]).endswith(b"\r\n0\r\n\r\n")
    wait_for(lambda: not server.host.export_slots._taken)


def test_a_client_that_stops_reading_is_dropped(folder, big_log):
    with serving(folder, limits={"stall_seconds": 0.1}) as server:
        request = head(server.link(), "GET /v1/logs/default/export")
        with raw(server, request, 4096) as download:
            assert download.recv(12) == b"HTTP/1.1 200"
            wait_for(lambda: not server.host.export_slots._taken)


def test_answers_that_nobody_takes_make_room_for_new_ones(folder, big_log):
    with serving(folder, limits={"unsent_bytes": 20 << 20}) as server:
        link = server.link()
        with raw(server, head(link, "GET /v1/logs/default/events", "Connection: close"), 65536) as idle:
            assert idle.recv(12) == b"HTTP/1.1 200"
            whole = server.call(link, "GET", "events")
            assert len(whole.json()["events"]) == 30
            assert len(read_to_the_end(idle)) < len(whole.content)


def test_a_request_that_was_begun_before_a_revocation_reads_nothing_after_it(server, log, receipts):
    admin, body = server.credential("admin"), b'{"actor": "u-17", "reason": "r", "dry_run": true}'
    link = server.link(role="admin", credential=admin["id"])
    start = head(link, "POST /v1/logs/default/erasures", f"Content-Length: {len(body)}", "Expect: 100-continue")
    with raw(server, start) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        revoke_credential(handle_of(log), admin["id"], by="test")
        connection.sendall(body)
        assert connection.recv(12) == b"HTTP/1.1 401"


def test_limits_on_head_and_body(folder):
    limits = {"head_seconds": 0.3, "body_seconds": 0.3}
    with serving(folder, limits=limits) as server:
        post = (server.link(role="admin"), "POST /v1/logs/default/erasures")
        for request, status in [
            (head(*post, "Content-Length: 16777217"), b"413"),  # Answered with no byte of the body sent.
            (head(*post, "Content-Length: 262145"), b"413"),
            (head(post[0], "POST /v1/logs/default/events", "Content-Length: 262145"), b"413"),
            (head(post[0], "GET /healthz", "Content-Length: " + "0" * 5000), b"200"),
            (head(*post, "Content-Length: 10") + b"{", b"408"),
            (head(*post, "X-Padding: " + "a" * 66_000), b"431"),
            (b"NONSENSE\r\n\r\n", b"400"),
        ]:
            with raw(server, request) as connection:
                assert connection.recv(12) == b"HTTP/1.1 " + status
        for unfinished in (b"", b"GET /healthz HTTP/1.1\r\nHost"):
            with raw(server, unfinished) as connection:
                assert read_to_the_end(connection) == b""


def test_a_body_of_no_stated_length_is_cut_off(server):
    chunks = (bytes(1 << 20) for _ in range(17))
    assert (
        server.call(server.link(role="admin"), "POST", "erasures", content=chunks, status=413).json()["code"]
        == "body_too_large"
    )


@pytest.mark.parametrize("limits", [{"requests": 1}, {"buffered_bytes": 100}])
def test_an_overloaded_server_says_when_to_come_back(folder, limits):
    with serving(folder, limits=limits) as server:
        link = server.link(role="admin")

        def attempt():
            preview = {"actor": "u", "reason": "r", "dry_run": True}
            return server.http.post(
                "/v1/logs/default/erasures", json=preview, headers={"Authorization": f"Bearer {link.partition('#')[2]}"}
            )

        def is_refused_beside_a_slow_request():  # This is retried, since the slow request may be the one refused.
            with raw(server, head(link, "POST /v1/logs/default/erasures", "Content-Length: 200") + bytes(90)):
                return any((answer := attempt()).status_code == 503 and answer.headers["retry-after"] for _ in range(3))

        wait_for(is_refused_beside_a_slow_request)
        wait_for(lambda: attempt().status_code == 200)


def test_failed_authentication_is_slowed_without_locking_out_the_honest(folder):
    with serving(folder, limits={"failures": 3, "failures_per_second": 0.01}) as server:
        reader = server.credential("reader")
        for _ in range(3):
            server.call(reader | {"secret": "guess"}, "GET", "events", status=401)
        refusal = server.call(reader | {"secret": "guess"}, "GET", "events", status=429)
        assert 0 < int(refusal.headers["retry-after"]) <= 100
        server.call(reader, "GET", "events")


def test_during_failures_a_weak_key_passes_only_from_where_it_is_known():
    throttle = Throttle(Limits(failures=1, failures_per_second=0.01))
    here, neighbour, elsewhere = ({"client": (address, 1)} for address in ("2001:db8::1", "2001:db8::2", "192.0.2.1"))
    throttle.admit_weak(here, "known")
    assert [throttle.failed(scope, Problem(401, "", "")).status for scope in (here, neighbour, elsewhere)] == [
        401,
        429,
        401,
    ]
    assert throttle.failed(here, Problem(401, "expired", "")).status == 401  # A 401 makes the widget renew its session.
    throttle.admit_weak(here, "known")
    with pytest.raises(Problem, match="too many"):
        throttle.admit_weak(here, "guessed")


ENDLESS = {
    "statement": lambda view: view._query(
        "WITH RECURSIVE endless(n) AS (SELECT 1 UNION ALL SELECT n FROM endless) SELECT count(*) FROM endless"
    ),
    "reading": lambda view: all(list(view.find(Filter(size=5))) for _ in itertools.count()),
}


@pytest.mark.both_stores
@pytest.mark.parametrize("endless", ENDLESS)
def test_a_search_ends_when_its_client_leaves(folder, store, receipts, server, monkeypatch, caplog, endless):
    link, begun = server.link(), threading.Event()
    with monkeypatch.context() as patch:
        patch.setattr(Search, "count", lambda search: (begun.set(), ENDLESS[endless](search._view)))
        with raw(server, head(link, "GET /v1/logs/default/count")):
            assert begun.wait(30)
            assert server.call(link, "GET", "events").json()["events"]
            assert server.host.search_slots._taken.total() == 1
        wait_for(lambda: server.host.search_slots._taken.total() == 0)
    if store == "postgres":
        assert sql(folder, "SELECT 1 FROM pg_stat_activity WHERE state = 'active' AND query LIKE 'WITH REC%'") == []
    assert server.call(link, "GET", "count").json() == {"count": 5}
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []
