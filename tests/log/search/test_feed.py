import json

import pytest

from tallystick import InputError, VerificationError
from tallystick.log.api import handle_of
from tallystick.log.search import feed
from tests.helpers.support import sql

pytestmark = pytest.mark.both_stores


def read(log, *after, **options):
    handle = handle_of(log)
    with handle.store.reading() as view:
        return feed.read_feed(view, handle.keys, *after, **options)


def indexes(page):
    return [event.index for event in page.events]


def test_every_position_leads_to_what_follows_it(log):
    groups = ["a" if index % 7 in (2, 3) else "b" for index in range(20)]
    log.append_many({"action": "x", "group.id": group} for group in groups)
    for group in (None, "a", "b", "unknown"):
        for after in range(-1, 22):
            due = [index for index in range(after + 1, 20) if group in (None, groups[index])]
            page = read(log, after, group=group, limit=3)
            assert (indexes(page), page.after, page.more) == (due[:3], [after, *due[:3]][-1], len(due) > 3)


def test_an_erasure_names_the_events_that_it_touches(log, receipts):
    log.erase(actor="u-17", reason="request 1")
    log.erase(event=receipts[1].id, reason="request 2")
    *events, blanking, dropping = (event.to_dict() for event in read(log).events)
    assert events == [log.get(receipt.id).to_dict() for receipt in receipts]
    assert [(one["ids"], one["attributes"]) for one in blanking["touches"]] == [
        ([receipts[0].id], ["actor.id", "actor.name", "source_ip"]),
        ([receipts[4].id], ["actor.id"]),
    ]
    bounds = {"count": 1, "group": "globex", "first_index": 1, "last_index": 1}
    assert json.loads(json.dumps(dropping))["touches"] == [{"attributes": None, "ids": [receipts[1].id], **bounds}]
    assert indexes(read(log, group="globex")) == [1, 6]


def test_a_large_erasure_gives_bounds_for_the_ids_that_it_leaves_out(log, monkeypatch):
    monkeypatch.setattr(feed, "MAX_IDS", 4)
    actors = ["u-1"] * 12 + ["u-2"] * 2 + ["u-1"] * 6
    made = log.append_many({"action": "x", "group.id": "ab"[n % 2], "actor.id": one} for n, one in enumerate(actors))
    log.erase(actor="u-1", group="a", reason="request 1")
    [erasure] = read(log, 19).events
    assert [(one.ids, one.count, one.group, one.first_index, one.last_index) for one in erasure.touches] == [
        ((made[0].id, made[2].id, made[4].id), 6, "a", 0, 10),
        ((made[14].id,), 3, "a", 14, 18),
    ]


def test_a_forgotten_group_can_still_be_read_by_its_number(log, receipts):
    log.erase(containing="globex", reason="request 1")
    assert indexes(read(log, group="globex")) == []
    assert [event.kind for event in read(log, group=2).events] == ["event", "erasure"]


def test_a_page_ends_with_the_entry_that_fills_it(log):
    log.append_many([{"action": "x", "description": "y" * 5000}] * 3)
    page = read(log, max_bytes=6000)
    assert (indexes(page), page.more) == ([0, 1], True)


@pytest.mark.parametrize(("group", "lost", "before"), [(None, 2, [0, 1]), ("acme", 2, [0]), ("acme", 4, [0, 2])])
def test_a_missing_entry_is_never_passed_over(log, receipts, folder, group, lost, before):
    sql(folder, f"DELETE FROM entries_1 WHERE idx = {lost}")
    page = read(log, group=group)
    assert (indexes(page), page.more) == (before, True)
    with pytest.raises(VerificationError, match="missing from the database"):
        read(log, page.after, group=group)


def test_bad_arguments_are_refused(log):
    for after, options in [(-2, {}), (2**63, {}), ("1", {}), (True, {}), (0, {"limit": 0}), (0, {"group": ""})]:
        with pytest.raises(InputError):
            read(log, after, **options)
