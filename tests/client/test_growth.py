"""The log only ever grows. A twin server has a copy of it under the same key, and that copy falls behind or forks."""

import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from tallystick import Log, VerificationError
from tallystick.client import RequestFailed
from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tests.client.proxy import Held, edited, passed, status
from tests.helpers.serving import serving
from tests.helpers.support import EVENTS, sql

EVENT = {"action": "ping"}


@pytest.fixture(scope="module")
def twins(server, tmp_path_factory):
    """The twin's URL and folder, and credentials of logs that are the same on both servers."""
    credentials = [server.credential("admin", log=f"twin-{number}") for number in range(16)]
    folder, copy = server.host.config.location.folder, tmp_path_factory.mktemp("twin") / "data"
    shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("log.db*"))
    sql(folder, "VACUUM INTO ?", [str(copy / "log.db")])
    with serving(copy) as twin:
        yield twin.url, copy, credentials


@pytest.fixture
def admin(twins):
    return twins[2].pop()


@pytest.fixture
def twin(twins, admin):
    with Log(twins[1], name=admin["log"], create=False) as log:
        yield log


@pytest.fixture
def from_twin(twins):
    def fault(request):
        request.upstream = twins[0]
        return request.forward()

    return fault


def test_a_rollback_shows_in_every_answer(connect, client, log, twin, twins, proxy):
    first = twin.append(EVENT)
    client.append_many([EVENT] * 9)
    kept = json.loads(json.dumps(client.last_checkpoint))
    assert kept == log.checkpoint()
    proxy.upstream = twins[0]
    for checker in (client, connect(since=kept)):
        for call, arguments in [
            (checker.checkpoint, []),
            (checker.search, []),
            (checker.get, [first.id]),
            (checker.prove, [first.id]),
            (checker.export, [io.BytesIO()]),
            (checker.append, [EVENT]),
        ]:
            with pytest.raises(VerificationError, match="rolled back: it signed for 10 entries"):
                call(*arguments)
        assert checker.last_checkpoint == kept


def test_a_fork_shows_at_the_same_size_and_beyond(connect, client, log, twin, twins, proxy):
    client.append_many(EVENTS)
    [forked, *_] = twin.append_many(EVENTS)
    proxy.upstream = twins[0]
    with pytest.raises(VerificationError, match="history was rewritten"):
        client.checkpoint()
    for call in (
        lambda: client.append(EVENT),
        client.search,
        client.checkpoint,
        lambda: connect().prove(forked.id, since=log.checkpoint()),
        lambda: connect().export(io.BytesIO(), since=log.checkpoint()),
    ):
        with pytest.raises(VerificationError, match="does not extend"):
            call()
    assert client.last_checkpoint == log.checkpoint()


def test_it_follows_a_rotation_and_then_refuses_the_retired_key(connect, client, log, twin, proxy, from_twin):
    first_key, before = log.public_key, client.checkpoint()
    rotate(handle_of(log), stolen=False, by="test")
    receipt = client.append(EVENT)
    log.append(EVENT)
    proxy.then(edited(lambda checkpoint: checkpoint.pop("unsigned")))
    client.checkpoint()
    assert connect().prove(receipt.id, since=before) == client.prove(receipt.id, since=before)

    twin.append_many([EVENT] * 9)
    proxy.then(from_twin)
    with pytest.raises(VerificationError, match="retired"):
        connect(key=first_key, since=client.last_checkpoint).checkpoint()


def overtaken(client, proxy, slow, *later):
    """Append twice. The first answer, which `slow` fetches, arrives after the second."""
    proxy.then(held := Held(slow), passed, *later)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(client.append, EVENT)
        assert held.answered.wait(30)
        try:
            client.append_many(EVENTS)
        finally:
            held.release()
        return first.result()


def test_an_answer_that_raced_is_accepted_with_a_proof(client, log, proxy):
    client.checkpoint()
    assert overtaken(client, proxy, passed).index == 1
    assert proxy.seen[-1].path.endswith("consistency?from=2&to=7")
    assert client.last_checkpoint == log.checkpoint()


def test_an_answer_that_raced_from_a_fork_is_not(client, twin, proxy, from_twin):
    client.checkpoint()
    with pytest.raises(VerificationError, match="does not extend"):
        overtaken(client, proxy, from_twin)
    twin.append_many([EVENT] * 20)
    with pytest.raises(VerificationError, match="does not extend"):
        overtaken(client, proxy, from_twin, from_twin)


def test_a_race_cannot_hide_a_rollback_or_an_unchecked_write(connect, proxy, from_twin):
    client = connect(retries=0)
    with pytest.raises(VerificationError, match="rolled back"):
        overtaken(client, proxy, passed, from_twin)
    with pytest.raises(RequestFailed) as failure:
        overtaken(client, proxy, passed, status(503))
    assert failure.value.may_be_recorded


def test_an_answer_must_agree_with_one_that_came_while_it_was_checked(client, log, twin, proxy, from_twin):
    client.checkpoint()
    twin.append_many(EVENTS)
    proxy.then(from_twin, held := Held(from_twin), passed, from_twin)
    with ThreadPoolExecutor() as pool:
        forked = pool.submit(client.checkpoint)
        assert held.answered.wait(30)
        client.append(EVENT)
        held.release()
        with pytest.raises(VerificationError, match="does not extend"):
            forked.result()
    assert client.last_checkpoint == log.checkpoint()


def test_many_callers_share_a_client(connect, server, log):
    client = connect(server.url)
    with ThreadPoolExecutor(8) as pool:
        receipts = list(pool.map(client.append, [EVENT] * 24))
    assert sorted(receipt.index for receipt in receipts) == list(range(1, 25))
    client.last_checkpoint["signatures"].clear()
    assert client.last_checkpoint == log.checkpoint()
