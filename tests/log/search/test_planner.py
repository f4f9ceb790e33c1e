import pytest

from tallystick import InputError, NotFound
from tallystick.log.commit import writer
from tests.helpers.support import indexes


def test_pages_are_stable_while_events_arrive(log):
    log.append_many({"action": "a", "created": f"2026-01-{n % 5 + 1:02}"} for n in range(23))
    expected = sorted(range(23), key=lambda n: (n % 5, n), reverse=True)
    seen, cursor = [], None
    for _ in range(6):
        page = log.search("action:a", limit=4, cursor=cursor)
        seen += [event.index for event in page.events]
        cursor = page.cursor
        log.append_many([{"action": "a", "created": "2020-01-01"}, {"action": "a"}])
    assert (seen, cursor) == (expected, None)


def test_received_ranges_include_their_start_only(log, monkeypatch):
    for day in range(4):
        monkeypatch.setattr(writer, "now", lambda day=day: 4102444800000 + day * 86_400_000)
        log.append_many([{"action": "a"}] * 2)
    assert indexes(log, "received:2100-01-02,2100-01-04") == [2, 3, 4, 5]
    assert log.count("a received:2100-01-03,") == 4


@pytest.mark.parametrize(
    "options", [{"cursor": "x"}, {"cursor": "_" * 32}, {"limit": 0}, {"limit": 10_001}, {"group": ""}]
)
def test_refused(log, options):
    with pytest.raises(InputError):
        log.search(**options)


def test_dropped_events_and_erasures_are_listed_apart(log, receipts):
    log.erase(event=receipts[1].id, reason="mistake")
    assert indexes(log) == [0, 2, 3, 4]
    assert indexes(log, "kind:erased") == indexes(log, f"id:{receipts[1].id}") == [1]
    assert indexes(log, "kind:erasure mistake") == indexes(log, "-kind:event,erased") == [5]
    assert log.get(receipts[1].id).to_dict()["erased"] == ["*"]


def test_an_unknown_id(log):
    with pytest.raises(NotFound):
        log.get("0" * 32)
