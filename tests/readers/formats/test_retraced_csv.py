import csv
import io
import json

import pytest

ROW = {
    "action": "invoice.void",
    "created": "2024-02-29 10:00:00",
    "crud": "u",
    "is_anonymous": "",
    "is_failure": "1",
    "id": "e1",
    "received": "2024-02-29 10:00:05",
    "canonical_time": "2024-02-29 10:00:00",
    "fields": {"id": "007", "a.b": 'say "hi",\n'},
    "group": {"id": "acme", "name": "Acmé", "event_count": 7},
    "target": {"id": "inv-9", "url": "/inv/9", "type": None, "fields": {"total": "94"}},
    "country": "Sweden",
    "metadata": {"trace": "t-1"},
    "actor_name": "Zoë",
    "actor_url": "/u/17",
    "actor_fields": {"mail": "z@example.com"},
}


def export(*rows):
    file = io.StringIO()
    writer = csv.DictWriter(file, list(rows[0]))
    writer.writeheader()
    for row in rows:
        writer.writerow({name: json.dumps(cell) if isinstance(cell, dict) else cell for name, cell in row.items()})
    return file.getvalue()


def test_each_value_reaches_its_attribute(read):
    bare = {"action": "a", "id": "e2", "received": "1709200805000", "canonical_time": "1709200805000", "group": {}}
    assert read(export(ROW, bare), timezone="Asia/Tokyo") == [
        {
            "action": "invoice.void",
            "created": "2024-02-29T10:00:00Z",
            "crud": "u",
            "is_failure": "true",
            "fields.id": "007",
            "fields.a.b": 'say "hi",\n',
            "group.id": "acme",
            "group.name": "Acmé",
            "target.id": "inv-9",
            "target.href": "/inv/9",
            "target.fields.total": "94",
            "actor.name": "Zoë",
            "actor.href": "/u/17",
            "actor.fields.mail": "z@example.com",
            "metadata.trace": "t-1",
            "metadata.retraced_id": "e1",
            "metadata.retraced_received": "2024-02-29T10:00:05Z",
            "metadata.retraced_country": "Sweden",
            "metadata.retraced_group.event_count": "7",
        },
        {
            "action": "a",
            "created": "2024-02-29T10:00:05.000Z",
            "metadata.retraced_id": "e2",
            "metadata.retraced_received": "1709200805000",
        },
    ]
    assert ["no actor ids" in note for note in read.notes] == [False, True]


@pytest.mark.parametrize("zero", ["0001-01-01 00:00:00", "0001-01-01T00:00:00Z", "-62135596800000"])
@pytest.mark.parametrize("mapping", [{}, {"created": "canonical_time"}])
def test_gos_zero_time_gives_way_to_the_time_received(read, zero, mapping):
    rows = [ROW | {"created": created, "canonical_time": zero} for created in (zero, "")]
    assert [event["created"] for event in read(export(*rows), mapping=mapping)] == ["2024-02-29T10:00:05Z"] * 2


def test_a_header_may_have_been_retyped(read):
    assert read(export({name.replace("_", " ").title(): cell for name, cell in ROW.items() if name != "country"})) == [
        {name: text for name, text in read(export(ROW))[0].items() if "country" not in name}
    ]


def test_map_takes_a_column_or_a_path_in_one(read, refusal):
    mapping = {"actor.id": "actor.fields.mail", "external_id": "id", "fields.raw": "metadata"}
    [event] = read(export(ROW | {"metadata": "{"}), mapping=mapping)
    assert [event[name] for name in mapping] == ["z@example.com", "e1", "{"]
    assert "there is no column 'nothing'" in refusal(export(ROW), mapping={"actor.id": "nothing"})


@pytest.mark.parametrize("cell", ["acme", "[]", '{"id": ', "{} {}", '{"a":' * 2000])
def test_a_cell_that_is_no_object_is_refused(refusal, cell):
    assert refusal(export(ROW | {"fields": {}, "group": cell})).startswith("input, line 2: group: ")


def test_other_tables_keep_json_as_text(read):
    assert read(export({"action": "a", "id": "1", "group": {}})) == [
        {"action": "a", "fields.id": "1", "fields.group": "{}"}
    ]
