import threading

import pytest

from tallystick import InputError, VerificationError
from tests.client.proxy import edited
from tests.helpers.support import EVENTS


def test_the_feed_is_the_logs_own(connect, log):
    receipts = log.append_many(EVENTS)
    log.erase(actor="u-17", reason="request 1")
    log.erase(event=receipts[1].id, reason="request 2")
    for client in (connect(), connect(key=None)):
        for group in (None, "acme", "unknown"):
            for after in (-1, 4, 7):
                assert client.feed(after=after, group=group, limit=3) == log.feed(after=after, group=group, limit=3)


def test_a_wait_may_outlast_the_timeout(connect, log):
    threading.Timer(0.7, log.append, [{"action": "late"}]).start()
    [event] = connect(timeout=0.5, retries=0).feed(after=0, wait=30).events
    assert event.values["action"] == "late"


def test_a_page_that_lies_is_refused(client, log, proxy):
    log.append_many(EVENTS)
    for lie, reason in [
        (lambda page: (page["events"].pop(1), page["evidence"]["entries"].pop(1)), "seq 1 is missing"),
        (lambda page: page["events"][0].update(action="other"), "not the one that is proven"),
        (lambda page: page["evidence"].update(group="globex"), "not of the group"),
        (lambda page: page.pop("evidence"), "evidence is missing"),
    ]:
        proxy.then(edited(lie))
        with pytest.raises(VerificationError, match=reason):
            client.feed(group="acme")
    proxy.then(edited(lambda page: page.update(more=False, after=99)))
    page = client.feed(limit=1)
    assert (page.more, page.after) == (True, 0)


@pytest.mark.parametrize("options", [{"wait": 61}, {"wait": "1"}, {"after": None}, {"after": -2}, {"limit": 0}])
def test_bad_arguments_are_refused(client, options):
    with pytest.raises(InputError):
        client.feed(**options)
