import random
from datetime import UTC, datetime, timedelta

import pytest

from tallystick import Log
from tallystick.store.sqlite import blocks
from tallystick.store.sqlite.selection import Selection
from tests.helpers.support import fails, sql

pytestmark = pytest.mark.sqlite_only

START = datetime(2020, 1, 1, tzinfo=UTC)


def events(seconds):
    return [
        {"action": "a", "actor.id": f"u{n % 3}", "created": START + timedelta(seconds=s)} for n, s in enumerate(seconds)
    ]


def paged(log, query):
    found, cursor = [], None
    while True:
        page = log.search(query, limit=37, cursor=cursor)
        found += [event.index for event in page.events]
        if not (cursor := page.cursor):
            return found


@pytest.mark.parametrize(
    "second_of",
    [
        lambda n, chance: n,
        lambda n, chance: -n,
        lambda n, chance: 0,
        lambda n, chance: n // 100,
        lambda n, chance: n + chance.randrange(300),
        lambda n, chance: 10**6 if n in (3, 4, 700) else n,
    ],
    ids=["rising", "falling", "equal", "in steps", "nearly in order", "a few in the future"],
)
def test_matches_come_newest_first_however_they_are_dated(log, second_of):
    chance = random.Random(1)
    new = events(second_of(n, chance) for n in range(1000))
    for start, end in [(0, 63), (63, 64), (64, 65), (65, 900), (900, 1000)]:
        log.append_many(new[start:end])
    expected = sorted(range(0, 1000, 3), key=lambda index: (new[index]["created"], index), reverse=True)
    assert paged(log, "actor.id:u0") == expected
    assert log.verify().entries == 1000


def test_a_first_page_reads_few_of_the_matches(log, monkeypatch):
    log.append_many(events(range(3000)))
    read, times = [], Selection._times
    monkeypatch.setattr(Selection, "_times", lambda self, run: read.extend(run) or times(self, run))
    assert len(log.search("actor.id:u0", limit=30).events) == 30
    assert len(read) == blocks.ROWS_AT_ONCE


def test_an_erased_time_leaves_its_block(log, folder):
    receipts = log.append_many(events(10**9 if n == 3 else n for n in range(600)))
    latest = "SELECT max(latest) FROM blocks_1"
    assert sql(folder, latest) == [((START.timestamp() + 10**9) * 1000,)]
    # Each event is then listed by its time of receipt, which is earlier than before for one and later for the other.
    for index in (3, 90):
        log.erase(event=receipts[index].id, attributes=["created"], reason="r")
    assert sql(folder, latest) == [(round(receipts[3].received.timestamp() * 1000),)]
    assert paged(log, "actor.id:u0")[:3] == [90, 3, 597]
    assert log.verify().erased_values == 2


@pytest.mark.parametrize(
    ("edit", "index"),
    [
        ("UPDATE blocks_1 SET latest = latest - 1 WHERE number = 1", 64),
        ("INSERT INTO blocks_1 SELECT 3, max(time) FROM entries_1", 192),
    ],
)
def test_an_edited_block_shows(log, folder, edit, index):
    log.append_many(events(range(200)))
    sql(folder, edit)
    with fails(index, "latest time in a block"):
        log.verify()


def test_a_missing_block_hides_nothing(log, folder):
    log.append_many(events(range(600, 0, -1)))
    sql(folder, "DELETE FROM blocks_1 WHERE number IN (0, 5)")
    assert paged(log, "actor.id:u0") == list(range(0, 600, 3))


def test_a_database_without_blocks_gets_them(log, folder):
    log.append_many(events(range(600, 0, -1)))
    expected = sql(folder, "SELECT * FROM blocks_1")
    sql(folder, "DROP TABLE blocks_1; PRAGMA user_version = 1")
    with Log(folder) as migrated:
        assert sql(folder, "SELECT * FROM blocks_1") == expected != []
        assert migrated.verify().entries == 600
