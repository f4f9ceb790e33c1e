"""A log's side of the witness call."""

import asyncio
import math
import socket
import threading
from contextlib import closing, contextmanager
from itertools import count, repeat
from types import SimpleNamespace

import pytest

from tallystick.evidence.cosignatures import Cosigner
from tallystick.evidence.keys import PublicKey
from tallystick.http.workers import Workers
from tallystick.log.admin.witnesses import remove_witness
from tallystick.log.api import handle_of
from tallystick.model.times import now, parse_time
from tallystick.server import witness_client
from tallystick.server.witness_client import NotCosigned
from tallystick.witness.folder import WitnessFolder
from tests.helpers.serving import serving, wait_for
from tests.helpers.support import EVENTS
from tests.helpers.witnesses import (
    COSIGNER,
    WITNESS,
    Tree,
    add,
    cosign,
    scripted_witness,
    serving_witness,
    witnesses_of,
)

OTHER = Cosigner("customer.example.com", bytes(32))
SIZE = ("content-type", "text/x.tlog.size; charset=utf-8")


def cosigning(submission, cosigner=COSIGNER, ahead=0):
    return 200, str(cosigner.cosign(submission.note, now() + ahead))


def submit(log):
    with closing(Workers("test", 1)) as workers:
        return asyncio.run(witness_client.submit(handle_of(log), witnesses_of(log)[0], workers))


@contextmanager
def refusing_port():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unheard.getsockname()[1]}"


def test_nothing_is_kept_from_a_witness_that_misbehaves(log, receipts):
    sizes = count(1)
    cases = [
        (lambda _: (200, ""), "invalid", "not a list of cosignatures", 1),
        (lambda given: (200, "text\n\n" + cosigning(given)[1]), "invalid", "not a list of cosignatures", 1),
        (lambda given: cosigning(given, OTHER), "invalid", "another key", 1),
        (lambda _: cosigning(Tree(1).submission(0, 1)), "invalid", "does not verify", 1),
        (lambda given: cosigning(given, ahead=3_600_000), "invalid", "its clock", 1),
        (lambda given: cosigning(given, ahead=-3_600_000), "invalid", "its clock", 1),
        (lambda _: (200, repeat("x" * 4096)), "invalid", "more than 65,536 bytes", 1),
        (lambda _: (307, ""), "unavailable", "HTTP 307", 1),
        (lambda _: (500, "\x1b[2J"), "unavailable", r"cosign \(HTTP 500\)$", 1),
        (lambda _: (403, ""), "refused", "after a rotation", 1),
        (lambda _: (404, ""), "refused", "does not know this log", 1),
        (lambda _: (422, ""), "conflict", "another history", 1),
        (lambda _: (409, "3\n"), "conflict", "another history", 2),
        (lambda _: (409, ""), "conflict", "another history", 1),
        (lambda _: (409, "root mismatch\n", ("content-type", "text/plain")), "conflict", "another history", 1),
        (lambda given: (409, "") if given.old else (409, "3\n", SIZE), "conflict", "another history", 2),
        (lambda _: (409, "-1\n"), "invalid", "what size", 1),
        (lambda _: (409, "many\n", SIZE), "invalid", "what size", 1),
        (lambda _: (429, ""), "unavailable", "--witness-interval", 1),
        (lambda _: (409, "7\n"), "ahead", "cosigned 7 entries, and the log has 6", 1),
        (lambda _: (409, f"{next(sizes)}\n"), "unavailable", "each of 4 times", 4),
    ]
    with scripted_witness(lambda given: answer(given)) as witness:
        add(log, witness.url)
        for answer, cause, reason, calls in cases:  # noqa: B007
            witness.calls.clear()
            with pytest.raises(NotCosigned, match=reason) as refusal:
                submit(log)
            assert (refusal.value.cause, len(witness.calls)) == (cause, calls)
    assert witnesses_of(log)[0].cosigned is None


def test_retry_after_is_read_in_both_forms_and_bounded(log, monkeypatch):
    monkeypatch.setattr("tallystick.http.retry_after.now", lambda: parse_time("2026-03-02T08:00:00Z"))
    waits = {"120": 120, "Mon, 02 Mar 2026 08:10:00 GMT": 600, "Mon Mar  2 08:10:00 2026": 600, "9" * 30: 86_400}
    waits |= dict.fromkeys(["Sun, 01 Mar 2026 08:00:00 GMT", "1 Mar 99999999999 08:00 GMT", "-5", "soon", ""], 0)
    with scripted_witness(lambda _: (503, "", ("retry-after", header))) as witness:
        add(log, witness.url)
        for header, wait in waits.items():
            with pytest.raises(NotCosigned, match=f"a pause of {wait:,} s$" if wait else r"503\)$") as refusal:
                submit(log)
            assert refusal.value.wait == wait, header


def test_an_answer_that_trickles_meets_the_deadline(log, monkeypatch):
    monkeypatch.setattr(witness_client, "CALL_SECONDS", 0.1)
    never = threading.Event()
    with scripted_witness(lambda _: (200, ("x" for _ in count() if not never.wait(0.01)))) as witness:
        add(log, witness.url)
        with pytest.raises(NotCosigned, match="did not answer within"):
            submit(log)


