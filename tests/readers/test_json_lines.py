"""The short cut through JSON Lines must never be noticed."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallystick.readers import json_lines
from tallystick.readers.columns import Columns
from tallystick.readers.json_records import read_json
from tallystick.readers.records import Unreadable

TEXT = st.text('a:@1 ,{}"\\\té', max_size=3)
FRAMES = [
    '{"a":%s,"b":{"c":%s}}',
    '{"a": %s, "a": [%s, 1.50, null, true], "d": {}}',
    '{"a" : %s, %s : false}',
    '{"a":%s} {"b":%s}',
    '{"a":%s,\n"b":%s}',
    '[{"a":%s}, {"a":%s}]',
    '{"a":%s,"b":{"c":%s}}"',
]


def read(text):
    records = []
    try:
        for record in read_json(iter([text]), None, Columns({}, {}, print), print):
            records.append((record.shape, list(record.values), record.line, record.number))
    except Unreadable as error:
        records.append((str(error), error.line))
    return records


@given(
    st.lists(st.tuples(st.sampled_from(FRAMES[:3] * 3 + FRAMES), TEXT, TEXT, st.booleans()), min_size=4, max_size=30),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_it_reads_what_the_parser_reads(lines, end):
    def write(text, escaped):
        return json.dumps(text, ensure_ascii=False) if escaped or '"' in text or "\\" in text else f'"{text}"'

    text = "".join(frame % (write(one, escaped), write(two, True)) + end for frame, one, two, escaped in lines)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_lines.KnownLines, "learn", lambda *arguments: None)
        expected = read(text)
    assert read(text) == expected


def test_a_line_like_an_earlier_one_is_not_parsed():
    known = json_lines.KnownLines(lambda line: next(read_json(iter([line]), None, Columns({}, {}, print), print)))
    known.learn('{"a": "x", "b": {"c": "y", "n": 1.0}}', 1)
    record = known.recognise('{"a": "@1", "b": {"c": "", "n": 1.0}}', 2)
    assert (record.shape.columns, record.values) == (("a", "b.c", "b.n"), ("@1", "", "1.0"))
    assert known.recognise('{"a": "x", "b": {"d": "y", "n": 1.0}}', 3) is None
