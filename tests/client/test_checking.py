"""With the public key, an answer that was altered on the way is caught."""

import io
import json
from contextlib import closing

import pytest

from tallystick import Log, VerificationError
from tallystick.client import RequestFailed
from tallystick.model.times import format_time
from tests.client.proxy import Reply, edited, lost
from tests.helpers.support import EVENTS

ZEROS = "0" * 64


def put(*path):
    """A forgery that sets the member at this path to the last argument."""

    def change(answer):
        for key in path[:-2]:
            answer = answer[key]
        answer[path[-2]] = path[-1]

    return change


def replaying(*proofs):
    """The write is swallowed, and answered with true proofs of other entries."""

    def receipt(proof):
        leaf = proof["leaf"]
        return {"id": leaf["id"], "index": leaf["index"], "received": format_time(leaf["received"]), "proof": proof}

    return lambda request: Reply(201, json.dumps(list(map(receipt, proofs))).encode())


def caught(proxy, fault, call, reason):
    sent = len(proxy.seen)
    proxy.then(fault)
    with pytest.raises(VerificationError, match=reason):
        call()
    assert [request.path for request in proxy.seen[sent + 1 :] if "/consistency" not in request.path] == []


def test_a_forged_receipt(client, proxy):
    for change, reason in [
        (put(1, "id", "0" * 32), "not of the same event"),
        (put(0, "index", 0), "not of the same event"),
        (put(1, "received", "2020-01-01T00:00:00Z"), "not of the same event"),
        (put(1, "proof", "values", "action", 1, "other"), "item hash"),
        (put(1, "proof", "proof", 0, ZEROS), "signed root"),
        (put(0, "proof", "checkpoint", "root", ZEROS), "was altered"),
        (put(0, "proof", "consistency", "proof", 0, ZEROS), "does not extend"),
        (lambda answer: answer[1].pop("proof"), "missing or malformed"),
        (lambda answer: answer.pop(), "1 receipts for 2"),
        (lambda answer: answer.__setitem__(1, answer[0]), "is due"),
    ]:
        caught(proxy, edited(change), lambda: client.append_many([EVENTS[0]] * 2), reason)


def test_a_true_proof_of_something_else(client, log, proxy):
    def append():
        client.append({"action": "pay", "fields.amount": "9"})

    for event, reveal, reason in [
        ({"action": "pay", "fields.amount": "1"}, None, "other values"),
        ({"action": "pay"}, None, "other values"),
        ({"action": "pay", "fields.amount": "9", "crud": "d"}, ["action", "fields.*"], "other values"),
        ({"action": "pay", "fields.amount": "1"}, ["action"], "no erasure entry follows"),
    ]:
        caught(proxy, replaying(log.prove(log.append(event).id, reveal=reveal)), append, reason)

    twin = log.append({"action": "pay", "fields.amount": "9"})
    client.checkpoint()
    caught(proxy, replaying(log.prove(twin.id)), append, "before this event was sent")

    hidden = log.append({"action": "pay", "fields.amount": "1"})
    log.append(EVENTS[0])
    proxy.then(replaying(log.prove(hidden.id, reveal=["action"])))
    with pytest.raises(RequestFailed, match="could not be checked"):
        append()


def test_a_retry_may_find_its_values_erased(client, log, proxy):
    def lost_and_erased(request):
        lost(request)
        log.erase(actor="u-17", reason="request 1")

    proxy.then(lost_and_erased)
    receipt = client.append(EVENTS[0])
    assert log.get(receipt.id).values["actor.id"] is None
    assert client.append(EVENTS[0], idempotency_key=proxy.keys()[0]) == receipt


def test_a_forged_page(client, log, receipts, proxy):
    log.erase(actor="u-17", reason="request 1")
    for change, reason in [
        (put("events", 0, "action", "other"), "not the one that is proven"),
        (put("events", 1, "actor", "id", None), "not the one that is proven"),
        (lambda page: page["events"].reverse(), "not the one that is proven"),
        (lambda page: page["events"].append(page["events"][0]), "lists 4 events and proves 3"),
        (put("evidence", "entries", 0, "values", "action", 1, "other"), "item hash"),
        (put("evidence", "erasures", []), "no erasure entry accounts"),
        (put("evidence", "checkpoint", "size", 99), "was altered"),
        (lambda page: page.pop("evidence"), "missing or malformed"),
    ]:
        caught(proxy, edited(change), lambda: client.search(group="acme"), reason)


def test_a_true_answer_to_another_question(client, receipts, proxy):
    def recording(request):
        replies.append(request.forward())
        return replies[-1]

    replies = []
    proxy.then(recording, recording)
    client.get(receipts[1].id)
    client.prove(receipts[1].id)
    caught(proxy, lambda request: replies[0], lambda: client.get(receipts[0].id), "in place of")
    caught(proxy, lambda request: replies[0], lambda: client.search(group="acme"), "does not belong")
    caught(proxy, lambda request: replies[1], lambda: client.prove(receipts[0].id), "in place of")
    for change, reason in [(put("values", "action", 1, "other"), "item hash"), (put("proof", 0, ZEROS), "signed root")]:
        caught(proxy, edited(change), lambda: client.prove(receipts[0].id), reason)


def test_another_key(connect, log, receipts, tmp_path):
    with closing(Log(tmp_path / "other", origin=log.public_key.partition("+")[0])) as other:
        client = connect(key=other.public_key)
        with pytest.raises(VerificationError, match="the earlier checkpoint was altered"):
            connect(since=other.checkpoint())
    for call in (
        client.checkpoint,
        client.search,
        lambda: client.append(EVENTS[0]),
        lambda: client.prove(receipts[0].id),
        lambda: client.export(io.BytesIO()),
    ):
        with pytest.raises(VerificationError, match="another key"):
            call()
    assert client.last_checkpoint is None