def test_a_witness_that_another_server_moved_on_is_not_ahead(log, monkeypatch):
    def answer(given):
        if given.old == 0:
            log.append_many(EVENTS)
            return 409, "4\n"
        return 200, cosigning(given, OTHER)[1] + cosigning(given)[1]

    with scripted_witness(answer) as witness, refusing_port() as proxy:
        monkeypatch.setenv("ALL_PROXY", proxy)
        add(log, witness.url)
        cosigned = submit(log)
    assert (cosigned.size, [call.old for call in witness.calls]) == (6, [0, 4])
    assert OTHER.public.name not in cosigned.note
    assert log.verify(witnesses=[WITNESS]).witnesses[0].entries == 6


@pytest.fixture
def _quickly(monkeypatch):
    for name in ("LOOK_SECONDS", "PAUSE_SECONDS", "LONGEST_PAUSE_SECONDS"):
        monkeypatch.setattr(witness_client, name, 0.02)


def metric(server, name, cosigner, **labels):
    labels |= {"log": "default", "witness": cosigner.public.label}
    return server.host.metrics.registry.get_sample_value(f"tallystick_witness_{name}", labels)


@pytest.mark.usefixtures("_quickly")
def test_bad_witnesses_hold_up_neither_writes_nor_a_good_one_nor_shutdown(log, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(witness_client, "CALL_SECONDS", 3600)
    good, released = WitnessFolder.create(tmp_path / "witness", "good"), threading.Event()
    good.trust(PublicKey.parse(log.public_key), rotated=False)
    silent, dead = [Cosigner(f"silent{n}", bytes(32)) for n in range(5)], Cosigner("dead", bytes(32))
    with (
        serving_witness(good) as good_url,
        scripted_witness(lambda _: (released.wait(), (500, ""))[1]) as stalling,
        scripted_witness(lambda _: (409, "1000\n")) as lying,
        refusing_port() as dead_url,
    ):
        for url, cosigner in ((dead_url, dead), (lying.url, OTHER), *((stalling.url, one) for one in silent)):
            add(log, url, cosigner)
        with serving(folder) as server:
            wait_for(lambda: len(stalling.calls) == 5)
            add(log, good_url, good.cosigner)
            publisher = server.credential("publisher")
            for events in (EVENTS, EVENTS[:1]):
                size = server.call(publisher, "POST", "events", json=events).json()[-1]["index"] + 1
                wait_for(lambda size=size: metric(server, "size", good.cosigner) == size)
            wait_for(lambda: metric(server, "failures_total", dead, cause="unavailable") > 1)
            wait_for(lambda: metric(server, "ahead", OTHER) == 1)
            assert metric(server, "age_seconds", good.cosigner) < metric(server, "age_seconds", silent[0]) == math.inf
            assert metric(server, "ahead", good.cosigner) == 0

            remove_witness(handle_of(log), dead.public, by="test")
            wait_for(lambda: dead.public.label not in server.http.get("/metrics").text)
        assert len(stalling.calls) == 5
        released.set()
    assert log.verify(witnesses=[str(good.cosigner.public)]).witnesses[0].entries >= size


@pytest.mark.usefixtures("_quickly")
def test_a_quiet_log_renews_its_cosignature_only_once_it_is_old(log, folder, monkeypatch):
    monkeypatch.setattr(witness_client, "RENEW_SECONDS", 300)
    with (
        scripted_witness(cosigning) as fresh,
        scripted_witness(lambda given: cosigning(given, OTHER, ahead=-600_000)) as old,
    ):
        add(log, fresh.url)
        add(log, old.url, OTHER)
        with serving(folder) as server:
            wait_for(lambda: metric(server, "size", COSIGNER) == 2)
            calls, enough = len(fresh.calls), len(old.calls) + 5
            wait_for(lambda: len(old.calls) > enough)
            assert len(fresh.calls) <= calls + 1


@pytest.fixture
def pass_time(monkeypatch):
    """Stops the clock that paces the calls. The function moves it on, and returns once the server has acted on that."""
    clock, update = SimpleNamespace(seconds=0, idle_looks=0), witness_client._Submitter.update

    def counting(submitter, *arguments):
        update(submitter, *arguments)
        clock.idle_looks += submitter._task is None or submitter._task.done()

    def pass_time(seconds):
        clock.seconds += seconds
        enough = clock.idle_looks + 3
        wait_for(lambda: clock.idle_looks > enough)

    monkeypatch.setattr(witness_client, "LOOK_SECONDS", 0.01)
    monkeypatch.setattr(witness_client, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    monkeypatch.setattr(witness_client._Submitter, "update", counting)
    return pass_time


def test_each_call_is_paid_for_with_the_interval_or_the_pause_that_the_witness_asks_for(log, folder, pass_time):
    answers = iter([None, (500, ""), (429, "", ("retry-after", "5000")), (409, "0\n", SIZE), None, None])
    with scripted_witness(lambda given: next(answers) or cosigning(given)) as witness:
        add(log, witness.url)
        with serving(folder, witness_interval=300):
            pass_time(0)
            for pause, calls in ((300, 1), (300, 1), (5000, 2), (600, 1)):
                log.append({"action": "a"})
                before = len(witness.calls)
                pass_time(pause - 1)
                assert len(witness.calls) == before
                pass_time(1)
                assert len(witness.calls) == before + calls


def test_a_cosignature_from_before_a_restart_or_from_another_server_counts_as_a_call(log, folder, pass_time):
    with scripted_witness(cosigning) as witness:
        add(log, witness.url)
        cosign(log)
        log.append({"action": "a"})
        with serving(folder, witness_interval=3000):
            pass_time(0)
            pass_time(2000)
            cosign(log)
            log.append({"action": "b"})
            pass_time(0)
            pass_time(2000)
            assert witness.calls == []
            pass_time(1000)
            assert len(witness.calls) == 1
