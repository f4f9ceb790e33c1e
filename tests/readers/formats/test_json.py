import json

import pytest

from tallystick.model.events import flatten
from tallystick.readers.record import MAX_RECORD_CHARS

A, B = '{"action": "a", "n": 1}', '{"action": "b"}'
EVENTS = [{"action": "a", "fields.n": "1"}, {"action": "b"}]
FORMS = {
    "lines": f"{A}\r\n\r\n{B}",
    "array": f" [\n{A},\n{B}\n]\n",
    "concatenated": A + B,
    "joined arrays": f"[{A}][][{B}]",
    "joined files": f"\ufeff{A}\n\ufeff{B}\n",
    "text sequence": f"\x1e{A}\n\x1e{B}\n",
    "wrapper": f'{{"Records": [{A}, {B}]}}',
    "joined wrappers": f'{{"Records": []}}{{"Records": [{A}]}}\n{{"Records": [{B}]}}',
    "wrapper with more": f'{{"links": [{{"to": "x"}}], "found": [{A}, {B}], "took": 12.5}}',
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_events(read, content):
    assert read(content) == EVENTS


def test_values_keep_their_source_text(read):
    content = '{"action": 1e3, "a": [1.50, -0, true, false, null, "", NaN], "b": {"c": {}, "d": []}}'
    assert read(content) == [
        {
            "action": "1e3",
            "fields.a.0": "1.50",
            "fields.a.1": "-0",
            "fields.a.2": "true",
            "fields.a.3": "false",
            "fields.a.5": "",
            "fields.a.6": "NaN",
            "fields.b.c": "{}",
            "fields.b.d": "[]",
        }
    ]


def test_what_cannot_be_empty_is_absent(read):
    content = (
        '{"action": "a", "group": {"id": ""}, "crud": "", "created": "", "is_failure": "", "description": "",'
        ' "actor": {}, "target": null, "fields": {}, "artifacts": [], "version": {}}'
    )
    assert read(content) == [{"action": "a", "description": "", "fields.version": "{}"}]


@pytest.mark.parametrize("options", [{}, {"constants": {"component": "x"}}])
def test_a_native_event_reads_as_itself(read, options):
    event = {
        "artifacts": [{"name": "app.whl", "digest": {"sha256": "ab", "gitCommit": "cd"}}],
        "action": "release",
        "is_failure": False,
        "actor": {"id": "7", "fields": {"Team.Name": "ops"}},
        "target": {"id": "app", "type": "package", "fields": {" k ": "v"}},
        "fields": {"action": "x", "": "y"},
        "metadata": {"Build": "1"},
    }
    assert read(json.dumps(event), **options) == [flatten(event) | options.get("constants", {})]
    assert read.notes == []


def test_a_record_that_contains_a_list_is_no_wrapper(read):
    content = '{"events": [{"action": "b"}], "action": "a"}'
    assert read(content) == [{"action": "a", "fields.events.0.action": "b"}]


@pytest.mark.parametrize(
    ("content", "mapping", "expected"),
    [
        ('{"user": "ann", "data": [{"n": 1}]}', {}, {"fields.user": "ann", "fields.data.0.n": "1"}),
        ('{"user": "ann", "events": []}', {}, {"fields.user": "ann", "fields.events": "[]"}),
        ('{"artifacts": [{"name": "a"}]}', {}, {"artifacts.0.name": "a"}),
        ('{"Records": [{"n": 1}]}', {}, {"fields.n": "1"}),
        ('{"total_count": 1, "data": [{"n": 1}], "nextPage": null}', {}, {"fields.n": "1"}),
        ('{"user": "ann", "data": [{"n": 1}]}', {"actor.id": "n"}, {"actor.id": "1"}),
    ],
)
def test_wrappers_are_told_from_records_without_an_action_column(read, content, mapping, expected):
    assert read(content, mapping=mapping, constants={"action": "a"}) == [{"action": "a", **expected}]


def test_what_stands_beside_the_list_is_noted(read):
    read(FORMS["wrapper with more"])
    assert read.notes == ["input: read the records in 'found', and left out 'links', 'took' beside it"]


def test_a_wrapper_without_actions_shows_the_columns_of_its_records(refusal):
    message = refusal('{"Records": [{"eventName": "a", "user": {"arn": "b"}}]}')
    assert message.startswith("input, line 1, record 1: there is no action column")
    assert message.endswith("The columns are: 'eventName', 'user.arn'")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f'{A}\n{{"action": b}}\n', "line 2: not valid JSON: expecting value at 'b}'"),
        (f'{A}\n{{"action": "b"\n{A}', "line 3: not valid JSON: expecting ',' delimiter at '{"),
        (f'{A}\n{{"action": "b"\n{A}', "in the record that starts on line 2"),
        (f'{A}\n{{"action":\n', "line 2: not valid JSON: the file ends in the middle of this record"),
        (f'{A}\n{{"action": "b', "line 2: not valid JSON: unterminated string"),
        (f"{A}\n42", "line 2: expected a JSON object, but found '42'"),
        (f"// exported\n{A}", "line 1: expected a JSON object, but found '// exported'"),
        (f"[{A},\nnull]", "line 2, record 2: expected a JSON object, but found 'null]'"),
        (f"[{A}\n{B}]", "line 2: expected ',' or ']'"),
        (f"[{A},\n]", "line 2: not valid JSON: remove the comma before ']'"),
        (f"[{A}", "line 1: expected ',' or ']', but found the end of the file"),
        (f'{{"Records": [{A}]', "line 1: expected ',' or '}', but found the end of the file"),
        (f'{{"Records": [{A}], 1: 2}}', "line 1: expected a name in double quotes"),
        (f'{{"Records": [{A}, {{"action": ""}}]}}', "line 1, record 2: the action, 'action', is empty"),
        (f'{{"old": [{A}], "new": [{B}]}}', "both 'old' and 'new' hold records"),
        (f'{{"Records": [{A}]}}\n{{"n": 1}}', "line 2: this object does not just wrap a list 'Records'"),
        ('{"all": []}\n{"action": "a", "all": []}', "line 2: this object does not just wrap"),
        (f'{A}\n{{"steps": [{B}]}}', "line 2: there is no action column"),
        ('{"action": "\\ud800"}', "line 1: 'action' is not valid Unicode"),
    ],
)
def test_bad_json_names_its_line_and_cause(refusal, content, message):
    assert message in refusal(content)


def test_lines_are_counted_through_a_long_file(refusal):
    assert refusal(f"{A}\n" * 10_000 + "{}").startswith("input, line 10001: ")


def nested(depth):
    return '{"action": "a", "n": ' + "[" * (depth - 1) + "1" + "]" * (depth - 1) + "}"


def test_nesting_is_limited(read, refusal):
    assert read(nested(100)) == [{"action": "a", "fields.n" + ".0" * 99: "1"}]
    for depth in (101, 100_000):
        assert refusal(nested(depth)) == "input, line 1: the record is nested more than 100 levels deep"


def test_size_is_limited(read, refusal):
    assert len(read(json.dumps({"action": "a", "n": [0] * 9999}))[0]) == 10_000
    assert "more than 10,000 values" in refusal(json.dumps({"action": "a", "n": [0] * 10_000}))
    assert "more than 10,000 values" in refusal(json.dumps(dict.fromkeys(range(10_001))))
    assert "longer than 1,024 bytes" in refusal(json.dumps({"action": "a", "n" * 2000: [0]}))
    endless = f'{A}\n{{"action": "' + "a" * (MAX_RECORD_CHARS + 100_000)
    assert refusal(endless) == "input, line 2: the record is longer than 16,777,216 characters"
