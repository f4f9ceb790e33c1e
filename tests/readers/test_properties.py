import csv
import io
import json
from contextlib import suppress
from unittest.mock import patch

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tallystick.errors import InputError
from tallystick.model.events import flatten

# Each example overwrites the one file.
reusing_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
texts = st.text(st.sampled_from('ab ,;\t"\\\r\né€😀'), max_size=8)
keys = st.sampled_from(["a", "b", "a.b", "a_2", "0", "", "fields", "fields.a", "actor", "id", "Actor ID"])
trees = st.recursive(
    texts | st.integers() | st.booleans(),
    lambda inner: st.lists(inner, min_size=1, max_size=3) | st.dictionaries(keys, inner, min_size=1),
    max_leaves=8,
)


def leaves(tree):
    if isinstance(tree, dict | list):
        return [leaf for item in (tree.values() if isinstance(tree, dict) else tree) for leaf in leaves(item)]
    return [tree if isinstance(tree, str) else json.dumps(tree)]


def in_chunks_of(size):
    return patch("tallystick.readers.source.CHUNK_BYTES", size)


@reusing_fixtures
@given(st.lists(st.dictionaries(keys, trees, max_size=4), max_size=3), st.booleans(), st.integers(1, 40))
def test_json_loses_no_value_wherever_a_chunk_ends(read, records, wrapped, chunk):
    records = [{"action": "x", **record} for record in records]
    with in_chunks_of(chunk):
        events = read(json.dumps({"count": 1.25e30, "Records": records} if wrapped else records))
    assert [list(event.values()) for event in events] == [leaves(record) for record in records]


@reusing_fixtures
@given(st.lists(st.tuples(texts, texts), max_size=4), st.sampled_from(",;\t"), st.integers(1, 40))
def test_tables_come_back_as_written_wherever_a_chunk_ends(read, rows, delimiter, chunk):
    content = io.StringIO()
    csv.writer(content, delimiter=delimiter).writerows([("action", "a", "b"), *(("x", *row) for row in rows)])
    with in_chunks_of(chunk):
        events = read(content.getvalue())
    assert [(event.get("fields.a", ""), event.get("fields.b", "")) for event in events] == rows


@reusing_fixtures
@given(
    st.sampled_from(
        [
            b'{"Records":[{"action":"a","created":"1/13/24 9:30 PM EST","actor":{"id":[1,{}]}}],"n":1}',
            b'sep=;\nTitle\naction;created;crud\n"a;b";31.01.2024 09:30;read\nc;1706693400;u\n',
        ]
    ),
    st.integers(0, 90),
    st.integers(0, 5),
    st.binary(max_size=3) | texts.map(str.encode),
)
def test_damage_gives_valid_events_or_an_input_error(read, content, start, length, insert):
    with suppress(InputError):
        for event in read(content[:start] + insert + content[start + length :], timezone="Europe/Paris"):
            assert flatten(event) == event
