"""Retries, and lists that do not fit in one request."""

import json
import pickle
import time
from email.utils import formatdate

import httpx
import pytest

from tallystick import InputError, VerificationError
from tallystick.client import AccessDenied, PartlyRecorded, RequestFailed, appending, calling
from tallystick.client.steps import Pause
from tallystick.http.limits import MAX_BODY_BYTES
from tallystick.server import limits
from tests.client.proxy import Held, edited, lost, passed, status
from tests.helpers.support import EVENTS

NUMBERED = [{"action": f"step.{number}"} for number in range(7)]


def steps_in(log):
    return [event.values["action"] for event in sorted(log.scan("action:step.*"), key=lambda event: event.index)]


def test_a_write_happens_once_however_it_fails(client, log, proxy):
    proxy.then(status(429), status(502), lost, status(503), status(504), lost)
    receipts = client.append_many(NUMBERED)
    assert [receipt.index for receipt in receipts] == [1, 2, 3, 4, 5, 6, 7]
    assert len(steps_in(log)) == len(proxy.seen) == 7
    assert len(set(proxy.keys())) == 1


def test_a_timeout_is_retried(connect, log, proxy):
    proxy.then(held := Held())
    connect(timeout=0.1, retries=100).append(NUMBERED[0])
    held.release()
    assert len(proxy.seen) > 1
    assert steps_in(log) == ["step.0"]


def test_every_kind_of_write_survives_a_lost_answer(client, log, receipts, proxy):
    proxy.then(lost, passed, lost, passed, lost, passed)
    reader = client.create_credential("reader")
    assert client.erase(actor="u-17", reason="request 1").entry_ids == tuple(e.id for e in log.scan("kind:erasure"))
    client.revoke_credential(reader.id)
    assert log.count(f"target.id:{reader.id}") == 2
    assert len(client.list_credentials()) == 1


@pytest.mark.parametrize("kind", ["async"])  # It takes a second, and the pause is chosen by shared code.
def test_retry_after_is_honoured_and_the_attempt_signed_afresh(client, proxy):
    proxy.then(status(503, retry_after="1"))
    client.append(EVENTS[0])
    first, second = (request.headers for request in proxy.seen)
    assert first["x-escher-date"] < second["x-escher-date"]
    assert first["x-escher-auth"] != second["x-escher-auth"]


def pauses(retry_after, retries):
    steps, seconds = calling.Caller("http://localhost", "default", retries).call("GET", "count"), []
    step = next(steps)
    try:
        while True:
            seconds += [step.seconds] if isinstance(step, Pause) else []
            step = steps.send(httpx.Response(503, headers={"retry-after": retry_after}))
    except RequestFailed:
        return seconds


def test_pauses_double_up_to_a_limit_with_jitter(monkeypatch):
    monkeypatch.setattr(calling, "FIRST_PAUSE", 1)
    for pause, longest in zip(pauses("soon", 6), [1, 2, 4, 8, 10, 10], strict=True):
        assert longest / 2 <= pause <= longest
    assert pauses("", 3) != pauses("", 3)
    assert 7 < pauses("7", 1)[0] <= 8
    assert 20 < pauses(formatdate(time.time() + 50, usegmt=True), 1)[0] <= 51
    assert pauses("61", 5) == pauses("9" * 400, 5) == []


def test_giving_up_says_whether_the_write_may_have_happened(connect, log, proxy, nowhere):
    client = connect(retries=1)
    proxy.then(status(429), status(429))
    for sender in (client, connect(nowhere, retries=1)):
        with pytest.raises(RequestFailed, match=r"attempt 2: .* was not recorded") as failure:
            sender.append(NUMBERED[0], idempotency_key="k")
        assert (failure.value.may_be_recorded, failure.value.idempotency_key) == (False, "k")
    assert steps_in(log) == []

    for number, last in enumerate([lost, status(429), status(401), status(400), status(200, b"<html>")]):
        proxy.then(lost, last)
        with pytest.raises(RequestFailed, match="may have been recorded") as failure:
            client.append(NUMBERED[number])
        error = pickle.loads(pickle.dumps(failure.value))
        assert (error.may_be_recorded, error.idempotency_key) == (True, proxy.keys()[-1])
        assert client.append(NUMBERED[number], idempotency_key=error.idempotency_key).index == number + 1


def test_other_failures_are_not_retried(client, connect, proxy):
    with pytest.raises(AccessDenied):
        connect(secret="wrong").append(EVENTS[0])
    proxy.then(status(500), status(307, location=proxy.url + "/elsewhere"))
    for reason in ("answered 500", "redirects to .*/elsewhere"):
        with pytest.raises(RequestFailed, match=reason):
            client.append(EVENTS[0])
    assert len(proxy.seen) == 3


def test_a_log_that_was_rolled_back_is_not_waited_for(client, proxy):
    proxy.then(status(503, b'{"code": "rolled_back", "detail": "see restore"}', retry_after="1"))
    with pytest.raises(RequestFailed, match=r"see restore.* was not recorded"):
        client.append(EVENTS[0])
    assert len(proxy.seen) == 1


def test_a_list_is_cut_exactly_at_the_servers_limits():
    assert list(map(len, appending.split([{"action": "a"}] * (limits.MAX_BATCH + 1)))) == [limits.MAX_BATCH, 1]
    large = [{"action": "a" * 10**6}] * 16
    rest = MAX_BODY_BYTES - len(json.dumps([*large, {"action": ""}], separators=(",", ":")))
    assert list(map(len, appending.split([*large, {"action": "a" * rest}]))) == [17]
    assert list(map(len, appending.split([*large, {"action": "a" * (rest + 1)}]))) == [16, 1]


@pytest.fixture
def _parts_of_three(monkeypatch):
    monkeypatch.setattr(appending, "MAX_BATCH", 3)


@pytest.mark.usefixtures("_parts_of_three")
def test_a_long_list_is_refused_whole_for_a_bad_event_or_if_it_must_be_atomic(client, proxy):
    with pytest.raises(InputError, match="event 7: "):
        client.append_many([*NUMBERED, {}])
    with pytest.raises(InputError, match="one commit holds"):
        client.append_many(NUMBERED, atomic=True)
    assert proxy.seen == []
    assert len(client.append_many(NUMBERED[:3], atomic=True)) == 3


@pytest.mark.usefixtures("_parts_of_three")
@pytest.mark.parametrize(("fault", "in_doubt"), [(lost, 3), (status(403), 0)])
def test_a_partial_failure_says_how_far_it_got_and_can_be_resumed(connect, log, proxy, fault, in_doubt):
    client = connect(retries=0)
    proxy.then(passed, fault)
    with pytest.raises(PartlyRecorded, match="the first 3 events are recorded") as failure:
        client.append_many(iter(NUMBERED))
    error = pickle.loads(pickle.dumps(failure.value))
    assert (len(error.receipts), error.in_doubt, len(steps_in(log))) == (3, in_doubt, 3 + in_doubt)

    assert client.append_many(NUMBERED, idempotency_key=error.idempotency_key)[:3] == error.receipts
    assert steps_in(log) == [event["action"] for event in NUMBERED]


@pytest.mark.usefixtures("_parts_of_three")
def test_a_bad_proof_in_a_later_part_is_still_a_failed_verification(client, proxy):
    proxy.then(passed, edited(lambda answer: answer[0].pop("proof")))
    with pytest.raises(VerificationError, match="the first 3 events are recorded"):
        client.append_many(NUMBERED)
    assert len(proxy.seen) == 2
