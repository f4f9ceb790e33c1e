import csv
import io
import json

import pytest

from tallystick.log.proofs import spreadsheet
from tests.helpers.support import exported


def rows(log, **options):
    return list(csv.DictReader(io.StringIO(exported(log, format="csv", **options).decode("utf-8-sig"), newline="")))


def test_every_attribute_has_a_column_and_erasures_show(log, receipts):
    log.erase(actor="u-17", reason="r")
    table = rows(log)
    assert [row["id"] for row in table] == [receipt.id for receipt in receipts]
    assert (table[1]["fields.amount"], table[2]["description"]) == ("9400.00", "Shared with Zoë Lindqvist")
    assert (table[4]["actor.id"], table[4]["erased"]) == ("[erased]", "actor.id")
    assert "fields.amount" not in rows(log, group="acme")[0]


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-1", "'-1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("  =1", "'  =1"),
        ("\tx", "'\tx"),
        ("＝1", "'＝1"),
        ("a;=1", "a;'=1"),
        ("a\x1b[2J\0", "a\\x1b[2J\\x00"),
        ('a=1, "b"\nc', 'a=1, "b"\nc'),
    ],
)
def test_no_cell_is_a_formula(log, text, cell):
    log.append({"action": text})
    assert rows(log)[0]["action"] == cell


def test_columns_beyond_the_limit_share_one(log, monkeypatch):
    monkeypatch.setattr(spreadsheet, "_MAX_COLUMNS", 2)
    log.append({"action": "a", "fields": {"x": "1", "y": "2", "z": "3"}})
    [row] = rows(log)
    assert (row["fields.x"], json.loads(row["other"])) == ("1", {"fields.y": "2", "fields.z": "3"})
