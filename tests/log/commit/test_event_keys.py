"""`idempotent_by`: each event has its own key, so lists that overlap record each event once."""

import pytest

from tallystick import IdempotencyConflict, InputError
from tallystick.client import Client

pytestmark = pytest.mark.both_stores


def events(*numbers):
    return [{"action": "a", "actor.id": f"u{number}", "external_id": str(number)} for number in numbers]


@pytest.fixture(params=["log", "client"])
def recorder(request, log):
    if request.param == "log":
        yield log
        return
    server = request.getfixturevalue("server")
    made = server.credential("publisher")
    with Client(server.url, id=made["id"], secret=made["secret"], key=log.public_key) as client:
        yield client


def test_overlapping_lists_record_each_event_once(log, recorder):
    first = recorder.append_many(events(1, 2, 3), idempotent_by="external_id")
    log.erase(actor="u2", reason="r")
    log.erase(event=first[2].id, reason="r")
    second = recorder.append_many(events(4, 3, 2, 1, 5), idempotent_by="external_id")
    assert second[1:4] == first[::-1]
    assert recorder.append_many(events(5), idempotent_by="external_id") == second[4:]
    assert log.count("action:a") == 4

    with pytest.raises(IdempotencyConflict):
        recorder.append_many([*events(6), {"action": "b", "external_id": "1"}], idempotent_by="external_id")
    for bad in (events(7, 7), [{"action": "a"}]):
        with pytest.raises(InputError, match="of its own"):
            recorder.append_many(bad, idempotent_by="external_id")
    with pytest.raises(InputError, match="not both"):
        recorder.append_many(events(8), idempotent_by="external_id", idempotency_key="k")
    assert log.count("action:a") == 4
